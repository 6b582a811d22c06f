//! The rules of a write: from what the bucket holds, to the rows to commit and the reply.
//!
//! Every answered write with a request id leaves a receipt, also one that changed nothing. A copy of
//! a refused write may still be on its way, and must not take effect after its client was told that
//! it had not.

use std::time::Duration;

use atoll_core::blobs::Blob;
use atoll_core::limits::REQUEST_ID_LIFETIME;
use atoll_core::rows::{self, Kind, RowValue};
use atoll_core::stored::{self, LooseBlob, Receipt, Record};
use atoll_core::{Rejection, RowList};
use atoll_placement::Role;
use bytes::Bytes;

use super::model::{Action, Before, Outcome, Write, blob_of};
use crate::rules::Inherited;

/// How long an upload may take before its chunks count as abandoned.
pub(super) const UPLOAD_LIFETIME: Duration = Duration::from_secs(6 * 60 * 60);
/// How long a replaced value stays for those who are reading it.
pub(super) const READ_GRACE: Duration = Duration::from_secs(5 * 60);

/// Decides a write as part of its bucket's commit number `version`, and adds its rows to `rows`.
pub fn decide(
    write: &Write,
    before: Before,
    version: u64,
    now_ms: u64,
    rows: &mut RowList,
) -> Result<Outcome, Rejection> {
    let mut decision = Decision { write, before, now_ms, rows };
    match &write.action {
        Action::Put { content, ttl_ms } => decision.put(content, *ttl_ms, version),
        Action::Delete => Ok(decision.delete()),
        Action::BeginUpload(blob) => Ok(decision.begin_upload(*blob)),
        Action::AbandonUpload(_) => Ok(decision.end_upload(Outcome::Noted)),
        Action::CondemnBlob(blob) => Ok(Outcome::Deleted { existed: decision.condemn(*blob) }),
        Action::ForgetBlob(blob) => {
            decision.set_loose(*blob, None, false);
            Ok(Outcome::Noted)
        }
        Action::Refuse => Ok(decision.refuse()),
        Action::Keep => Ok(Outcome::Noted),
        Action::Place { record, old_has_moved } => {
            Ok(decision.place(record.clone(), *old_has_moved, version))
        }
        Action::Imply { .. } => Ok(decision.imply(version)),
        Action::SetRules { rules, .. } => {
            decision
                .rows
                .push(rows::RULES_KEY, Some(&stored::Rules::from(&**rules).to_row_value()));
            Ok(Outcome::Noted)
        }
        Action::Note => Ok(decision.answer(Outcome::Noted)),
    }
}

struct Decision<'a> {
    write: &'a Write,
    before: Before,
    now_ms: u64,
    rows: &'a mut RowList,
}

impl Decision<'_> {
    fn put(
        &mut self,
        content: &Record,
        ttl_ms: Option<u64>,
        version: u64,
    ) -> Result<Outcome, Rejection> {
        if let Some(outcome) = self.settled() {
            return Ok(self.end_upload(outcome));
        }
        let Inherited { era, ttl_ms: default_ttl_ms, .. } = self.before.inherited;
        let from_now = |ttl_ms: Option<u64>| ttl_ms.map(|ttl| self.now_ms.saturating_add(ttl));
        let expires_at_ms = from_now(ttl_ms).or(content.expires_at_ms).or(from_now(default_ttl_ms));
        if let Some(blob) = blob_of(content) {
            if !self.is_uploading() && self.held_blob() != Some(blob) {
                return Err(Rejection::UploadLapsed);
            }
            self.hold(blob, expires_at_ms);
        }
        self.replace(Some(Record {
            version,
            modified_at_ms: self.now_ms,
            expires_at_ms,
            era,
            ..content.clone()
        }));
        Ok(self.answer(Outcome::Written { version }))
    }

    fn delete(&mut self) -> Outcome {
        self.settled().unwrap_or_else(|| {
            let existed = self.live_version() != 0;
            if self.before.record.is_some() {
                self.replace(None);
            }
            self.answer(Outcome::Deleted { existed })
        })
    }

    fn place(&mut self, record: Option<Record>, old_has_moved: bool, version: u64) -> Outcome {
        if let Some(blob) = self.held_blob().filter(|_| old_has_moved) {
            self.set_loose(blob, None, false);
            self.rows.push_row(rows::held_blob_row(&self.write.address, false));
            self.before.record = None;
        }
        if let Some((blob, record)) = record.as_ref().and_then(blob_of).zip(record.as_ref()) {
            self.hold(blob, record.expires_at_ms);
        }
        self.replace(record.map(|record| Record { version, ..record }));
        Outcome::Noted
    }

    /// A marker has been seen to by then, like that of any directory which is written in.
    fn imply(&mut self, version: u64) -> Outcome {
        if self.before.record.is_none() && Role::at(&self.write.address) == Role::Entry {
            let (era, modified_at_ms) = (self.before.inherited.era, self.now_ms);
            self.replace(Some(Record { version, era, modified_at_ms, ..Record::default() }));
        }
        Outcome::Noted
    }

    fn refuse(&mut self) -> Outcome {
        self.before
            .outcome(self.now_ms)
            .unwrap_or_else(|| self.answer(Outcome::Conflict { version: self.live_version() }))
    }

    fn begin_upload(&mut self, blob: Blob) -> Outcome {
        self.settled().unwrap_or_else(|| {
            if self.before.loose.is_none() {
                self.set_loose(blob, Some(after(self.now_ms, UPLOAD_LIFETIME)), true);
            }
            Outcome::Noted
        })
    }

    /// Makes the write's blob due now, unless its upload has committed.
    fn end_upload(&mut self, outcome: Outcome) -> Outcome {
        if let Some(blob) = self.write.blob().filter(|_| self.is_uploading()) {
            self.set_loose(blob, Some(self.now_ms), false);
        }
        outcome
    }

    fn condemn(&mut self, blob: Blob) -> bool {
        if self.before.loose.as_ref().is_none_or(|loose| loose.due_at_ms > self.now_ms) {
            return false;
        }
        if let Some(record) =
            self.before.record.as_ref().filter(|record| blob_of(record) == Some(blob))
        {
            if self.live_version() != 0 {
                self.hold(blob, record.expires_at_ms);
                return false;
            }
            self.rows.push_record(Kind::Object, &self.write.address, None);
            self.rows.push_row(rows::held_blob_row(&self.write.address, false));
        }
        self.set_loose(blob, Some(self.now_ms), false);
        true
    }

    /// The outcome, if an earlier try, the directory or a failed condition has decided it.
    fn settled(&mut self) -> Option<Outcome> {
        if let Some(outcome) = self.before.outcome(self.now_ms) {
            return Some(outcome);
        }
        if self.before.inherited.is_read_only {
            return Some(self.answer(Outcome::ReadOnly));
        }
        let version = self.live_version();
        let holds = self.write.if_version.is_none_or(|expected| expected == version);
        (!holds).then(|| self.answer(Outcome::Conflict { version }))
    }

    fn live_version(&self) -> u64 {
        let live =
            |record: &&Record| record.expires_at_ms.is_none_or(|expiry| expiry > self.now_ms);
        self.before.record.as_ref().filter(live).map_or(0, |record| record.version)
    }

    fn is_uploading(&self) -> bool {
        self.before.loose.as_ref().is_some_and(|loose| loose.uploading)
    }

    fn held_blob(&self) -> Option<Blob> {
        self.before.record.as_ref().and_then(blob_of)
    }

    fn replace(&mut self, record: Option<Record>) {
        let (old, new) = (self.held_blob(), record.as_ref().and_then(blob_of));
        if let Some(old) = old.filter(|old| new != Some(*old)) {
            self.set_loose(old, Some(after(self.now_ms, READ_GRACE)), false);
        }
        let address = &self.write.address;
        let is_marked = |record: &Record| record.blob.is_some() || record.link.is_some();
        let [was, is] = [&self.before.record, &record].map(|r| r.as_ref().is_some_and(is_marked));
        let role = match self.write.action {
            Action::Put { .. } | Action::Delete => Role::Object,
            _ => Role::at(address),
        };
        if (was || is) && role == Role::Object {
            self.rows.push_row(rows::held_blob_row(address, is));
        }
        if let Some(row) = rows::long_key_row(address, record.as_ref()) {
            self.rows.push_row(row);
        }
        self.rows.push_record(role.into(), address, record.as_ref());
    }

    /// An object's blob is loose only from when the object expires.
    fn hold(&mut self, blob: Blob, expires_at_ms: Option<u64>) {
        self.set_loose(blob, expires_at_ms.map(|expiry| after(expiry, READ_GRACE)), false);
    }

    fn set_loose(&mut self, blob: Blob, due_at_ms: Option<u64>, uploading: bool) {
        let address = &self.write.address;
        let loose = |due_at_ms| LooseBlob {
            address: Some(address.clone().into()),
            blob: Some(blob.into()),
            due_at_ms,
            uploading,
        };
        let value = due_at_ms.map(|due| loose(due).to_row_value());
        self.rows.push(&rows::loose_blob_key(address, blob.id), value.as_deref());
    }

    fn answer(&mut self, outcome: Outcome) -> Outcome {
        if self.write.request_id.is_empty() {
            return outcome;
        }
        // A retry that began to upload just now asks again when it is done.
        let upload = if self.write.blob().is_some() { UPLOAD_LIFETIME } else { Duration::ZERO };
        let expires_at_ms = after(self.now_ms, REQUEST_ID_LIFETIME + upload);
        let receipt = Receipt { outcome: Some(outcome.into()), expires_at_ms, note: Bytes::new() };
        let key = rows::receipt_key(&self.write.address, &self.write.request_id);
        self.rows.push(&key, Some(&receipt.to_row_value()));
        outcome
    }
}

pub(super) fn after(time_ms: u64, duration: Duration) -> u64 {
    time_ms.saturating_add(duration.as_millis() as u64)
}
