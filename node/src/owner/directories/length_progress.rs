//! How far a bucket has been read for the [checks](super::lengths) of its latest renames.

use atoll_core::rows::{self, Kind};
use atoll_engine::Published;
use atoll_placement::{Address, Role};
use bytes::Bytes;
use parking_lot::Mutex;

use crate::commit::Observer;

/// How many renames a bucket keeps its place for.
const REMEMBERED: usize = 8;

/// How far a bucket has been read for the latest renames, oldest first.
#[derive(Default)]
pub(crate) struct Lengths(Mutex<Vec<Progress>>);

#[derive(Clone)]
pub(super) struct Progress {
    pub(super) source: Bytes,
    /// The longest that a key below the source may be before the rename.
    pub(super) max_bytes: usize,
    /// The generation of the rules when the reading began.
    pub(super) generation: u64,
    pub(super) next: Option<(Stage, Address)>,
}

#[derive(Clone, Copy)]
pub(super) enum Stage {
    Index,
    /// Entries are read first, and then objects.
    Records(Role),
}

impl Lengths {
    pub(super) fn find(&self, is_usable: impl Fn(&&Progress) -> bool) -> Option<Progress> {
        self.0.lock().iter().find(is_usable).cloned()
    }

    pub(super) fn remember(&self, new: Progress) {
        let mut all = self.0.lock();
        all.retain(|own| (&own.source, own.max_bytes) != (&new.source, new.max_bytes));
        if all.len() == REMEMBERED {
            all.remove(0);
        }
        all.push(new);
    }
}

/// A check starts again if a key or a path that would be too long gets a record.
impl Observer for Lengths {
    fn observe(&self, published: &Published) {
        let mut all = self.0.lock();
        if all.is_empty() {
            return;
        }
        for row in published.commits().flat_map(|(_, rows)| rows).filter(|row| row.value.is_some())
        {
            if [Kind::Object as u8, Kind::Entry as u8].contains(&row.key[0]) {
                let key = rows::key_in(row.key);
                all.retain(|own| key.len() <= own.max_bytes || !key.starts_with(&own.source));
            }
        }
    }
}
