//! A sorted set of byte strings that takes little more memory than their differences do.
//!
//! They lie in leaves of about a kilobyte. Each is stored as the length of what it shares with the
//! one before, the length of the rest, and that rest.

use std::collections::BTreeMap;
use std::ops::{Bound, ControlFlow};

use prost::encoding::{decode_varint, encode_varint};

const LEAF_BYTES: usize = 1024;
/// What a leaf costs beside its content and its first string.
const LEAF_OVERHEAD_BYTES: usize = 96;

/// The strings from `start` on, and before `end` if there is one.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Interval {
    pub(super) start: Vec<u8>,
    pub(super) end: Option<Vec<u8>>,
}

impl Interval {
    pub(super) fn starting_with(prefix: &[u8]) -> Self {
        let last = prefix.iter().rposition(|byte| *byte < u8::MAX);
        let end = last.map(|last| [&prefix[..last], &[prefix[last] + 1]].concat());
        Self { start: prefix.into(), end }
    }

    pub(super) fn contains(&self, string: &[u8]) -> bool {
        *string >= *self.start && self.end.as_deref().is_none_or(|end| string < end)
    }

    pub(super) fn narrow_to(&mut self, other: &Self) {
        self.start = self.start.clone().max(other.start.clone());
        self.end = self.end.iter().chain(&other.end).min().cloned();
    }
}

#[derive(Default)]
struct Leaf {
    data: Box<[u8]>,
    count: u32,
}

/// Goes through a leaf's strings.
struct Cursor<'a> {
    rest: &'a [u8],
    string: Vec<u8>,
}

impl Cursor<'_> {
    fn advance(&mut self) -> Option<&[u8]> {
        let shared = decode_varint(&mut self.rest).ok()? as usize;
        let length = decode_varint(&mut self.rest).ok()? as usize;
        self.string.truncate(shared);
        self.string.extend_from_slice(self.rest.split_off(..length)?);
        Some(&self.string)
    }
}

fn append(data: &mut Vec<u8>, before: &[u8], string: &[u8]) {
    let shared = before.iter().zip(string).take_while(|(a, b)| a == b).count();
    encode_varint(shared as u64, data);
    encode_varint((string.len() - shared) as u64, data);
    data.extend_from_slice(&string[shared..]);
}

impl Leaf {
    fn of(strings: &[Vec<u8>]) -> Self {
        let (mut data, mut before) = (Vec::new(), &[][..]);
        for string in strings {
            append(&mut data, std::mem::replace(&mut before, string), string);
        }
        Self { data: data.into(), count: strings.len() as u32 }
    }

    fn cursor(&self) -> Cursor<'_> {
        Cursor { rest: &self.data, string: Vec::with_capacity(64) }
    }

    fn strings(&self) -> Vec<Vec<u8>> {
        let mut cursor = self.cursor();
        Vec::from_iter(std::iter::from_fn(|| cursor.advance().map(Vec::from)))
    }

    /// Makes a string present or absent.
    fn set(&mut self, string: &[u8], is_wanted: bool) {
        let (mut cursor, mut before, mut head) = (self.cursor(), Vec::with_capacity(64), 0);
        let mut next = cursor.advance().map(|next| next.cmp(string));
        while next.is_some_and(|order| order.is_lt()) {
            head = self.data.len() - cursor.rest.len();
            before.clone_from(&cursor.string);
            next = cursor.advance().map(|next| next.cmp(string));
        }
        if next.is_some_and(|order| order.is_eq()) == is_wanted {
            return;
        }
        let mut data = Vec::with_capacity(self.data.len() + string.len() + 8);
        data.extend_from_slice(&self.data[..head]);
        let (before, has_next) = if is_wanted {
            append(&mut data, &before, string);
            (string, next.is_some())
        } else {
            (&before[..], cursor.advance().is_some())
        };
        if has_next {
            append(&mut data, before, &cursor.string);
            data.extend_from_slice(cursor.rest);
        }
        self.count = if is_wanted { self.count + 1 } else { self.count - 1 };
        self.data = data[..].into();
    }
}

/// Each leaf lies under a string that is no higher than its first. The first leaf's is empty.
pub(super) struct PackedSet {
    leaves: BTreeMap<Box<[u8]>, Leaf>,
    bytes: usize,
    len: usize,
}

impl Default for PackedSet {
    fn default() -> Self {
        Self { leaves: [Default::default()].into(), bytes: 0, len: 0 }
    }
}

fn up_to(string: &[u8]) -> (Bound<&[u8]>, Bound<&[u8]>) {
    (Bound::Unbounded, Bound::Included(string))
}

impl PackedSet {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    /// Makes a string present or absent.
    pub(super) fn set(&mut self, string: &[u8], is_wanted: bool) {
        let found = self.leaves.range_mut::<[u8], _>(up_to(string)).next_back();
        let (first, leaf) = found.expect("the first leaf is under the lowest string");
        let (old_bytes, old_count) = (leaf.data.len(), leaf.count as usize);
        leaf.set(string, is_wanted);
        self.len = self.len + leaf.count as usize - old_count;
        let upper = (leaf.data.len() > LEAF_BYTES && leaf.count > 1).then(|| {
            let strings = leaf.strings();
            let (lower, upper) = strings.split_at(strings.len() / 2);
            *leaf = Leaf::of(lower);
            (Box::<[u8]>::from(&upper[0][..]), Leaf::of(upper))
        });
        self.bytes = self.bytes + leaf.data.len() - old_bytes;
        if let Some((first, leaf)) = upper {
            self.bytes += LEAF_OVERHEAD_BYTES + first.len() + leaf.data.len();
            self.leaves.insert(first, leaf);
        } else if leaf.count == 0 && !first.is_empty() {
            let first = first.clone();
            self.bytes -= LEAF_OVERHEAD_BYTES + first.len();
            self.leaves.remove(&first);
        }
    }

    fn leaves_of(&self, interval: &Interval) -> impl DoubleEndedIterator<Item = &Leaf> {
        let found = self.leaves.range::<[u8], _>(up_to(&interval.start)).next_back();
        let first = found.map_or(&[][..], |(first, _)| first);
        let end =
            interval.end.as_deref().map_or(Bound::Unbounded, |end| Bound::Excluded(end.max(first)));
        self.leaves.range::<[u8], _>((Bound::Included(first), end)).map(|(_, leaf)| leaf)
    }

    /// At least how many strings an interval has, and at most two leaves' more. Unset if that is
    /// over `cap`.
    pub(super) fn estimate(&self, interval: &Interval, cap: usize) -> Option<usize> {
        let add = |sum, leaf: &Leaf| Some(sum + leaf.count as usize).filter(|sum| *sum <= cap);
        self.leaves_of(interval).try_fold(0, add)
    }

    /// Shows `visit` the strings of an interval, until it breaks.
    pub(super) fn walk<T>(
        &self,
        interval: &Interval,
        is_descending: bool,
        mut visit: impl FnMut(&[u8]) -> ControlFlow<T>,
    ) -> Option<T> {
        let mut leaves = self.leaves_of(interval);
        let ending = if is_descending {
            let strings = leaves.rev().flat_map(|leaf| leaf.strings().into_iter().rev());
            strings.filter(|string| interval.contains(string)).try_for_each(|string| visit(&string))
        } else {
            leaves.try_for_each(|leaf| {
                let mut cursor = leaf.cursor();
                while let Some(string) = cursor.advance() {
                    if interval.contains(string) {
                        visit(string)?;
                    }
                }
                ControlFlow::Continue(())
            })
        };
        ending.break_value()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::prelude::*;

    use super::*;

    #[test]
    fn it_holds_what_a_plain_set_does_and_frees_all_that_it_took() {
        let mut rng = StdRng::seed_from_u64(1);
        let string = |rng: &mut StdRng| {
            let length = *[0, 2, 5, 9, 9, 700].choose(rng).unwrap();
            Vec::from_iter((0..length).map(|_| *[0, 1, 255].choose(rng).unwrap()))
        };
        let (mut packed, mut plain) = (PackedSet::default(), BTreeSet::new());
        for step in 0..6000 {
            let (one, is_wanted) = (string(&mut rng), rng.random_bool(0.7));
            packed.set(&one, is_wanted);
            _ = if is_wanted { plain.insert(one) } else { plain.remove(&one) };
            if step % 50 == 0 {
                let interval = Interval { start: string(&mut rng), end: Some(string(&mut rng)) };
                let expected =
                    Vec::from_iter(plain.iter().filter(|s| interval.contains(s)).cloned());
                let (mut found, is_descending) = (Vec::new(), rng.random());
                packed.walk::<()>(&interval, is_descending, |one| {
                    found.insert(if is_descending { 0 } else { found.len() }, one.to_vec());
                    ControlFlow::Continue(())
                });
                assert_eq!((&found, packed.len()), (&expected, plain.len()));
                assert!(packed.estimate(&interval, usize::MAX) >= Some(expected.len()));
            }
        }
        plain.iter().for_each(|one| packed.set(one, false));
        assert_eq!((packed.len(), packed.bytes()), (0, 0));
    }
}
