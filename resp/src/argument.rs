//! Reads one argument of a request, as a number or as a keyword.

use crate::Refusal;

/// Reads a number that is written in the one shortest way.
#[inline]
pub fn integer(text: &[u8]) -> Result<i64, Refusal> {
    let (sign, digits) = match text {
        b"0" => return Ok(0),
        [b'-', b'1'..=b'9', ..] => (-1, &text[1..]),
        [b'1'..=b'9', ..] => (1, text),
        _ => return Err(Refusal::NOT_INTEGER),
    };
    let add = |sum: i64, byte: &u8| {
        let digit = byte.is_ascii_digit().then(|| i64::from(byte - b'0'))?;
        sum.checked_mul(10)?.checked_add(sign * digit)
    };
    digits.iter().try_fold(0, add).ok_or(Refusal::NOT_INTEGER)
}

/// Whether an argument is this keyword.
pub(crate) fn is(argument: &[u8], keyword: &str) -> bool {
    argument.eq_ignore_ascii_case(keyword.as_bytes())
}
