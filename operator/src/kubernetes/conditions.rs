//! What the operator has found out about a resource, in the form of its conditions.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use k8s_openapi::jiff::Timestamp;

pub(super) const READY: &str = "Ready";
/// Keeps a message within what an event may hold.
const MAX_MESSAGE_BYTES: usize = 1000;

/// Whether a condition holds, and why.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Finding {
    pub(super) verdict: Verdict,
    pub(super) reason: &'static str,
    pub(super) message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Holds,
    Unknown,
    /// It does not hold, and nobody need do anything about that.
    NotYet,
    /// It does not hold, and the message says what to do.
    Fault,
}

impl Finding {
    pub(super) fn new(verdict: Verdict, reason: &'static str, message: impl Into<String>) -> Self {
        let mut message = message.into();
        message.truncate(message.floor_char_boundary(MAX_MESSAGE_BYTES));
        Self { verdict, reason, message }
    }

    pub(super) fn holds(reason: &'static str, message: impl Into<String>) -> Self {
        Self::new(Verdict::Holds, reason, message)
    }

    pub(super) fn not_yet(reason: &'static str, message: impl Into<String>) -> Self {
        Self::new(Verdict::NotYet, reason, message)
    }

    pub(super) fn fault(reason: &'static str, message: impl Into<String>) -> Self {
        Self::new(Verdict::Fault, reason, message)
    }

    /// The API server has refused a write, for instance over a quota.
    pub(super) fn refused(what: &str, error: &kube::Error) -> Self {
        let cause = match error {
            kube::Error::Api(status) => status.message.clone(),
            other => atoll_api::describe(other),
        };
        Self::fault("WriteRefused", format!("cannot {what}: {cause}"))
    }

    /// The condition `kind`, which keeps the time of the one before unless its status changes.
    pub(super) fn condition(
        &self,
        kind: &str,
        generation: Option<i64>,
        before: Option<&Condition>,
    ) -> Condition {
        let status = match self.verdict {
            Verdict::Holds => "True",
            Verdict::Unknown => "Unknown",
            Verdict::NotYet | Verdict::Fault => "False",
        };
        let since = before.filter(|old| old.status == status).map(|old| &old.last_transition_time);
        Condition {
            type_: kind.into(),
            status: status.into(),
            reason: self.reason.into(),
            message: self.message.clone(),
            observed_generation: generation,
            last_transition_time: since.cloned().unwrap_or_else(|| Time(Timestamp::now())),
        }
    }
}
