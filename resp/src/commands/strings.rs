//! Reading strings, and changing a part of one.

use bytes::{Bytes, BytesMut};

use crate::call::{Call, Done};
use crate::{Refusal, integer};

pub(crate) fn get(call: &mut Call) -> Done {
    let value = call.string()?;
    call.reply_string(value.as_deref())
}

pub(crate) fn getdel(call: &mut Call) -> Done {
    get(call)?;
    if call.object().is_some() {
        call.delete();
    }
    Ok(())
}

pub(crate) fn mget(call: &mut Call) -> Done {
    call.out.array(call.args.len() - 1);
    for key in &call.args[1..] {
        let value = call.string_at(key).unwrap_or_default();
        call.out.optional(value.as_deref());
    }
    Ok(())
}

pub(crate) fn strlen(call: &mut Call) -> Done {
    call.reply_count(call.value_at(&call.args[1])?.map_or(0, |value| value.len()))
}

pub(crate) fn getrange(call: &mut Call) -> Done {
    let (first, last) = (integer(&call.args[2])?, integer(&call.args[3])?);
    let value = call.string()?.unwrap_or_default();
    let place = |index: i64| if index < 0 { (index + value.len() as i64).max(0) } else { index };
    let range = place(first) as usize..value.len().min(place(last) as usize + 1);
    let is_backwards = first < 0 && first > last;
    call.reply_string(Some(value.get(range).filter(|_| !is_backwards).unwrap_or_default()))
}

fn overwrite(call: &mut Call, old: Bytes, offset: usize, part: &[u8]) -> Done {
    let end = offset.saturating_add(part.len());
    if end > call.context.max_string_bytes {
        return Err(Refusal::new("string exceeds maximum allowed size (proto-max-bulk-len)"));
    }
    // Once the object has let go of the bytes, they may be changed in place.
    call.set_string(Bytes::new());
    *call.work += end.max(old.len()) - if old.is_unique() { old.len() } else { 0 };
    let mut new = BytesMut::from(old);
    new.resize(end.max(new.len()), 0);
    new[offset..end].copy_from_slice(part);
    call.out.count(new.len());
    call.set_string(new);
    Ok(())
}

pub(crate) fn append(call: &mut Call) -> Done {
    let old = call.string()?.unwrap_or_default();
    let end = old.len();
    overwrite(call, old, end, &call.args[2])
}

pub(crate) fn setrange(call: &mut Call) -> Done {
    let offset = usize::try_from(integer(&call.args[2])?);
    let offset = offset.map_err(|_| Refusal::new("offset is out of range"))?;
    if call.args[3].is_empty() {
        return strlen(call);
    }
    let old = call.string()?.unwrap_or_default();
    overwrite(call, old, offset, &call.args[3])
}
