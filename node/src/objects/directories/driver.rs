//! What the node that a client asks does to change a directory or a link, or to describe one.

use std::sync::Arc;

use atoll_api::Reason;
use atoll_api::v1::DirectoryInfo;
use atoll_core::Malformed;
use atoll_engine::transaction::Verdict;
use atoll_engine::write::{Action, Write};
use atoll_placement::Address;
use atoll_runtime::Error;
use atoll_server::access::{Right, Rights};
use bytes::Bytes;

use super::change::Change;
use super::change_builder::ChangeBuilder;
use super::examiner::Examiner;
use super::links::follow_for;
use super::mover::Mover;
use crate::objects::dispatcher::Dispatcher;
use crate::objects::request_fields::request_id_or_new;
use crate::owner::rules_changed;
use crate::router::Router;

/// The note of a change that was made.
const DONE: Bytes = Bytes::new();

/// The label in the note of a change that can never succeed.
const INVALID: &str = "invalid";

/// Makes each change as one transaction that takes effect once.
pub(crate) struct Directories {
    pub(in crate::objects) router: Arc<Router>,
    pub(in crate::objects) examiner: Arc<Examiner>,
    pub(in crate::objects) dispatcher: Arc<Dispatcher>,
    pub(in crate::objects) mover: Arc<Mover>,
}

impl Directories {
    /// A repeated request id gets the first answer, also if that was a refusal.
    pub(crate) async fn change(
        &self,
        rights: &Rights,
        change: Change,
        request_id: Bytes,
    ) -> Result<(), Error> {
        let (address, request_id) = (change.receipt_address(), request_id_or_new(request_id)?);
        let attempt = |()| Box::pin(self.try_change(rights, &change, &address, &request_id));
        let note = self.router.keep_writing(|_| (), attempt).await?;
        if note == DONE {
            return Ok(());
        }
        let note = String::from_utf8_lossy(&note);
        let (label, message) = note.split_once(' ').ok_or(Malformed("receipt"))?;
        Err(match Reason::named(label) {
            Some(reason) => Error::Refused(reason, message.into()),
            None => Error::Invalid(message.into()),
        })
    }

    /// Makes a change of the cluster's own, which no client repeats.
    pub(in crate::objects) async fn change_as_root(&self, change: Change) -> Result<(), Error> {
        self.change(&Rights::ALL, change, Bytes::new()).await
    }

    /// Returns the note that stands in the receipt.
    async fn try_change(
        &self,
        rights: &Rights,
        change: &Change,
        at: &Address,
        id: &Bytes,
    ) -> Result<Bytes, Error> {
        let mut plan = self.mover.plan(self.examiner.rules(at).await?);
        // This refusal leaves no receipt, which would be a write where the user has no right.
        change.check_rights(rights, &plan.rules)?;
        let is_done = async {
            ChangeBuilder { mover: &self.mover, plan: &mut plan }.build(change).await?;
            if plan.changes_nothing() {
                // A pruning needs no receipt, since nobody repeats it. A receipt would be a commit,
                // and each commit makes the bucket search for empty directories again.
                return Ok(matches!(change, Change::Prune { .. }));
            }
            let note = Write { request_id: id.clone(), ..Write::unrecorded(at, Action::Note) };
            plan.transaction.writes.push(note);
            match plan.commit().await? {
                Verdict::Changed(keys) if keys.contains(at) => Ok(false),
                Verdict::Changed(_) => Err(rules_changed()),
                Verdict::Valid | Verdict::Committed(_) => Ok(true),
            }
        };
        let note = match is_done.await {
            Ok(true) => return Ok(DONE),
            Ok(false) => DONE,
            Err(Error::Refused(reason, why)) => format!("{} {why}", reason.label()).into(),
            Err(Error::Invalid(why)) => format!("{INVALID} {why}").into(),
            Err(other) => return Err(other),
        };
        self.dispatcher.remember(at, id, note).await
    }

    /// Says whether a directory exists, and what it inherits.
    pub(crate) async fn describe(
        &self,
        rights: &Rights,
        path: &Bytes,
    ) -> Result<DirectoryInfo, Error> {
        self.router.keep_trying(|_| (), |()| Box::pin(self.try_to_describe(rights, path))).await
    }

    async fn try_to_describe(
        &self,
        rights: &Rights,
        asked: &Bytes,
    ) -> Result<DirectoryInfo, Error> {
        let rules = self.examiner.rules(&Address::start_of(asked)?).await?;
        let path = follow_for(&rules, rights, Right::Read, asked)?;
        let own = rules.follow_parent(asked)?;
        rights.check_via(Right::Read, asked, &own)?;
        let link = rules.links.get(&own).cloned();
        if link.is_none() {
            self.mover.require_directory(&mut self.mover.plan(rules.clone()), &path).await?;
        }
        let expiry = rules.default_ttl_by(&path);
        Ok(DirectoryInfo {
            link: link.map(Into::into),
            read_only_by: rules.read_only_by(&path).cloned(),
            default_ttl_ms: rules.inherited(&path).ttl_ms,
            default_ttl_by: expiry.map(|(by, _)| by.clone()),
            moving: rules.renames.touch_below(&path),
            path,
        })
    }
}
