//! Conversions between the types of other crates and their messages.
//!
//! The traits here stand in for `From` and `TryFrom`, which only those crates could implement.

use atoll_core::Malformed;
use bytes::Bytes;

pub(crate) trait IntoWire {
    type Message;

    fn into_wire(self) -> Self::Message;
}

pub(crate) trait FromWire<M>: Sized {
    fn from_wire(message: M) -> Result<Self, Malformed>;
}

pub(crate) fn all_into_wire<T: IntoWire>(items: Vec<T>) -> Vec<T::Message> {
    items.into_iter().map(T::into_wire).collect()
}

pub(crate) fn all_from_wire<W, T: FromWire<W>>(items: Vec<W>) -> Result<Vec<T>, Malformed> {
    items.into_iter().map(T::from_wire).collect()
}

pub(crate) fn required<W, T: FromWire<W>>(field: Option<W>) -> Result<T, Malformed> {
    optional(field)?.ok_or(Malformed("message: a field is missing"))
}

pub(crate) fn optional<W, T: FromWire<W>>(field: Option<W>) -> Result<Option<T>, Malformed> {
    field.map(T::from_wire).transpose()
}

pub(crate) fn convert_all<T, W: From<T>>(items: Vec<T>) -> Vec<W> {
    items.into_iter().map(W::from).collect()
}

pub(super) fn copied(bytes: &Bytes) -> Bytes {
    Bytes::copy_from_slice(bytes)
}
