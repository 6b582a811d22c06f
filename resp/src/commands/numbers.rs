//! Counters, in strings and in the fields of a hash.

use crate::call::{Call, Done, STEP_WORK};
use crate::float::Float;
use crate::{Refusal, integer};

const NOT_FLOAT: Refusal = Refusal::fixed("ERR value is not a valid float");
const NOT_FINITE: Refusal = Refusal::fixed("ERR increment would produce NaN or Infinity");
const OVERFLOW: Refusal = Refusal::fixed("ERR increment or decrement would overflow");

/// Parses a float, and counts the work of that.
fn float(call: &mut Call, text: &[u8]) -> Option<Float> {
    let number = Float::parse(text);
    *call.work += STEP_WORK * Float::steps(number, text.len());
    number
}

pub(crate) fn add(call: &mut Call, step: i64) -> Done {
    let old = call.string()?.map_or(Ok(0), |text| integer(&text))?;
    let new = old.checked_add(step).ok_or(OVERFLOW)?;
    call.set_string(new.to_string());
    call.reply_integer(new)
}

pub(crate) fn incrby(call: &mut Call) -> Done {
    add(call, integer(&call.args[2])?)
}

pub(crate) fn decrby(call: &mut Call) -> Done {
    let step = integer(&call.args[2])?.checked_neg();
    add(call, step.ok_or_else(|| Refusal::new("decrement would overflow"))?)
}

pub(crate) fn incrbyfloat(call: &mut Call) -> Done {
    let old = call.string()?;
    let old = float(call, old.as_deref().unwrap_or(b"0")).ok_or(NOT_FLOAT)?;
    let new = old.sum(float(call, &call.args[2]).ok_or(NOT_FLOAT)?).ok_or(NOT_FINITE)?;
    call.out.bulk(new.as_bytes());
    call.set_string(new);
    Ok(())
}

pub(crate) fn hincrby(call: &mut Call) -> Done {
    let step = integer(&call.args[3])?;
    let old = call.field()?.map_or(Ok(0), |text| integer(&text));
    let old = old.map_err(|_| Refusal::new("hash value is not an integer"))?;
    let new = old.checked_add(step).ok_or(OVERFLOW)?;
    call.set_fields(&[[call.args[2].clone(), new.to_string().into()]])?;
    call.reply_integer(new)
}

pub(crate) fn hincrbyfloat(call: &mut Call) -> Done {
    let step = float(call, &call.args[3]).ok_or(NOT_FLOAT)?;
    if !step.is_finite() {
        return Err(Refusal::new("value is NaN or Infinity"));
    }
    let old = call.field()?;
    let old = float(call, old.as_deref().unwrap_or(b"0"));
    let old = old.ok_or_else(|| Refusal::new("hash value is not a float"))?;
    let new = old.sum(step).ok_or(NOT_FINITE)?;
    call.set_fields(&[[call.args[2].clone(), new.clone().into()]])?;
    call.reply_string(Some(new.as_bytes()))
}
