//! What unfinished renames mean for a name.
//!
//! A record has the *era* in which it was written. It is *stale* while it lies below the source of
//! a later rename, and its real name is then what those renames make of it. A source may have got
//! new objects meanwhile, so only the era tells the two apart.

use atoll_core::stored::rules::Rename;
use bytes::Bytes;

use super::paths::rebased;

/// The renames whose records have not all moved, oldest first.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Renames(pub Vec<Rename>);

impl Renames {
    /// How many there are.
    pub fn count(&self) -> usize {
        self.0.len()
    }

    fn ends(&self) -> impl Iterator<Item = &Bytes> {
        self.0.iter().flat_map(|rename| [&rename.from, &rename.to])
    }

    /// Whether a record may have yet to leave a name, or to arrive there.
    pub fn touch(&self, path: &[u8]) -> bool {
        self.ends().any(|end| path.starts_with(end))
    }

    /// The same for any name at or below a directory.
    pub fn touch_below(&self, directory: &[u8]) -> bool {
        self.touch(directory) || self.ends().any(|end| end.starts_with(directory))
    }

    /// Whether a record of an era has yet to leave the place where it lies.
    pub fn is_stale(&self, path: &[u8], era: u64) -> bool {
        self.0.iter().any(|rename| rename.generation > era && path.starts_with(&rename.from))
    }

    /// The real name of a record.
    pub fn name_of(&self, path: &Bytes, era: u64) -> Bytes {
        let later = self.0.iter().filter(|rename| rename.generation > era);
        later.fold(path.clone(), |path, Rename { from, to, .. }| {
            rebased(&path, from, to).unwrap_or(path)
        })
    }

    /// Every other directory that the records which lie in one could belong in.
    pub fn successors_of(&self, path: &Bytes) -> impl Iterator<Item = Bytes> {
        let moving = self.0.iter().filter(move |rename| path.starts_with(&rename.from));
        moving.map(move |rename| self.name_of(path, rename.generation - 1))
    }

    /// Every place where the record with a real name could lie, that name first.
    pub fn places_of(&self, path: &Bytes) -> Vec<Bytes> {
        let (mut places, mut name) = (vec![path.clone()], path.clone());
        for Rename { from, to, .. } in self.0.iter().rev() {
            if let Some(earlier) = rebased(&name, to, from) {
                name = earlier;
                places.extend((!places.contains(&name)).then(|| name.clone()));
            } else if name.starts_with(from) {
                break;
            }
        }
        places
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use rand::prelude::*;

    use super::*;

    const DIRECTORIES: [&str; 6] = ["a/", "b/", "c/", "a/a/", "a/b/", "b/a/"];

    /// Renames at once in a model, and leaves the records where they were written.
    #[test]
    fn each_record_is_found_under_the_name_that_renaming_at_once_would_give_it() {
        for seed in 0..500 {
            let mut rng = StdRng::seed_from_u64(seed);
            let (mut renames, mut records) = (Renames::default(), Vec::new());
            let mut model = BTreeMap::<Bytes, usize>::new();
            for generation in 1..12 {
                let [from, to, own] = [(); 3].map(|()| *DIRECTORIES.choose(&mut rng).unwrap());
                let key = Bytes::from(format!("{own}x"));
                model.entry(key.clone()).or_insert_with(|| {
                    records.push((key, generation - 1));
                    records.len() - 1
                });
                let is_free = model.keys().all(|key| !key.starts_with(to.as_bytes()));
                if is_free && !to.starts_with(from) && !from.starts_with(to) {
                    let moved =
                        |key: Bytes| rebased(&key, from.as_ref(), to.as_ref()).unwrap_or(key);
                    model = model.into_iter().map(|(key, id)| (moved(key), id)).collect();
                    renames.0.push(Rename { from: from.into(), to: to.into(), generation });
                }
            }
            for (name, id) in model {
                let (place, era) = &records[id];
                assert_eq!(renames.name_of(place, *era), name, "seed {seed}");
                assert!(renames.places_of(&name).contains(place), "seed {seed}");
                assert!(renames.is_stale(place, *era) || *place == name, "seed {seed}");
                assert!(renames.touch(&name) || *place == name, "seed {seed}");
            }
        }
    }
}
