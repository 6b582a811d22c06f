//! A write: what it asks for, what it depends on, and how it can end.

mod decision;

use std::sync::Arc;
use std::time::Duration;

use atoll_core::blobs::Blob;
use atoll_core::stored::{self, LooseBlob, Receipt, Record, outcome};
use atoll_placement::{Address, Role};
use atoll_runtime::Error;
use atoll_runtime::clock::unix_ms;
use atoll_store::log::ROW_OVERHEAD_BYTES;
use bytes::Bytes;

use super::directories::{Inherited, Rules, destination_in};

/// How long a request id is remembered.
pub(super) const RECEIPT_LIFETIME: Duration = atoll_api::limits::REQUEST_ID_LIFETIME;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Write {
    pub(crate) address: Address,
    pub(crate) request_id: Bytes,
    /// The version that the object must have, 0 for none.
    pub(crate) if_version: Option<u64>,
    pub(crate) action: Action,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Action {
    /// `content` has the attributes, perhaps an expiry, and the value. That may be a blob whose
    /// upload has begun, or the one that the object holds.
    Put {
        content: Record,
        ttl_ms: Option<u64>,
    },
    Delete,
    /// Lists a blob as loose before any of its chunks is written, so that none can be forgotten.
    BeginUpload(Blob),
    AbandonUpload(Blob),
    /// Makes sure that no object holds, or can come to hold, a loose blob that is due.
    /// The outcome is `Deleted`, with `existed` set if its chunks may then go.
    CondemnBlob(Blob),
    /// Unlists a blob whose chunks are gone.
    ForgetBlob(Blob),
    /// Makes sure that the transaction with this request id never commits, unless it has.
    Refuse,
    /// Leaves the object as it is. It stands in a transaction for a write that may yet be needed.
    Keep,
    /// Puts a record here as it is but for its version, or none. `old_has_moved` says that the same
    /// transaction puts the old one elsewhere, so that its blob stays.
    Place {
        record: Option<Record>,
        old_has_moved: bool,
    },
    /// Makes an entry or a marker, unless it is there or the rules are newer than this generation.
    Imply {
        generation: u64,
    },
    /// Replaces the copy of the rules in the bucket that starts at the address and has this end.
    SetRules {
        rules: Arc<Rules>,
        end: Option<Address>,
    },
    /// Leaves an empty receipt.
    Note,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Written {
        version: u64,
    },
    Deleted {
        existed: bool,
    },
    /// The condition did not hold. The version is 0 if there is no object.
    Conflict {
        version: u64,
    },
    /// The key's directory is read-only.
    ReadOnly,
    /// A step that no client sees.
    Noted,
}

/// The rows that a write depends on.
#[derive(Clone, Default)]
pub(super) struct Before {
    pub(super) receipt: Option<Receipt>,
    pub(super) record: Option<Record>,
    /// The row of [`Write::blob`].
    pub(super) loose: Option<LooseBlob>,
    pub(super) inherited: Inherited,
}

impl Before {
    /// The outcome of an earlier try.
    pub(super) fn outcome(&self, now_ms: u64) -> Option<Outcome> {
        let receipt = self.receipt(now_ms).filter(|own| destination_in(&own.note).is_none())?;
        Some(receipt.outcome.unwrap_or_default().into())
    }

    fn receipt(&self, now_ms: u64) -> Option<&Receipt> {
        self.receipt.as_ref().filter(|receipt| receipt.expires_at_ms > now_ms)
    }

    pub(super) fn is_link(&self) -> bool {
        self.record.as_ref().is_some_and(super::record::is_link)
    }
}

impl Write {
    /// A write that leaves no receipt, and so must not be repeated unless that does no harm.
    pub(crate) fn unrecorded(address: &Address, action: Action) -> Self {
        Self { address: address.clone(), request_id: Bytes::new(), if_version: None, action }
    }

    pub(super) fn changes_object(&self) -> bool {
        match self.action {
            Action::Put { .. } | Action::Delete | Action::CondemnBlob(_) | Action::Keep => true,
            Action::Place { .. } => Role::at(&self.address) == Role::Object,
            _ => false,
        }
    }

    /// Whether its key means what links and renames have made of it, and not a row as it lies.
    pub(super) fn goes_by_name(&self) -> bool {
        use Action::{BeginUpload, Delete, Imply, Put};
        matches!(self.action, Put { .. } | Delete | BeginUpload(_) | Imply { .. })
    }

    /// Whether its directory may be new.
    pub(super) fn may_create(&self, rules: &Rules) -> bool {
        let key = &self.address.key;
        match self.action {
            Action::Put { .. } => {
                self.if_version.is_none_or(|version| version == 0) && rules.takes_objects(key)
            }
            Action::Imply { .. } => !rules.is_linked(key),
            _ => false,
        }
    }

    pub(super) fn new_rules(&self) -> Option<&Arc<Rules>> {
        if let Action::SetRules { rules, .. } = &self.action { Some(rules) } else { None }
    }

    /// Sends a first try back to be followed, if it would go through a link or replace one. So it
    /// does with a retry whose first try went through a link.
    pub(super) fn check_unlinked(&self, rules: &Rules, before: &Before) -> Result<(), Error> {
        let is_linked = match self.action {
            Action::Put { .. } | Action::BeginUpload(_) if before.is_link() => true,
            _ => self.goes_by_name() && rules.is_linked(&self.address.key),
        };
        let now_ms = unix_ms();
        let destination = before.receipt(now_ms).and_then(|receipt| destination_in(&receipt.note));
        let went_elsewhere = destination.is_some_and(|key| self.address.key != key);
        match went_elsewhere || (is_linked && before.outcome(now_ms).is_none()) {
            true => Err(Error::linked(&self.address.key)),
            false => Ok(()),
        }
    }

    /// The blob that the write brings or concerns.
    pub(super) fn blob(&self) -> Option<Blob> {
        match &self.action {
            Action::Put { content, .. } => blob_of(content),
            Action::BeginUpload(blob)
            | Action::AbandonUpload(blob)
            | Action::CondemnBlob(blob)
            | Action::ForgetBlob(blob) => Some(*blob),
            _ => None,
        }
    }

    /// No commit of this write weighs more.
    pub(super) fn max_weight_bytes(&self) -> usize {
        let content = match &self.action {
            Action::Put { content, .. } | Action::Place { record: Some(content), .. } => {
                prost::Message::encoded_len(content)
            }
            Action::SetRules { rules, .. } => {
                prost::Message::encoded_len(&stored::Rules::from(&**rules))
            }
            _ => 0,
        };
        max_weight_bytes(&self.address, content)
    }
}

/// The most that a write of so much content weighs. It has up to six rows, two of which repeat
/// the key.
pub(super) fn max_weight_bytes(address: &Address, content_bytes: usize) -> usize {
    content_bytes + 13 * address.key.len() + 6 * ROW_OVERHEAD_BYTES + 4 * 128
}

fn blob_of(record: &Record) -> Option<Blob> {
    record.blob.clone()?.try_into().ok()
}

impl From<Outcome> for stored::Outcome {
    fn from(outcome: Outcome) -> Self {
        let kind = match outcome {
            Outcome::Written { version } => Some(outcome::Kind::Written(version)),
            Outcome::Deleted { existed } => Some(outcome::Kind::Deleted(existed)),
            Outcome::Conflict { version } => Some(outcome::Kind::Conflict(version)),
            Outcome::ReadOnly => Some(outcome::Kind::ReadOnly(true)),
            Outcome::Noted => None,
        };
        Self { kind }
    }
}

impl From<stored::Outcome> for Outcome {
    fn from(outcome: stored::Outcome) -> Self {
        match outcome.kind {
            Some(outcome::Kind::Written(version)) => Self::Written { version },
            Some(outcome::Kind::Deleted(existed)) => Self::Deleted { existed },
            Some(outcome::Kind::Conflict(version)) => Self::Conflict { version },
            Some(outcome::Kind::ReadOnly(_)) => Self::ReadOnly,
            None => Self::Noted,
        }
    }
}
