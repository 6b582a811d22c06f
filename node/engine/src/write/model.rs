//! A write: what it asks for, what it depends on, and how it can end.

use std::sync::Arc;

use atoll_core::Rejection;
use atoll_core::blobs::Blob;
use atoll_core::rows::BUFFERED_ROW_BYTES;
use atoll_core::stored::{self, LooseBlob, Receipt, Record, outcome};
use atoll_placement::{Address, Role};
use bytes::Bytes;

use crate::receipts::destination_in;
use crate::rules::{Inherited, Rules};

/// A change at one address.
#[derive(Clone, Debug, PartialEq)]
pub struct Write {
    /// Where it writes.
    pub address: Address,
    /// Makes a retry take effect once. If it is empty, the write leaves no receipt.
    pub request_id: Bytes,
    /// The version that the object must have, 0 for none.
    pub if_version: Option<u64>,
    /// What it does there.
    pub action: Action,
}

/// What a write does.
#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    /// Gives the key an object.
    Put {
        /// The attributes, perhaps an expiry, and the value. That may be a blob whose upload has
        /// begun, or the one that the object holds.
        content: Record,
        /// An expiry that counts from the commit.
        ttl_ms: Option<u64>,
    },
    /// Deletes the object.
    Delete,
    /// Lists a blob as loose before any of its chunks is written, so that none can be forgotten.
    BeginUpload(Blob),
    /// Makes the blob of an upload due for deletion, unless the upload has committed.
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
    /// Puts a record here as it is but for its version.
    Place {
        /// The record, or none to delete what lies here.
        record: Option<Record>,
        /// Whether the same transaction puts the old record elsewhere, so that its blob stays.
        old_has_moved: bool,
    },
    /// Makes an entry or a marker, unless it is there.
    Imply {
        /// It is refused if the rules are newer than this.
        generation: u64,
    },
    /// Replaces the copy of the rules in the bucket that starts at the address.
    SetRules {
        /// The new rules.
        rules: Arc<Rules>,
        /// Where the bucket must end.
        end: Option<Address>,
    },
    /// Leaves an empty receipt.
    Note,
}

/// How a write has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The key has a new object.
    Written {
        /// That of the object.
        version: u64,
    },
    /// The key has no object.
    Deleted {
        /// Whether it had one before.
        existed: bool,
    },
    /// The condition did not hold.
    Conflict {
        /// That of the object, or 0 if there is none.
        version: u64,
    },
    /// The key's directory is read-only.
    ReadOnly,
    /// A step that no client sees.
    Noted,
}

/// The rows that a write depends on.
#[derive(Clone, Default)]
pub struct Before {
    /// What an earlier try with the same request id has left.
    pub receipt: Option<Receipt>,
    /// What lies at the address. It may have expired.
    pub record: Option<Record>,
    /// The row of [`Write::blob`].
    pub loose: Option<LooseBlob>,
    /// What the rules say of the key.
    pub inherited: Inherited,
}

impl Before {
    /// The outcome of an earlier try.
    pub fn outcome(&self, now_ms: u64) -> Option<Outcome> {
        let receipt = self.receipt(now_ms).filter(|own| destination_in(&own.note).is_none())?;
        Some(receipt.outcome.unwrap_or_default().into())
    }

    fn receipt(&self, now_ms: u64) -> Option<&Receipt> {
        self.receipt.as_ref().filter(|receipt| receipt.expires_at_ms > now_ms)
    }

    /// Whether a link lies at the address.
    pub fn is_link(&self) -> bool {
        self.record.as_ref().is_some_and(is_link)
    }
}

/// Whether a record is a link that counts. Only a purge gives a link an expiry.
pub fn is_link(record: &Record) -> bool {
    record.link.is_some() && record.expires_at_ms.is_none()
}

impl Write {
    /// A write that leaves no receipt, and so must not be repeated unless that does no harm.
    pub fn unrecorded(address: &Address, action: Action) -> Self {
        Self { address: address.clone(), request_id: Bytes::new(), if_version: None, action }
    }

    /// Whether cached copies of its key have to be dropped first.
    pub fn changes_object(&self) -> bool {
        match self.action {
            Action::Put { .. } | Action::Delete | Action::CondemnBlob(_) | Action::Keep => true,
            Action::Place { .. } => Role::at(&self.address) == Role::Object,
            _ => false,
        }
    }

    /// Whether its key means what links and renames have made of it, and not a row as it lies.
    pub fn goes_by_name(&self) -> bool {
        use Action::{BeginUpload, Delete, Imply, Put};
        matches!(self.action, Put { .. } | Delete | BeginUpload(_) | Imply { .. })
    }

    /// Whether its directory may be new.
    pub fn may_create(&self, rules: &Rules) -> bool {
        let key = &self.address.key;
        match self.action {
            Action::Put { .. } => {
                self.if_version.is_none_or(|version| version == 0) && rules.takes_objects(key)
            }
            Action::Imply { .. } => !rules.is_linked(key),
            _ => false,
        }
    }

    /// The rules that it sets.
    pub fn new_rules(&self) -> Option<&Arc<Rules>> {
        if let Action::SetRules { rules, .. } = &self.action { Some(rules) } else { None }
    }

    /// Sends a first try back to be followed, if it would go through a link or replace one. So it
    /// does with a retry whose first try went through a link.
    pub fn check_unlinked(
        &self,
        rules: &Rules,
        before: &Before,
        now_ms: u64,
    ) -> Result<(), Rejection> {
        let is_linked = match self.action {
            Action::Put { .. } | Action::BeginUpload(_) if before.is_link() => true,
            _ => self.goes_by_name() && rules.is_linked(&self.address.key),
        };
        let destination = before.receipt(now_ms).and_then(|receipt| destination_in(&receipt.note));
        let went_elsewhere = destination.is_some_and(|key| self.address.key != key);
        match went_elsewhere || (is_linked && before.outcome(now_ms).is_none()) {
            true => Err(Rejection::Linked(self.address.key.clone())),
            false => Ok(()),
        }
    }

    /// The blob that the write brings or concerns.
    pub fn blob(&self) -> Option<Blob> {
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
    pub fn max_weight_bytes(&self) -> usize {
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
pub fn max_weight_bytes(address: &Address, content_bytes: usize) -> usize {
    content_bytes + 13 * address.key.len() + 6 * BUFFERED_ROW_BYTES + 4 * 128
}

pub(super) fn blob_of(record: &Record) -> Option<Blob> {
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
