//! What commands see of the store, and running them against it.

use bytes::Bytes;

use crate::{Command, Fields, Kind, Protocol, Refusal, Replies, Writer};

/// Work is counted in the time that it takes to copy a byte. This much is about 10 ms.
const BASE_WORK: usize = 32 << 20;
/// The work of one step of a pattern or of a long division.
pub(crate) const STEP_WORK: usize = 4;
/// The work of visiting one field of a hash.
pub(crate) const FIELD_WORK: usize = 64;

/// An object's value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value {
    /// One that is at hand.
    Bytes(Bytes),
    /// A large one that has not been read, with its length.
    Stored(usize),
}

impl Default for Value {
    fn default() -> Self {
        Self::Bytes(Bytes::new())
    }
}

impl Value {
    pub(crate) fn len(&self) -> usize {
        match self {
            Self::Bytes(bytes) => bytes.len(),
            Self::Stored(length) => *length,
        }
    }
}

/// A hash if it has fields, and a string if it has a value or no fields. Only gRPC can make one
/// that is both.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Object {
    /// Its value.
    pub value: Value,
    /// Its attributes.
    pub fields: Fields,
    /// When it ends, in Unix time.
    pub expires_at_ms: Option<u64>,
}

impl Object {
    /// What `TYPE` says of an object with a value of this length, and so many fields.
    pub fn type_of(value_bytes: usize, fields: usize) -> &'static str {
        if value_bytes == 0 && fields > 0 { "hash" } else { "string" }
    }

    /// What `TYPE` says of it.
    pub fn type_name(&self) -> &'static str {
        Self::type_of(self.value.len(), self.fields.len())
    }
}

/// The keys of some commands.
pub trait Keyspace {
    /// The object under a key, unless there is none or it has expired.
    fn get(&self, key: &[u8]) -> Option<&Object>;

    /// Replaces or deletes it, and returns the old one.
    fn set(&mut self, key: &[u8], object: Option<Object>) -> Option<Object>;

    /// Says that a [`Value::Stored`] is needed. The run is then void, and must be repeated with it.
    fn want(&mut self, key: &[u8]);

    /// Says that the run has come to a command over the whole store. Returns whether the caller of
    /// the run answers that. Its reply is then left empty.
    fn defer(&mut self, _: &Command) -> bool {
        false
    }
}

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

/// Runs commands that name their keys. One that fails changes nothing, and the rest go on. Returns
/// `None`, and the run is void, if the replies take too much, or the commands too much work.
///
/// A run takes effect at one instant, so it cannot pause for others. A few bytes of command can
/// cost a pass over a whole value, and that work is counted. One command alone is never too much.
pub fn run(commands: &[Command], keys: &mut dyn Keyspace, context: &Context) -> Option<Replies> {
    let mut out = Writer::bounded(context.protocol, context.max_reply_bytes);
    let mut ends = Vec::with_capacity(commands.len());
    let (mut work, max_work) = (0, BASE_WORK + 4 * context.max_reply_bytes);
    for command in commands {
        if work > max_work || out.has_overflowed() {
            return None;
        }
        let args = &command.args;
        let mut call = Call { command, args, keys, context, out: &mut out, work: &mut work };
        let result = match command.spec.kind {
            Kind::Read(apply) | Kind::Write(apply) => apply(&mut call),
            Kind::Store(_) if call.keys.defer(command) => Ok(()),
            _ => Err(Refusal::new("the command names no keys")),
        };
        result.unwrap_or_else(|refusal| out.error(&refusal));
        ends.push(out.bytes().len() as u32);
    }
    (!out.has_overflowed()).then(|| Replies { bytes: out.into_bytes(), ends })
}

/// Whatever can fail comes before the first change and the first byte of the reply.
pub(crate) type Done = Result<(), Refusal>;

/// One command being run.
pub struct Call<'a> {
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
