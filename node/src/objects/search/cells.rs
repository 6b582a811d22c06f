//! Attributes as *cells*: byte strings that sort as their values do, and of which none starts
//! another.

use atoll_api::limits::MAX_COMPARED_BYTES;
use atoll_core::stored::Attribute;
use atoll_core::stored::search_key::Column;

use super::packed::Interval;

/// The first byte of a cell. Objects that lack a value sort last.
const PRESENT: u8 = 1;
const MISSING: u8 = 2;
/// A number's cell goes on with two bytes for its magnitude. They hold this for 0.
const ZERO: u16 = 0x8000;
/// For a positive number they hold this, plus the place of its decimal point.
const POSITIVE: u16 = 0xc000;
/// How far that place may be from the first digit.
const MAX_POINT: i64 = 9999;

/// The cells of all values.
pub(super) fn any_value() -> Interval {
    Interval::starting_with(&[PRESENT])
}

/// What the cell of every text that starts with `text` starts with.
pub(super) fn text_prefix(text: &[u8]) -> Vec<u8> {
    let mut cell = Vec::with_capacity(text.len() + 3);
    cell.push(PRESENT);
    for &byte in text {
        cell.push(byte);
        if byte == 0 {
            cell.push(u8::MAX);
        }
    }
    cell
}

pub(super) fn text(text: &[u8]) -> Vec<u8> {
    let mut cell = text_prefix(text);
    cell.extend([0, 0]);
    cell
}

/// The text in a cell.
pub(super) fn text_in(cell: &[u8]) -> Vec<u8> {
    let mut bytes = cell[1..cell.len() - 2].iter();
    Vec::from_iter(std::iter::from_fn(|| {
        bytes.next().copied().inspect(|byte| _ = (*byte == 0).then(|| bytes.next()))
    }))
}

/// Unset if the column has numbers, and this is none.
pub(super) fn of_value(column: &Column, value: &[u8]) -> Option<Vec<u8>> {
    match column.number {
        // A value of this length may have been cut, and would then be another number.
        true if value.len() >= MAX_COMPARED_BYTES => None,
        true => number(str::from_utf8(value).ok()?),
        false => Some(text(&value[..value.len().min(MAX_COMPARED_BYTES)])),
    }
}

/// The cell has every digit, so no two numbers share one: the magnitude, then a byte from 1 to 100
/// for each two digits, then a 0. A negative number has all of these inverted.
fn number(text: &str) -> Option<Vec<u8>> {
    text.parse().ok().filter(|number: &f64| number.is_finite())?;
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let unsigned = mantissa.trim_start_matches(['+', '-']);
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let digits = [whole, fraction].concat();
    let digits = digits.trim_start_matches('0');
    if digits.is_empty() {
        return Some([&[PRESENT][..], &ZERO.to_be_bytes(), &[0]].concat());
    }
    let point = digits.len() as i64 - fraction.len() as i64;
    let point = point.checked_add(exponent.parse().ok()?)?;
    let point = (-MAX_POINT..=MAX_POINT).contains(&point).then_some(point as i16)?;

    let mut cell = vec![PRESENT];
    cell.extend(POSITIVE.wrapping_add_signed(point).to_be_bytes());
    let pair = |pair: &[u8]| 1 + 10 * (pair[0] - b'0') + pair.get(1).map_or(0, |last| last - b'0');
    cell.extend(digits.trim_end_matches('0').as_bytes().chunks(2).map(pair));
    cell.push(0);
    if text.starts_with('-') {
        cell[1..].iter_mut().for_each(|byte| *byte = !*byte);
    }
    Some(cell)
}

/// The length of the number's cell that `bytes` start with, if they have all of it.
fn number_length(bytes: &[u8]) -> Option<usize> {
    let (&[_, high, low], digits) = bytes.split_first_chunk::<3>()?;
    let end = if u16::from_be_bytes([high, low]) < ZERO { u8::MAX } else { 0 };
    Some(3 + digits.iter().position(|byte| *byte == end)? + 1)
}

/// An object's cell in each column.
pub(super) fn of_object(columns: &[Column], attributes: &[Attribute]) -> Vec<Vec<u8>> {
    let cell = |column: &Column| {
        let own = attributes.iter().find(|attribute| attribute.name == column.attribute);
        own.and_then(|own| of_value(column, &own.value)).unwrap_or_else(|| vec![MISSING])
    };
    columns.iter().map(cell).collect()
}

/// Whether some bytes are a value's cell, and not only the start of some.
pub(super) fn is_whole(bytes: &[u8], is_number: bool) -> bool {
    if is_number { number_length(bytes) == Some(bytes.len()) } else { bytes.ends_with(&[0, 0]) }
}

/// Takes the cell off the start of `bytes`.
pub(super) fn take<'a>(bytes: &mut &'a [u8], is_number: bool) -> &'a [u8] {
    let length = match bytes[0] {
        MISSING => 1,
        _ if is_number => number_length(bytes).expect("a number has an end"),
        _ => bytes.windows(2).position(|pair| pair == [0, 0]).expect("a text has an end") + 2,
    };
    let cell;
    (cell, *bytes) = bytes.split_at(length);
    cell
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check_order(is_number: bool, values: &[&str]) {
        let column = Column { number: is_number, ..Column::default() };
        let cells = Vec::from_iter(values.iter().map(|v| of_value(&column, v.as_bytes()).unwrap()));
        assert!(cells.is_sorted_by(|a, b| a < b && !b.starts_with(a)), "{values:?}");
        for (cell, value) in cells.iter().zip(values) {
            assert_eq!(take(&mut &[cell, &[0, 0][..]].concat()[..], is_number), cell);
            assert!(is_number || text_in(cell) == value.as_bytes());
        }
    }

    #[test]
    fn cells_sort_as_their_values_do() {
        check_order(false, &["", "\0", "\0\0", "10", "9", "a", "a\0", "a\0b", "ab"]);
        check_order(true, &["-1e9", "-2", "-0.5", "0", "0.5", "9", "10"]);
    }

    #[test]
    fn numbers_that_differ_in_any_digit_are_told_apart() {
        let positive = "1e-400 0.09 0.1 0.10000000000000001 0.101 1 1.01 1.1 99 100 \
            9007199254740992 9007199254740993 9007199254740993.5 9223372036854775807 \
            9223372036854775808 18446744073709551614 18446744073709551615 1e308";
        let negative = positive.rsplit(' ').map(|number| format!("-{number} "));
        let all = String::from_iter(negative) + "0 " + positive;
        check_order(true, &Vec::from_iter(all.split(' ')));
    }

    #[test]
    fn a_number_is_finite_and_has_one_cell() {
        let cell =
            |text: &str| of_value(&Column { number: true, ..Column::default() }, text.as_bytes());
        assert!(["", "x", "NaN", "inf", "1 "].into_iter().all(|text| cell(text).is_none()));
        assert_eq!((cell("-0"), cell("007.0")), (cell("0"), cell("7")));
        assert_eq!(cell("+.90071992547409930E16"), cell("9007199254740993"));
        assert_eq!(cell(&"1".repeat(MAX_COMPARED_BYTES)), None);
    }
}
