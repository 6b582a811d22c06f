//! One command being run: its arguments, its keys, and where its reply goes.

use bytes::Bytes;

use crate::{Command, Fields, Keyspace, Object, Protocol, Refusal, Value, Writer};

/// Work is counted in the time that it takes to copy a byte. This much is about 10 ms.
pub(crate) const BASE_WORK: usize = 32 << 20;
/// The work of one step of a pattern or of a long division.
pub(crate) const STEP_WORK: usize = 4;
/// The work of visiting one field of a hash.
pub(crate) const FIELD_WORK: usize = 64;

/// All else that commands depend on.
#[derive(Clone, Copy, Debug)]
pub struct Context {
    /// Unix time.
    pub now_ms: u64,
    /// For `HRANDFIELD`.
    pub seed: u64,
    /// That of the replies.
    pub protocol: Protocol,
    /// The longest string that a command may make.
    pub max_string_bytes: usize,
    /// The most that a hash may hold, names included.
    pub max_hash_bytes: usize,
    /// The most that all replies may take.
    pub max_reply_bytes: usize,
}

/// How a command ends. It must do all that can fail before it changes a key or begins its reply,
/// since neither is undone.
pub(crate) type Done = Result<(), Refusal>;

/// One command being run.
pub(crate) struct Call<'a> {
    pub(crate) command: &'a Command,
    pub(crate) args: &'a [Bytes],
    pub(crate) keys: &'a mut dyn Keyspace,
    pub(crate) context: &'a Context,
    pub(crate) out: &'a mut Writer,
    /// What the run has done beyond reading its arguments and writing its replies.
    pub(crate) work: &'a mut usize,
}

impl Call<'_> {
    /// The object under the first key.
    pub(crate) fn object(&self) -> Option<&Object> {
        self.keys.get(&self.args[1])
    }

    /// Changes the object under the first key, which it makes if there is none. It copies nothing,
    /// so that many changes to one object take linear time.
    pub(crate) fn change<T>(&mut self, change: impl FnOnce(&mut Object) -> T) -> T {
        let mut object = self.keys.set(&self.args[1], None).unwrap_or_default();
        let result = change(&mut object);
        self.keys.set(&self.args[1], Some(object));
        result
    }

    pub(crate) fn delete(&mut self) {
        self.keys.set(&self.args[1], None);
    }

    /// Gives the first key an expiry, which may have passed.
    pub(crate) fn expire_at(&mut self, time_ms: i64) {
        match u64::try_from(time_ms).ok().filter(|time| *time > self.context.now_ms) {
            Some(time) => self.change(|object| object.expires_at_ms = Some(time)),
            None => self.delete(),
        }
    }

    /// The bytes of a value that was found under `key`.
    pub(crate) fn bytes_of(&mut self, key: &[u8], value: Value) -> Bytes {
        match value {
            Value::Bytes(bytes) => bytes,
            Value::Stored(_) => {
                self.keys.want(key);
                Bytes::new()
            }
        }
    }

    /// The value under a key, if that is a string.
    pub(crate) fn value_at(&self, key: &[u8]) -> Result<Option<Value>, Refusal> {
        match self.keys.get(key) {
            Some(object) if object.type_name() == "hash" => Err(Refusal::WRONG_TYPE),
            object => Ok(object.map(|object| object.value.clone())),
        }
    }

    pub(crate) fn string_at(&mut self, key: &[u8]) -> Result<Option<Bytes>, Refusal> {
        Ok(self.value_at(key)?.map(|value| self.bytes_of(key, value)))
    }

    pub(crate) fn string(&mut self) -> Result<Option<Bytes>, Refusal> {
        self.string_at(&self.args[1])
    }

    /// Replaces the value under the first key, and keeps its fields and its expiry.
    pub(crate) fn set_string(&mut self, bytes: impl Into<Bytes>) {
        self.change(|object| object.value = Value::Bytes(bytes.into()));
    }

    /// The field that the second argument names.
    pub(crate) fn field(&self) -> Result<Option<Bytes>, Refusal> {
        Ok(fields(self.keys, &self.args[1])?.get(&self.args[2]).cloned())
    }

    /// Sets fields of the hash under the first key. Returns how many of them are new.
    pub(crate) fn set_fields(&mut self, pairs: &[[Bytes; 2]]) -> Result<usize, Refusal> {
        let old = fields(self.keys, &self.args[1])?;
        let new = Fields::from_iter(pairs.iter().cloned().map(|[name, value]| (name, value)));
        let replaced: usize = new.keys().map(|name| old.bytes_of(name)).sum();
        let (bytes, limit) = (old.bytes() - replaced + new.bytes(), self.context.max_hash_bytes);
        let added = new.keys().filter(|name| !old.contains_key(*name)).count();
        if bytes > limit {
            let message = format!("the hash would have {bytes} bytes; the limit is {limit} bytes");
            return Err(Refusal::new(message));
        }
        self.change(|object| {
            new.iter().for_each(|(name, value)| object.fields.insert(name.clone(), value.clone()));
        });
        Ok(added)
    }

    pub(crate) fn reply_count(&mut self, count: impl Into<usize>) -> Done {
        self.out.count(count.into());
        Ok(())
    }

    pub(crate) fn reply_integer(&mut self, number: i64) -> Done {
        self.out.integer(number);
        Ok(())
    }

    pub(crate) fn reply_string(&mut self, bytes: Option<&[u8]>) -> Done {
        self.out.optional(bytes);
        Ok(())
    }

    pub(crate) fn reply_ok(&mut self) -> Done {
        self.out.ok();
        Ok(())
    }
}

/// The fields of the hash under a key. A missing key has none.
pub(crate) fn fields<'a>(keys: &'a dyn Keyspace, key: &[u8]) -> Result<&'a Fields, Refusal> {
    static NONE: Fields = Fields::NONE;
    match keys.get(key) {
        Some(object) if object.fields.is_empty() => Err(Refusal::WRONG_TYPE),
        object => Ok(object.map_or(&NONE, |object| &object.fields)),
    }
}
