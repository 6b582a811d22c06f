//! `SET` and its relatives, which replace a whole object, and `GETEX`, which shares its options.

use bytes::Bytes;

use super::expiry::Clock;
use super::strings::get;
use crate::argument::is;
use crate::call::{Call, Done};
use crate::{Object, Refusal, Value, integer};

#[derive(Clone, Copy, PartialEq)]
enum Lifetime {
    Until(Clock),
    Keep,
    Persist,
}

#[derive(Default)]
struct Options<'a> {
    /// Whether the key has to exist, or has not to.
    must_exist: Option<bool>,
    returns_old: bool,
    lifetime: Option<Lifetime>,
    time: &'a [u8],
}

impl<'a> Options<'a> {
    /// An option may be repeated, but not contradicted.
    fn parse(words: &'a [Bytes], is_set: bool) -> Result<Self, Refusal> {
        fn choose<T: PartialEq + Copy>(choice: &mut Option<T>, new: T) -> bool {
            choice.replace(new).is_none_or(|old| old == new)
        }
        let (mut options, mut words) = (Self::default(), words.iter());
        while let Some(word) = words.next() {
            let is_valid = if let Some(clock) = Clock::of_option(word) {
                options.time = words.next().ok_or(Refusal::SYNTAX)?;
                choose(&mut options.lifetime, Lifetime::Until(clock))
            } else if !is_set {
                is(word, "persist") && choose(&mut options.lifetime, Lifetime::Persist)
            } else if is(word, "nx") || is(word, "xx") {
                choose(&mut options.must_exist, is(word, "xx"))
            } else if is(word, "get") {
                options.returns_old = true;
                true
            } else {
                is(word, "keepttl") && choose(&mut options.lifetime, Lifetime::Keep)
            };
            if !is_valid {
                return Err(Refusal::SYNTAX);
            }
        }
        Ok(options)
    }

    fn expiry_ms(&self, call: &Call) -> Result<Option<i64>, Refusal> {
        let Some(Lifetime::Until(clock)) = self.lifetime else { return Ok(None) };
        match integer(self.time)? {
            ..=0 => Err(Refusal::expiry(call.command.spec.name)),
            time => clock.unix_ms(time, call).map(Some),
        }
    }
}

fn string(bytes: &Bytes) -> Object {
    Object { value: Value::Bytes(bytes.clone()), ..Object::default() }
}

fn replace(call: &mut Call, value: &Bytes, options: &Options) -> Done {
    let expiry_ms = options.expiry_ms(call)?;
    let goes_ahead = options.must_exist.is_none_or(|must| must == call.object().is_some());
    match (options.returns_old, goes_ahead) {
        (true, _) => get(call)?,
        (false, true) => call.out.ok(),
        (false, false) => call.out.optional(None),
    }
    if goes_ahead {
        let keeps = options.lifetime == Some(Lifetime::Keep);
        let expires_at_ms = keeps.then(|| call.object()?.expires_at_ms).flatten();
        call.keys.set(&call.args[1], Some(Object { expires_at_ms, ..string(value) }));
        expiry_ms.inspect(|time| call.expire_at(*time));
    }
    Ok(())
}

fn replace_until(call: &mut Call, clock: Clock) -> Done {
    let (lifetime, time) = (Some(Lifetime::Until(clock)), &call.args[2]);
    replace(call, &call.args[3], &Options { lifetime, time, ..Options::default() })
}

pub(crate) fn set(call: &mut Call) -> Done {
    replace(call, &call.args[2], &Options::parse(&call.args[3..], true)?)
}

pub(crate) fn setex(call: &mut Call) -> Done {
    replace_until(call, Clock::InSeconds)
}

pub(crate) fn psetex(call: &mut Call) -> Done {
    replace_until(call, Clock::InMilliseconds)
}

pub(crate) fn getset(call: &mut Call) -> Done {
    replace(call, &call.args[2], &Options { returns_old: true, ..Options::default() })
}

pub(crate) fn getex(call: &mut Call) -> Done {
    let options = Options::parse(&call.args[2..], false)?;
    let Some(value) = call.string()? else { return call.reply_string(None) };
    let has_expiry = call.object().is_some_and(|object| object.expires_at_ms.is_some());
    if let Some(time) = options.expiry_ms(call)? {
        call.expire_at(time);
    } else if options.lifetime == Some(Lifetime::Persist) && has_expiry {
        call.change(|object| object.expires_at_ms = None);
    }
    call.reply_string(Some(&value))
}

/// The pairs of arguments from `start` on.
pub(super) fn pairs<'a>(call: &Call<'a>, start: usize) -> Result<&'a [[Bytes; 2]], Refusal> {
    match call.args[start..].as_chunks() {
        (pairs, []) => Ok(pairs),
        _ => Err(Refusal::arity(call.command.spec.name)),
    }
}

pub(crate) fn mset(call: &mut Call) -> Done {
    pairs(call, 1)?.iter().for_each(|[key, value]| _ = call.keys.set(key, Some(string(value))));
    call.reply_ok()
}

/// Also `SETNX`.
pub(crate) fn msetnx(call: &mut Call) -> Done {
    let pairs = pairs(call, 1)?;
    let are_free = pairs.iter().all(|[key, _]| call.keys.get(key).is_none());
    if are_free {
        pairs.iter().for_each(|[key, value]| _ = call.keys.set(key, Some(string(value))));
    }
    call.reply_count(are_free)
}
