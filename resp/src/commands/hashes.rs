//! Hashes, whose fields are an object's attributes.

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::set::pairs;
use crate::argument::is;
use crate::call::{Call, Done, FIELD_WORK, STEP_WORK, fields};
use crate::{Fields, Filter, Protocol, Refusal, Writer, cursor, integer};

/// Replies with what `write` makes of the hash under the first key.
fn show(call: &mut Call, write: impl FnOnce(&Fields, &mut Writer)) -> Done {
    write(fields(call.keys, &call.args[1])?, call.out);
    Ok(())
}

pub(crate) fn hset(call: &mut Call) -> Done {
    let added = call.set_fields(pairs(call, 2)?)?;
    call.reply_count(added)
}

pub(crate) fn hmset(call: &mut Call) -> Done {
    call.set_fields(pairs(call, 2)?)?;
    call.reply_ok()
}

pub(crate) fn hsetnx(call: &mut Call) -> Done {
    if call.field()?.is_some() { call.reply_count(false) } else { hset(call) }
}

pub(crate) fn hdel(call: &mut Call) -> Done {
    let (names, old) = (&call.args[2..], fields(call.keys, &call.args[1])?);
    if !names.iter().any(|name| old.contains_key(name)) {
        return call.reply_count(false);
    }
    let deleted =
        call.change(|object| names.iter().filter(|name| object.fields.remove(name)).count());
    if call.object().is_some_and(|object| object.fields.is_empty() && object.value.len() == 0) {
        call.delete();
    }
    call.reply_count(deleted)
}

pub(crate) fn hget(call: &mut Call) -> Done {
    call.reply_string(call.field()?.as_deref())
}

pub(crate) fn hexists(call: &mut Call) -> Done {
    call.reply_count(call.field()?.is_some())
}

pub(crate) fn hstrlen(call: &mut Call) -> Done {
    call.reply_count(call.field()?.map_or(0, |value| value.len()))
}

pub(crate) fn hlen(call: &mut Call) -> Done {
    show(call, |fields, out| out.count(fields.len()))
}

pub(crate) fn hmget(call: &mut Call) -> Done {
    let names = &call.args[2..];
    show(call, |fields, out| {
        out.array(names.len());
        names.iter().for_each(|name| out.optional(fields.get(name).map(Bytes::as_ref)));
    })
}

pub(crate) fn hkeys(call: &mut Call) -> Done {
    show(call, |fields, out| {
        out.array(fields.len());
        fields.keys().for_each(|name| out.bulk(name));
    })
}

pub(crate) fn hvals(call: &mut Call) -> Done {
    show(call, |fields, out| {
        out.array(fields.len());
        fields.values().for_each(|value| out.bulk(value));
    })
}

pub(crate) fn hgetall(call: &mut Call) -> Done {
    show(call, |fields, out| {
        out.map(fields.len());
        fields.iter().flat_map(|(name, value)| [name, value]).for_each(|text| out.bulk(text));
    })
}

/// A hash is small, so one reply has all of it.
pub(crate) fn hscan(call: &mut Call) -> Done {
    cursor(&call.args[2])?;
    let fields = fields(call.keys, &call.args[1])?;
    let filter = Filter::parse(if fields.is_empty() { &[] } else { &call.args[3..] }, false)?;
    *call.work += FIELD_WORK * fields.len() + STEP_WORK * filter.steps(fields.bytes());
    let found = fields.iter().filter(|(name, _)| filter.admits(name, "string"));
    let found = Vec::from_iter(found.flat_map(|(name, value)| [name, value]));
    call.out.array(2);
    call.out.bulk(b"0");
    call.out.array(found.len());
    found.into_iter().for_each(|text| call.out.bulk(text));
    Ok(())
}

pub(crate) fn hrandfield(call: &mut Call) -> Done {
    let seed = call.context.seed.wrapping_add(call.out.bytes().len() as u64);
    let draw = |text: &[u8]| xxh3_64_with_seed(text, seed) as usize;
    *call.work += call.object().map_or(0, |o| FIELD_WORK * o.fields.len() + o.fields.bytes());
    let Some(count) = call.args.get(2) else {
        return show(call, |fields, out| {
            out.optional(fields.keys().min_by_key(|name| draw(name)).map(Bytes::as_ref));
        });
    };
    let (count, with_values) = count_and_option(count, &call.args[3..])?;
    show(call, |fields, out| {
        let mut shuffled = Vec::from_iter(fields.iter());
        shuffled.sort_by_cached_key(|(name, _)| draw(name));
        let (repeats, wanted) = (count < 0 && !fields.is_empty(), count.unsigned_abs() as usize);
        let length = if repeats { wanted } else { wanted.min(fields.len()) };
        let nests = with_values && out.protocol == Protocol::Resp3;
        out.array(if with_values && !nests { 2 * length } else { length });
        for turn in 0..length {
            let index = if repeats { draw(&turn.to_le_bytes()) % fields.len() } else { turn };
            if nests {
                out.array(2);
            }
            out.bulk(shuffled[index].0);
            if with_values {
                out.bulk(shuffled[index].1);
            }
            if out.has_overflowed() {
                break;
            }
        }
    })
}

fn count_and_option(count: &[u8], rest: &[Bytes]) -> Result<(i64, bool), Refusal> {
    match (integer(count)?, rest) {
        (i64::MIN, _) => Err(Refusal::range(-i64::MAX, i64::MAX)),
        (count, []) => Ok((count, false)),
        (count, [word]) if is(word, "withvalues") => match count.abs() <= i64::MAX / 2 {
            true => Ok((count, true)),
            false => Err(Refusal::new("value is out of range")),
        },
        _ => Err(Refusal::SYNTAX),
    }
}
