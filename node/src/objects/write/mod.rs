//! The rules of a write: from what the bucket holds, to the rows to commit and the reply.
//!
//! Every answered write with a request id leaves a receipt, also one that changed nothing. A copy of
//! a refused write may still be on its way, and must not take effect after its client was told that
//! it had not.

use std::time::Duration;

use atoll_api::internal::{self as wire, LooseBlob, Receipt, Record, outcome};
use atoll_placement::Address;
use bytes::Bytes;

use crate::error::Error;
use crate::storage::blobs::Blob;
use crate::storage::log::ROW_OVERHEAD_BYTES;
use crate::storage::rows::{self, Row, RowValue};

/// How long a request id is remembered.
pub(super) const RECEIPT_LIFETIME: Duration = Duration::from_secs(10 * 60);
/// How long an upload may take before its chunks count as abandoned.
const UPLOAD_LIFETIME: Duration = Duration::from_secs(6 * 60 * 60);
/// How long a replaced value stays for those who are reading it.
const READ_GRACE: Duration = Duration::from_secs(5 * 60);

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
    /// A step in the life of a blob, which no client sees.
    Noted,
}

/// The rows that a write depends on.
#[derive(Clone, Default)]
pub(super) struct Before {
    pub(super) receipt: Option<Receipt>,
    pub(super) record: Option<Record>,
    /// The row of [`Write::blob`].
    pub(super) loose: Option<LooseBlob>,
}

impl Before {
    /// The outcome of an earlier try.
    pub(super) fn outcome(&self, now_ms: u64) -> Option<Outcome> {
        let receipt = self.receipt.as_ref().filter(|receipt| receipt.expires_at_ms > now_ms)?;
        Some(receipt.outcome.unwrap_or_default().into())
    }
}

impl Write {
    pub(super) fn changes_object(&self) -> bool {
        matches!(self.action, Action::Put { .. } | Action::Delete | Action::CondemnBlob(_))
    }

    /// The blob that the write brings or concerns.
    pub(super) fn blob(&self) -> Option<Blob> {
        match &self.action {
            Action::Put { content, .. } => blob_of(content),
            Action::Delete | Action::Refuse | Action::Keep => None,
            Action::BeginUpload(blob)
            | Action::AbandonUpload(blob)
            | Action::CondemnBlob(blob)
            | Action::ForgetBlob(blob) => Some(*blob),
        }
    }

    /// No commit of this write weighs more.
    pub(super) fn max_weight_bytes(&self) -> usize {
        let content = match &self.action {
            Action::Put { content, .. } => prost::Message::encoded_len(content),
            _ => 0,
        };
        max_weight_bytes(&self.address, content)
    }

    /// Decides the write as the bucket's commit number `version`.
    pub(super) fn decide(
        &self,
        before: Before,
        version: u64,
        now_ms: u64,
    ) -> (Vec<Row>, Result<Outcome, Error>) {
        let mut decision = Decision { write: self, before, now_ms, rows: Vec::new() };
        let outcome = match &self.action {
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
        };
        (decision.rows, outcome)
    }
}

/// The most that a write of so much content weighs. It has up to five rows, two of which repeat
/// the key.
pub(super) fn max_weight_bytes(address: &Address, content_bytes: usize) -> usize {
    content_bytes + 12 * address.key.len() + 5 * ROW_OVERHEAD_BYTES + 4 * 128
}

struct Decision<'a> {
    write: &'a Write,
    before: Before,
    now_ms: u64,
    rows: Vec<Row>,
}

impl Decision<'_> {
    fn put(
        &mut self,
        content: &Record,
        ttl_ms: Option<u64>,
        version: u64,
    ) -> Result<Outcome, Error> {
        if let Some(outcome) = self.settled() {
            return Ok(self.end_upload(outcome));
        }
        let expires_at_ms =
            ttl_ms.map(|ttl| self.now_ms.saturating_add(ttl)).or(content.expires_at_ms);
        if let Some(blob) = blob_of(content) {
            if !self.is_uploading() && self.held_blob() != Some(blob) {
                return Err(Error::Aborted(
                    "the upload took more than six hours; send it again".into(),
                ));
            }
            self.hold(blob, expires_at_ms);
        }
        self.replace(Some(Record {
            version,
            modified_at_ms: self.now_ms,
            expires_at_ms,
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

    fn refuse(&mut self) -> Outcome {
        self.settled()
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
            self.rows.push(Row { key: rows::object_key(&self.write.address), value: None });
            self.rows.push(rows::held_blob_row(&self.write.address, false));
        }
        self.set_loose(blob, Some(self.now_ms), false);
        true
    }

    /// The outcome, if an earlier try or a failed condition has decided it.
    fn settled(&mut self) -> Option<Outcome> {
        if let Some(outcome) = self.before.outcome(self.now_ms) {
            return Some(outcome);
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
        if old.or(new).is_some() {
            self.rows.push(rows::held_blob_row(&self.write.address, new.is_some()));
        }
        let value = record.as_ref().map(RowValue::to_row_value);
        self.rows.push(Row { key: rows::object_key(&self.write.address), value });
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
        self.rows.push(Row { key: rows::loose_blob_key(address, blob.id), value });
    }

    fn answer(&mut self, outcome: Outcome) -> Outcome {
        if self.write.request_id.is_empty() {
            return outcome;
        }
        // A retry that began to upload just now asks again when it is done.
        let upload = if self.write.blob().is_some() { UPLOAD_LIFETIME } else { Duration::ZERO };
        let expires_at_ms = after(self.now_ms, RECEIPT_LIFETIME + upload);
        let receipt = Receipt { outcome: Some(outcome.into()), expires_at_ms, note: Bytes::new() };
        let key = rows::receipt_key(&self.write.address, &self.write.request_id);
        self.rows.push(Row { key, value: Some(receipt.to_row_value()) });
        outcome
    }
}

fn blob_of(record: &Record) -> Option<Blob> {
    record.blob.clone()?.try_into().ok()
}

fn after(time_ms: u64, duration: Duration) -> u64 {
    time_ms.saturating_add(duration.as_millis() as u64)
}

impl From<Outcome> for wire::Outcome {
    fn from(outcome: Outcome) -> Self {
        let kind = match outcome {
            Outcome::Written { version } => Some(outcome::Kind::Written(version)),
            Outcome::Deleted { existed } => Some(outcome::Kind::Deleted(existed)),
            Outcome::Conflict { version } => Some(outcome::Kind::Conflict(version)),
            Outcome::Noted => None,
        };
        Self { kind }
    }
}

impl From<wire::Outcome> for Outcome {
    fn from(outcome: wire::Outcome) -> Self {
        match outcome.kind {
            Some(outcome::Kind::Written(version)) => Self::Written { version },
            Some(outcome::Kind::Deleted(existed)) => Self::Deleted { existed },
            Some(outcome::Kind::Conflict(version)) => Self::Conflict { version },
            None => Self::Noted,
        }
    }
}

#[cfg(test)]
mod tests;
