//! The objects of a batch while its commands run: from records, to what has to be written.

use std::sync::Arc;

use atoll_core::Rejection;
use atoll_core::limits::{MAX_ATTRIBUTE_BYTES, MAX_INLINE_BYTES};
use atoll_core::stored::{Attribute, Record};
use atoll_placement::Place;
use atoll_resp::{Command, Context, Keyspace, Object, Value};
use bytes::Bytes;

use super::model::{Batch, Key, Trial, is_purge};
use crate::absences::is_token;
use crate::rules::Rules;
use crate::transaction::Read;
use crate::write::{Action, Write, is_link};

/// Says whether a purge deletes a key, which it does if its user may write there.
type Purgeable = Arc<dyn Fn(&[u8]) -> bool + Send + Sync>;

/// One key of the batch.
#[derive(Clone, Default)]
pub struct Slot {
    /// As it was looked up, if it was. It may have expired.
    pub record: Option<Record>,
    /// The record's large value, once it has been read.
    pub loaded: Option<Bytes>,
    /// Whether the last run needed that value, and did not have it.
    pub is_wanted: bool,
    object: Option<Object>,
    is_changed: bool,
    /// The expiry that its directory gives it. Later commands see that, but the owner sets it.
    default_expiry_ms: Option<u64>,
}

/// What the commands before one over the whole store have done.
#[derive(Clone)]
pub struct Moment {
    /// For each key of the batch, the type of its object.
    pub types: Vec<Option<&'static str>>,
    /// Whether any of them was a purge.
    pub follows_purge: bool,
}

/// The objects of a batch's keys.
#[derive(Clone)]
pub struct Workspace<'a> {
    /// Whose keys they are.
    pub batch: &'a Batch,
    /// One for each of its keys.
    pub slots: Vec<Slot>,
    /// One for each command over the whole store, from the last run.
    pub moments: Vec<Moment>,
    /// If it is unset, a purge deletes every key.
    pub purgeable: Option<Purgeable>,
    /// What the changed objects may still take. Unset once they have taken more.
    room_bytes: Option<usize>,
}

impl<'a> Workspace<'a> {
    /// All keys count as having no object until they are filled.
    pub fn new(batch: &'a Batch) -> Self {
        let slots = vec![Slot::default(); batch.keys.len()];
        Self { batch, slots, moments: Vec::new(), purgeable: None, room_bytes: None }
    }

    /// Gives the keys the default expiries of their directories.
    pub fn under(mut self, rules: &Rules, now_ms: u64) -> Self {
        for (key, slot) in self.batch.keys.iter().zip(&mut self.slots) {
            let ttl_ms = rules.inherited(&key.address.key).ttl_ms;
            slot.default_expiry_ms = ttl_ms.map(|ttl_ms| now_ms.saturating_add(ttl_ms));
        }
        self
    }

    /// Takes what lies at a key, unless that is a link which has to be followed.
    pub fn fill(&mut self, index: usize, record: Option<Record>) -> Result<(), Rejection> {
        let key = &self.batch.keys[index];
        let is_purged = key.follows_purge && self.is_purgeable(&key.address.key);
        if record.as_ref().is_some_and(is_link) && !key.is_deleted_first && !is_purged {
            return Err(Rejection::Linked(key.address.key.clone()));
        }
        let slot = &mut self.slots[index];
        (slot.record, slot.loaded) = (record, None);
        Ok(())
    }

    /// Runs the commands from the records. It declines if they want a value that is not loaded, or
    /// if what they write or answer takes more than `max_bytes`. `seed` is for random replies.
    pub fn run(&mut self, max_bytes: usize, now_ms: u64, seed: u64) -> Trial {
        let Batch { commands, watched, terms, .. } = self.batch;
        self.slots.iter_mut().for_each(|slot| slot.reset(now_ms));
        let has_changed = |read: &Read| {
            let slot = &self.slots[self.index_of(&read.address.key)];
            slot.record.as_ref().filter(|_| slot.object.is_some()).map_or(0, |r| r.version)
                != if is_token(read.version) { 0 } else { read.version }
        };
        if watched.iter().any(has_changed) {
            return Trial::Interrupted;
        }
        let context = Context {
            now_ms,
            seed,
            protocol: terms.protocol,
            max_string_bytes: terms.max_bytes,
            max_hash_bytes: MAX_ATTRIBUTE_BYTES as usize,
            max_reply_bytes: max_bytes,
        };
        self.room_bytes = Some(max_bytes);
        self.moments.clear();
        let replies = atoll_resp::run(commands, self, &context);
        let is_whole = self.room_bytes.is_some() && self.slots.iter().all(|slot| !slot.is_wanted);
        replies.filter(|_| is_whole).map_or(Trial::Declined, Trial::Replied)
    }

    /// The length of what the last run has written.
    pub fn written_bytes(&self) -> usize {
        self.slots.iter().map(Slot::changed_bytes).sum()
    }

    /// Frees that, and the values that were loaded.
    pub fn clear(&mut self) {
        self.slots.iter_mut().for_each(|slot| (slot.object, slot.loaded) = (None, None));
    }

    /// The versions that a run rests on.
    pub fn reads(&self) -> Vec<Read> {
        let read = |(key, slot): (&Key, &Slot)| Read {
            address: key.address.clone(),
            version: slot.record.as_ref().map_or(0, |record| record.version),
        };
        let slots = self.batch.keys.iter().zip(&self.slots);
        slots
            .filter(|(key, _)| key.is_read)
            .map(read)
            .chain(self.batch.absences().cloned())
            .collect()
    }

    /// What the last run does to each key that it might have changed, with the key's index.
    pub fn writes(&self) -> impl Iterator<Item = (usize, Write)> {
        let written = self.batch.keys.iter().enumerate().filter(|(_, key)| key.is_written);
        written.map(|(index, key)| {
            (index, Write::unrecorded(&key.address, self.slots[index].action()))
        })
    }

    fn is_purgeable(&self, key: &[u8]) -> bool {
        self.purgeable.as_ref().is_none_or(|is_purgeable| is_purgeable(key))
    }

    fn index_of(&self, key: &[u8]) -> usize {
        let hash = Place::unchecked(key).hash;
        let order = |other: &Key| (other.address.hash, &other.address.key[..]).cmp(&(hash, key));
        self.batch.keys.binary_search_by(order).expect("a command uses only the keys that it names")
    }
}

/// The record of a write whose value is too large to lie in it.
pub fn oversized(write: &mut Write) -> Option<&mut Record> {
    let Action::Put { content, .. } = &mut write.action else { return None };
    (content.value.len() as u64 > MAX_INLINE_BYTES).then_some(content)
}

impl Slot {
    fn reset(&mut self, now_ms: u64) {
        let live = self.record.as_ref().filter(|r| r.expires_at_ms.is_none_or(|end| end > now_ms));
        self.object = live.map(|record| Object {
            value: match (&self.loaded, &record.blob) {
                (None, Some(blob)) => Value::Stored(blob.size as usize),
                (loaded, _) => Value::Bytes(loaded.as_ref().unwrap_or(&record.value).clone()),
            },
            fields: record.attributes.iter().map(|a| (a.name.clone(), a.value.clone())).collect(),
            expires_at_ms: record.expires_at_ms,
        });
        (self.is_changed, self.is_wanted) = (false, false);
    }

    pub(super) fn action(&self) -> Action {
        let Object { value, fields, expires_at_ms } = match &self.object {
            _ if !self.is_changed => return Action::Keep,
            None if self.record.is_none() => return Action::Keep,
            None => return Action::Delete,
            Some(object) => object,
        };
        let is_loaded =
            |bytes: &[u8]| self.loaded.as_deref().is_some_and(|l| std::ptr::eq(l, bytes));
        let (value, blob) = match value {
            Value::Bytes(bytes) if !is_loaded(bytes) => (bytes.clone(), None),
            _ => (Bytes::new(), self.record.as_ref().and_then(|record| record.blob.clone())),
        };
        let attribute = |(name, value): (&Bytes, &Bytes)| Attribute {
            name: name.clone(),
            value: value.clone(),
        };
        let attributes = fields.iter().map(attribute).collect();
        let expires_at_ms = expires_at_ms.filter(|own| Some(*own) != self.default_expiry_ms);
        let content = Record { value, blob, attributes, expires_at_ms, ..Record::default() };
        Action::Put { content, ttl_ms: None }
    }

    fn changed_bytes(&self) -> usize {
        let Some(object) = self.object.as_ref().filter(|_| self.is_changed) else { return 0 };
        object.fields.bytes()
            + if let Value::Bytes(bytes) = &object.value { bytes.len() } else { 0 }
    }
}

impl Keyspace for Workspace<'_> {
    fn get(&self, key: &[u8]) -> Option<&Object> {
        self.slots[self.index_of(key)].object.as_ref()
    }

    fn set(&mut self, key: &[u8], object: Option<Object>) -> Option<Object> {
        let index = self.index_of(key);
        // The run is void by then, and must not go on taking memory.
        let slot = &mut self.slots[index];
        let room_bytes = self.room_bytes? + slot.changed_bytes();
        let object = object.map(|object| Object {
            expires_at_ms: object.expires_at_ms.or(slot.default_expiry_ms),
            ..object
        });
        let old = std::mem::replace(&mut slot.object, object);
        slot.is_changed = true;
        self.room_bytes = room_bytes.checked_sub(slot.changed_bytes());
        old
    }

    fn defer(&mut self, command: &Command) -> bool {
        let (batch, purges) = (self.batch, is_purge(command));
        for Key { address, .. } in batch.keys.iter().filter(|_| purges) {
            if self.is_purgeable(&address.key) {
                self.set(&address.key, None);
            }
        }
        let follows_purge = purges || self.moments.last().is_some_and(|last| last.follows_purge);
        let types = self.slots.iter().map(|slot| slot.object.as_ref().map(Object::type_name));
        self.moments.push(Moment { types: types.collect(), follows_purge });
        true
    }

    fn want(&mut self, key: &[u8]) {
        let index = self.index_of(key);
        self.slots[index].is_wanted = true;
    }
}
