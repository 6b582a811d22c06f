//! Pages: the unit of caching and of transfer.

use atoll_core::blobs::Chunk;
use atoll_placement::{Address, AddressRange};
use bytes::{Buf, BufMut, Bytes};

/// A page of objects is filled to about this size.
pub const PAGE_BYTES: usize = 8 << 10;
/// Writes may grow it to this size. Then it is dropped, and its objects are paged anew.
pub const MAX_PAGE_BYTES: usize = 2 * PAGE_BYTES;
/// About the least that an object takes, which bounds how many a load reads.
pub const SMALLEST_ROW_BYTES: usize = 32;
/// A page with more holes than this is worth less than its upkeep.
const MAX_HOLES: usize = 32;
/// The lengths of an object's key and record.
const ENTRY_HEADER_BYTES: usize = 6;

/// An object's record or a chunk's bytes. `None` says that there is no such item.
pub type Content = Option<Bytes>;

/// What can be read from the cache: an object's record, or one chunk of its value.
/// A page is named by the item that it starts at.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Item {
    /// First, so that no chunk sorts between the objects of a page.
    pub chunk: Option<Chunk>,
    /// The address of the object, also if the item is one of its chunks.
    pub address: Address,
}

impl Item {
    /// The record of the object at an address.
    #[inline]
    pub fn object(address: Address) -> Self {
        Self { chunk: None, address }
    }

    /// Whether it is an object that is alone in its directory, and so in its page.
    #[inline]
    pub fn is_flat(&self) -> bool {
        self.chunk.is_none() && self.address.is_flat()
    }
}

/// How far a page reaches. Within its extent it also knows which keys are absent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Extent {
    /// A chunk, or a flat key.
    One,
    /// Up to, but without, this key of the same directory.
    Until(Bytes),
    /// All later keys of the same directory.
    RestOfDirectory,
}

impl Extent {
    /// The extent of a page that starts at `id` and may not reach `next`.
    pub fn before(id: &Item, next: Option<&Address>) -> Self {
        match next {
            _ if id.chunk.is_some() || id.address.is_flat() => Self::One,
            Some(next) if next.hash == id.address.hash => Self::Until(next.key.clone()),
            _ => Self::RestOfDirectory,
        }
    }

    /// Whether a page that starts at `id` and has this extent reaches an item.
    pub fn covers(&self, id: &Item, item: &Item) -> bool {
        let follows = item.chunk.is_none() && item.address.hash == id.address.hash && id <= item;
        match self {
            Self::One => id == item,
            Self::Until(end) => follows && item.address.key < end,
            Self::RestOfDirectory => follows,
        }
    }

    /// The addresses that it covers, unless it covers one item only.
    pub fn range(&self, id: &Item) -> Option<AddressRange> {
        let end = match self {
            Self::One => return None,
            Self::Until(key) => Some(Address { hash: id.address.hash, key: key.clone() }),
            Self::RestOfDirectory => None,
        };
        Some(id.address.rest_of_directory().until(end))
    }
}

/// A copy of some neighbouring objects, of one flat key, or of one chunk.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Page {
    /// The item that it starts at.
    pub id: Item,
    /// How far it reaches.
    pub extent: Extent,
    /// A chunk's bytes, or the keys and records of objects, in one allocation.
    pub data: Bytes,
    /// Keys that have been written since, and of which the page knows nothing.
    pub holes: Vec<Bytes>,
}

impl Page {
    /// The page of one chunk.
    pub fn of_chunk(id: Item, data: Bytes) -> Self {
        Self { id, extent: Extent::One, data, holes: Vec::new() }
    }

    /// A page of these keys and records, which knows all other keys in its extent to be absent.
    pub fn of_objects<T: AsRef<[u8]>>(id: Item, extent: Extent, objects: &[(T, T)]) -> Self {
        Self { id, extent, data: pack(objects), holes: Vec::new() }
    }

    /// Whether an item lies within its extent.
    pub fn covers(&self, item: &Item) -> bool {
        self.extent.covers(&self.id, item)
    }

    /// What the page knows of an item, if anything.
    pub fn get(&self, item: &Item) -> Option<Content> {
        if !self.covers(item) || self.holes.contains(&item.address.key) {
            return None;
        }
        if item.chunk.is_some() {
            return Some(Some(self.data.clone()));
        }
        let found = self.objects().find(|(key, _)| *key == item.address.key);
        Some(found.map(|(_, record)| self.data.slice_ref(record)))
    }

    /// The keys and records of the objects that it knows.
    pub fn known(&self) -> impl Iterator<Item = (Bytes, Bytes)> {
        let known = self.objects().filter(|(key, _)| self.holes.iter().all(|hole| hole != key));
        known.map(|(key, record)| (self.data.slice_ref(key), self.data.slice_ref(record)))
    }

    /// Leaves a hole for a key that is being written.
    pub fn forget(&mut self, key: &Bytes) {
        let address = Address { hash: self.id.address.hash, key: key.clone() };
        if self.covers(&Item::object(address)) && !self.holes.contains(key) {
            self.holes.push(key.clone());
        }
    }

    /// Puts a key's new content into its hole. Returns false if that would overfill the page.
    pub fn fill(&mut self, key: &Bytes, content: Content) -> bool {
        let Some(hole) = self.holes.iter().position(|hole| hole == key) else { return true };
        let others = self.objects().filter(|(other, _)| other != key);
        let objects: Vec<_> =
            others.chain(content.as_deref().map(|record| (&key[..], record))).collect();
        let data = pack(&objects);
        let fits = data.len() <= MAX_PAGE_BYTES || objects.len() == 1;
        if fits {
            self.data = data;
            self.holes.swap_remove(hole);
        }
        fits
    }

    pub(crate) fn has_too_many_holes(&self) -> bool {
        self.holes.len() > MAX_HOLES
    }

    /// Whether it can answer enough to be worth keeping.
    pub fn is_useful(&self) -> bool {
        !self.has_too_many_holes() && (self.extent != Extent::One || self.holes.is_empty())
    }

    /// The bytes that it keeps on the heap.
    pub(crate) fn heap_bytes(&self) -> usize {
        let holes: usize = self.holes.iter().map(|key| key.len() + 2 * size_of::<Bytes>()).sum();
        let end = if let Extent::Until(key) = &self.extent { key.len() } else { 0 };
        self.data.len() + self.id.address.key.len() + end + holes
    }

    /// Whether `data` parses to its end.
    pub fn is_well_formed(&self) -> bool {
        self.id.chunk.is_some() || self.objects().map(entry_bytes).sum::<usize>() == self.data.len()
    }

    fn objects(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        let mut rest = &self.data[..];
        std::iter::from_fn(move || {
            let (key_bytes, record_bytes) = (rest.try_get_u16().ok()?, rest.try_get_u32().ok()?);
            Some((rest.split_off(..key_bytes.into())?, rest.split_off(..record_bytes as usize)?))
        })
    }
}

fn entry_bytes((key, record): (&[u8], &[u8])) -> usize {
    ENTRY_HEADER_BYTES + key.len() + record.len()
}

fn pack<T: AsRef<[u8]>>(objects: &[(T, T)]) -> Bytes {
    let objects = objects.iter().map(|(key, record)| (key.as_ref(), record.as_ref()));
    let mut data = Vec::with_capacity(objects.clone().map(entry_bytes).sum());
    for (key, record) in objects {
        data.put_u16(key.len() as u16);
        data.put_u32(record.len() as u32);
        data.put_slice(key);
        data.put_slice(record);
    }
    data.into()
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    pub(crate) fn item(key: &str) -> Item {
        Item::object(Address::of(key.as_bytes()).unwrap())
    }

    /// A page from `d/b` until `d/x`, with the objects `d/b` and `d/c`.
    pub(crate) fn page() -> Page {
        let objects = [("d/b", "B"), ("d/c", "C")];
        Page::of_objects(item("d/b"), Extent::Until("d/x".into()), &objects)
    }

    #[test]
    fn a_page_knows_what_is_there_and_what_is_absent_within_its_extent() {
        assert_eq!(page().get(&item("d/c")), Some(Some("C".into())));
        assert_eq!(page().get(&item("d/m")), Some(None));
        for beyond in ["d/a", "d/x", "d/c/deeper", "e/c"] {
            assert_eq!(page().get(&item(beyond)), None, "{beyond}");
        }
    }

    #[test]
    fn a_hole_hides_one_key_until_it_is_filled() {
        let mut page = page();
        page.forget(&"d/b".into());
        assert_eq!(page.get(&item("d/b")), None);
        assert_eq!(page.get(&item("d/c")), Some(Some("C".into())));

        assert!(!page.fill(&"d/b".into(), Some(vec![0; MAX_PAGE_BYTES].into())));
        assert_eq!(page.get(&item("d/b")), None);
        assert!(page.fill(&"d/b".into(), None));
        assert_eq!(page.get(&item("d/b")), Some(None));
    }
}
