//! Setting, reading and removing a key's expiry.

use crate::argument::is;
use crate::call::{Call, Done};
use crate::{Refusal, integer};

/// How a time is given.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Clock {
    InSeconds,
    InMilliseconds,
    AtSecond,
    AtMillisecond,
}

impl Clock {
    pub(super) fn of_option(word: &[u8]) -> Option<Self> {
        let options = [
            ("ex", Self::InSeconds),
            ("px", Self::InMilliseconds),
            ("exat", Self::AtSecond),
            ("pxat", Self::AtMillisecond),
        ];
        options.into_iter().find(|(name, _)| is(word, name)).map(|(_, clock)| clock)
    }

    /// Its zero and its unit, in milliseconds.
    fn scale(self, call: &Call) -> (i64, i64) {
        let is_relative = matches!(self, Self::InSeconds | Self::InMilliseconds);
        let unit = if matches!(self, Self::InSeconds | Self::AtSecond) { 1000 } else { 1 };
        (if is_relative { call.context.now_ms as i64 } else { 0 }, unit)
    }

    pub(super) fn unix_ms(self, time: i64, call: &Call) -> Result<i64, Refusal> {
        let (zero, unit) = self.scale(call);
        let unix_ms = time.checked_mul(unit).and_then(|time| time.checked_add(zero));
        unix_ms.ok_or_else(|| Refusal::expiry(call.command.spec.name))
    }
}

pub(crate) fn expire(call: &mut Call, clock: Clock) -> Done {
    const CONDITIONS: [&str; 4] = ["nx", "xx", "gt", "lt"];
    let words = &call.args[3..];
    if let Some(word) = words.iter().find(|word| !CONDITIONS.iter().any(|known| is(word, known))) {
        return Err(Refusal::quoting("Unsupported option ", word, ""));
    }
    let [nx, xx, gt, lt] = CONDITIONS.map(|known| words.iter().any(|word| is(word, known)));
    if (nx && (xx || gt || lt)) || (gt && lt) {
        let options = if nx { "NX and XX, GT or LT" } else { "GT and LT" };
        return Err(Refusal::new(format!("{options} options at the same time are not compatible")));
    }
    let new = clock.unix_ms(integer(&call.args[2])?, call)?;
    let goes_ahead = call.object().is_some_and(|object| match object.expires_at_ms.map(signed) {
        None => !xx && !gt,
        Some(old) => !nx && (!gt || new > old) && (!lt || new < old),
    });
    if goes_ahead {
        call.expire_at(new);
    }
    call.reply_count(goes_ahead)
}

pub(crate) fn tell(call: &mut Call, clock: Clock) -> Done {
    let (zero, unit) = clock.scale(call);
    let rounded = |time| (signed(time) - zero).max(0).saturating_add(unit / 2) / unit;
    call.reply_integer(call.object().map_or(-2, |object| object.expires_at_ms.map_or(-1, rounded)))
}

pub(crate) fn persist(call: &mut Call) -> Done {
    let has_expiry = call.object().is_some_and(|object| object.expires_at_ms.is_some());
    if has_expiry {
        call.change(|object| object.expires_at_ms = None);
    }
    call.reply_count(has_expiry)
}

fn signed(time_ms: u64) -> i64 {
    time_ms.try_into().unwrap_or(i64::MAX)
}
