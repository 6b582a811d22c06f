//! The commands for a key of any type.

use bytes::Bytes;

use crate::argument::is;
use crate::call::{Call, Done, FIELD_WORK};
use crate::{Object, Refusal, Value};

pub(crate) fn del(call: &mut Call) -> Done {
    let mut deleted = 0usize;
    for key in &call.args[1..] {
        if call.keys.get(key).is_some() {
            call.keys.set(key, None);
            deleted += 1;
        }
    }
    call.reply_count(deleted)
}

pub(crate) fn exists(call: &mut Call) -> Done {
    call.reply_count(call.args[1..].iter().filter_map(|key| call.keys.get(key)).count())
}

pub(crate) fn type_of(call: &mut Call) -> Done {
    call.out.status(call.object().map_or("none", Object::type_name));
    Ok(())
}

/// Copies the first key to the second. Returns whether it did.
fn duplicate(call: &mut Call, replaces: bool) -> bool {
    let (from, to) = (&call.args[1], &call.args[2]);
    let is_allowed = from != to && (replaces || call.keys.get(to).is_none());
    let Some(object) = call.object().filter(|_| is_allowed).cloned() else { return false };
    *call.work += FIELD_WORK * object.fields.len();
    // A stored value belongs to one key.
    let value = Value::Bytes(call.bytes_of(from, object.value));
    call.keys.set(to, Some(Object { value, ..object }));
    true
}

fn shift(call: &mut Call, replaces: bool) -> Result<bool, Refusal> {
    call.object().ok_or_else(|| Refusal::new("no such key"))?;
    let has_moved = duplicate(call, replaces);
    if has_moved {
        call.delete();
    }
    Ok(has_moved)
}

pub(crate) fn rename(call: &mut Call) -> Done {
    shift(call, true)?;
    call.reply_ok()
}

pub(crate) fn renamenx(call: &mut Call) -> Done {
    let has_moved = shift(call, false)?;
    call.reply_count(has_moved)
}

pub(crate) fn copy(call: &mut Call) -> Done {
    let (mut replaces, mut words) =
        (false, call.args.iter().map(Bytes::as_ref).enumerate().skip(3));
    while let Some((_, word)) = words.next() {
        if is(word, "replace") {
            replaces = true;
        } else {
            let (index, _) = words.next().filter(|_| is(word, "db")).ok_or(Refusal::SYNTAX)?;
            call.command.check_database(index)?;
        }
    }
    if call.args[1] == call.args[2] {
        return Err(Refusal::new("source and destination objects are the same"));
    }
    let has_copied = duplicate(call, replaces);
    call.reply_count(has_copied)
}
