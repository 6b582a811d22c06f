//! Attributes as *cells*: byte strings that sort as their values do, and of which none starts
//! another.

use atoll_api::internal::search_key::Column;
use atoll_api::limits::MAX_COMPARED_BYTES;
use atoll_api::v1::Attribute;

use super::packed::Interval;

/// The first byte of a cell. Objects that lack a value sort last.
const PRESENT: u8 = 1;
const MISSING: u8 = 2;
const NUMBER_BYTES: usize = 8;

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
    let value = &value[..value.len().min(MAX_COMPARED_BYTES)];
    if !column.number {
        return Some(text(value));
    }
    let number = str::from_utf8(value).ok()?.parse().ok().filter(|n: &f64| n.is_finite())?;
    // The sum makes -0 into 0.
    let bits = (number + 0.0).to_bits();
    let ordered = if number < 0.0 { !bits } else { bits | 1 << 63 };
    Some([&[PRESENT][..], &ordered.to_be_bytes()].concat())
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
    if is_number { bytes.len() == 1 + NUMBER_BYTES } else { bytes.ends_with(&[0, 0]) }
}

/// Takes the cell off the start of `bytes`.
pub(super) fn take<'a>(bytes: &mut &'a [u8], is_number: bool) -> &'a [u8] {
    let length = match bytes[0] {
        MISSING => 1,
        _ if is_number => 1 + NUMBER_BYTES,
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
    fn a_number_is_finite_and_has_one_cell() {
        let cell =
            |text: &str| of_value(&Column { number: true, ..Column::default() }, text.as_bytes());
        assert!(["", "x", "NaN", "inf", "1 "].into_iter().all(|text| cell(text).is_none()));
        assert_eq!((cell("-0"), cell("007.0")), (cell("0"), cell("7")));
    }
}
