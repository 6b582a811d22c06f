//! What an owner must know about the directories above its own.
//!
//! A key implies its directories, and those can lie in any bucket. So every bucket has a copy.

mod paths;
mod purges;
mod renames;

use std::collections::BTreeMap;

use atoll_core::Rejection;
use atoll_core::limits::MAX_LINK_HOPS;
use atoll_core::stored::rules::{self, Rename};
use atoll_core::stored::{self, Link, SearchKey};
use atoll_placement::{Escape, as_directory, legs_of, parent_of, resolve};
use bytes::Bytes;

use self::paths::at_and_above;
pub use self::paths::rebased;
pub use self::purges::Purges;
pub use self::renames::Renames;

/// The directories' attributes, the links to them, unfinished renames and purges, and search keys.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Rules {
    /// Rises by one with every change.
    pub generation: u64,
    /// By the path of their directory.
    pub attributes: BTreeMap<Bytes, Attributes>,
    /// Those to directories.
    pub links: BTreeMap<Bytes, Link>,
    /// Those whose records have not all moved.
    pub renames: Renames,
    /// Those whose objects have not all been deleted.
    pub purges: Purges,
    /// The attributes that can be searched.
    pub search_keys: Vec<SearchKey>,
    /// Whether the directories of a volume from before there were markers have got theirs.
    pub is_surveyed: bool,
}

/// What a directory says of all that lies below it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Attributes {
    /// Whether it refuses writes.
    pub is_read_only: bool,
    /// The default expiry. 0 is never.
    pub ttl_ms: Option<u64>,
}

/// What the rules say of a write to one key.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Inherited {
    /// The era of its record.
    pub era: u64,
    /// Whether it is refused.
    pub is_read_only: bool,
    /// Its expiry, unless it brings its own.
    pub ttl_ms: Option<u64>,
}

fn differences<'a, T: PartialEq>(
    a: &'a BTreeMap<Bytes, T>,
    b: &'a BTreeMap<Bytes, T>,
) -> impl Iterator<Item = Bytes> {
    let lacking = b.keys().filter(|path| !a.contains_key(*path));
    a.keys().filter(|path| a.get(*path) != b.get(*path)).chain(lacking).cloned()
}

/// Drops what lies at or below `to`, and puts there what lies at or below `from`.
fn rename_in<T>(map: &mut BTreeMap<Bytes, T>, from: &[u8], to: &[u8]) {
    let kept = std::mem::take(map).into_iter().filter(|(path, _)| !path.starts_with(to));
    map.extend(kept.map(|(path, value)| (rebased(&path, from, to).unwrap_or(path), value)));
}

impl Rules {
    /// The directory that makes a key or a path read-only.
    pub fn read_only_by(&self, key: &[u8]) -> Option<&Bytes> {
        at_and_above(&self.attributes, key).find(|(_, own)| own.is_read_only).map(|(path, _)| path)
    }

    /// The nearest directory with a default expiry, and that. 0 is never.
    pub fn default_ttl_by(&self, key: &[u8]) -> Option<(&Bytes, u64)> {
        at_and_above(&self.attributes, key).rev().find_map(|(path, own)| Some((path, own.ttl_ms?)))
    }

    /// What they say of a write to a key.
    pub fn inherited(&self, key: &[u8]) -> Inherited {
        Inherited {
            // No rename moves a key of the top level, so its record is spared the bytes unless a
            // purge has to tell it from older ones.
            era: if !self.purges.is_empty() || (self.generation > 0 && key.contains(&b'/')) {
                self.generation
            } else {
                0
            },
            is_read_only: self.read_only_by(key).is_some(),
            ttl_ms: self.default_ttl_by(key).map(|(_, ttl_ms)| ttl_ms).filter(|ttl_ms| *ttl_ms > 0),
        }
    }

    /// Refuses a write to a key that is read-only.
    pub fn check_writable(&self, key: &[u8]) -> Result<(), Rejection> {
        self.read_only_by(key).map_or(Ok(()), |_| Err(self.read_only(key)))
    }

    /// Whether an object can be written under this very key.
    pub fn takes_objects(&self, key: &[u8]) -> bool {
        self.read_only_by(key).is_none() && !self.is_linked(key)
    }

    /// Refuses a change to a directory and all below it.
    pub fn check_writable_below(&self, directory: &[u8]) -> Result<(), Rejection> {
        let below = self.attributes.keys().filter(|path| path.starts_with(directory));
        below.map(|path| &path[..]).chain([directory]).try_for_each(|p| self.check_writable(p))
    }

    /// The refusal of a write to a key.
    pub fn read_only(&self, key: &[u8]) -> Rejection {
        let message = match self.read_only_by(key) {
            Some(path) if path.is_empty() => "the whole store is read-only".into(),
            Some(path) => format!("the directory `{}` is read-only", path.escaped()),
            None => format!("`{}` was read-only when this was first tried", key.escaped()),
        };
        Rejection::ReadOnly(message)
    }

    /// Whether a key or a path lies at or below a link to a directory.
    pub fn is_linked(&self, key: &[u8]) -> bool {
        at_and_above(&self.links, key).next().is_some()
    }

    /// A key or a path after following the links to directories in it.
    pub fn follow(&self, asked: &Bytes) -> Result<Bytes, Rejection> {
        self.follow_counting(asked.clone(), &mut 0)
            .ok_or_else(|| Rejection::LinkLoop(asked.clone()))
    }

    /// The key or the path that a link names, if it lies in the directory `base`.
    pub fn destination(&self, base: &[u8], link: &Link) -> Result<Bytes, Rejection> {
        self.destination_counting(base, link, &mut 0)
            .ok_or_else(|| Rejection::LinkLoop(link.target.clone()))
    }

    /// Gives up after too many hops.
    fn follow_counting(&self, mut key: Bytes, hops: &mut usize) -> Option<Bytes> {
        loop {
            let Some((path, link)) = at_and_above(&self.links, &key).next() else {
                return Some(key);
            };
            *hops += 1;
            if *hops > MAX_LINK_HOPS {
                return None;
            }
            let target = as_directory(&self.destination_counting(parent_of(path), link, hops)?);
            key = [&target, &key[path.len()..]].concat().into();
        }
    }

    fn destination_counting(&self, base: &[u8], link: &Link, hops: &mut usize) -> Option<Bytes> {
        if !link.relative {
            return Some(link.target.clone());
        }
        let (mut at, (legs, last)) = (Bytes::copy_from_slice(base), legs_of(&link.target));
        for leg in legs {
            at = self.follow_counting(resolve(&at, leg).into(), hops)?;
        }
        Some(resolve(&at, last).into())
    }

    /// A path after following the links above it. It may then be a link itself.
    pub fn follow_parent(&self, path: &Bytes) -> Result<Bytes, Rejection> {
        let (parent, own) = path.split_at(parent_of(path).len());
        Ok([&self.follow(&path.slice_ref(parent))?, own].concat().into())
    }

    /// Refuses keys or paths whose renames were finished under the rules `then`, if a later rename
    /// may have reached them. One that has begun and ended since has left nothing stale.
    pub fn check_renamed_under<'a>(
        &self,
        then: &Self,
        paths: impl IntoIterator<Item = &'a Bytes>,
    ) -> Result<(), Rejection> {
        let is_reached = |path: &Bytes| self.renames.touch(path) || then.is_linked(path);
        match self.generation != then.generation && paths.into_iter().any(is_reached) {
            true => Err(Rejection::RulesChanged),
            false => Ok(()),
        }
    }

    /// Gives a directory's attributes and links their new paths, and notes that its objects are to
    /// follow. A link has none.
    pub fn rename(&mut self, from: &Bytes, to: &Bytes) {
        if !self.links.contains_key(from) {
            let (from, to, generation) = (from.clone(), to.clone(), self.generation);
            self.renames.0.push(Rename { from, to, generation });
        }
        rename_in(&mut self.attributes, from, to);
        rename_in(&mut self.links, from, to);
    }

    /// The next generation, in which no object is left below these directories.
    pub fn purged(&self, paths: Vec<Bytes>) -> Result<Self, Rejection> {
        let mut new = Self { generation: self.generation + 1, ..self.clone() };
        for path in paths {
            self.check_writable_below(&path)?;
            // A purge goes by where a record lies.
            if !path.is_empty() && self.renames.touch_below(&path) {
                return Err(Rejection::RenameUnderWay);
            }
            new.purges.0.insert(path, new.generation);
        }
        Ok(new)
    }

    /// The directories below which a key now means something else than under `old`.
    pub fn meanings_changed_since(&self, old: &Self) -> Vec<Bytes> {
        let new = self.renames.0.iter().filter(|rename| rename.generation > old.generation);
        let ends = new.flat_map(|rename| [rename.from.clone(), rename.to.clone()]);
        ends.chain(differences(&self.links, &old.links)).collect()
    }

    /// Those, and the ones that were purged. No page below them is right any more.
    pub fn contents_changed_since(&self, old: &Self) -> Vec<Bytes> {
        let purged = self.purges.since(old.generation);
        self.meanings_changed_since(old).into_iter().chain(purged).collect()
    }

    /// Those, and the ones below which a write may now end differently.
    pub fn changed_since(&self, old: &Self) -> Vec<Bytes> {
        let attributes = differences(&self.attributes, &old.attributes);
        self.contents_changed_since(old).into_iter().chain(attributes).collect()
    }

    /// Those, and the ones whose search keys differ, which only a query can tell.
    pub fn visibly_changed_since(&self, old: &Self) -> Vec<Bytes> {
        let is_shared = |key: &SearchKey| [self, old].iter().all(|r| r.search_keys.contains(key));
        let keys = self.search_keys.iter().chain(&old.search_keys).filter(|key| !is_shared(key));
        self.changed_since(old).into_iter().chain(keys.map(|key| key.directory.clone())).collect()
    }
}

impl From<&Rules> for stored::Rules {
    fn from(rules: &Rules) -> Self {
        let attributes = |(path, own): (&Bytes, &Attributes)| rules::Attributes {
            path: path.clone(),
            read_only: own.is_read_only,
            ttl_ms: own.ttl_ms,
        };
        let link = |(path, link): (&Bytes, &Link)| rules::Link {
            path: path.clone(),
            link: Some(link.clone()),
        };
        let purge = |(path, generation): (&Bytes, &u64)| rules::Flush {
            path: path.clone(),
            generation: *generation,
        };
        Self {
            generation: rules.generation,
            flushes: rules.purges.0.iter().map(purge).collect(),
            attributes: rules.attributes.iter().map(attributes).collect(),
            links: rules.links.iter().map(link).collect(),
            renames: rules.renames.0.clone(),
            search_keys: rules.search_keys.clone(),
            surveyed: rules.is_surveyed,
        }
    }
}

impl From<stored::Rules> for Rules {
    fn from(rules: stored::Rules) -> Self {
        // A copy, since its parts may keep a far larger message in memory.
        let copy = Bytes::from(prost::Message::encode_to_vec(&rules));
        let rules: stored::Rules = prost::Message::decode(copy).unwrap_or(rules);
        let attributes = |rules::Attributes { path, read_only, ttl_ms }| {
            (path, Attributes { is_read_only: read_only, ttl_ms })
        };
        Self {
            generation: rules.generation,
            attributes: rules.attributes.into_iter().map(attributes).collect(),
            links: rules.links.into_iter().map(|l| (l.path, l.link.unwrap_or_default())).collect(),
            renames: Renames(rules.renames),
            purges: Purges(rules.flushes.into_iter().map(|f| (f.path, f.generation)).collect()),
            search_keys: rules.search_keys,
            is_surveyed: rules.surveyed,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rules() -> Rules {
        let attributes = [
            ("", false, Some(1)),
            ("a/", true, Some(2)),
            ("a/b/", false, Some(0)),
            ("c/d/", true, None),
        ];
        let entry = |(path, is_read_only, ttl_ms): (&'static str, _, _)| {
            (path.into(), Attributes { is_read_only, ttl_ms })
        };
        Rules { attributes: attributes.into_iter().map(entry).collect(), ..Rules::default() }
    }

    fn link(target: &'static str) -> Link {
        Link { target: target.into(), relative: true }
    }

    #[test]
    fn links_are_followed_until_none_is_left_or_they_loop() {
        let links = [
            ("now/", "v2"),
            ("v2/old/", "../v1"),
            ("self/", "self/deeper"),
            ("deep/", "v1/sub"),
            ("back/", "deep/../x"),
            ("round/", "round/.."),
        ];
        let links = links.into_iter().map(|(path, target)| (path.into(), link(target))).collect();
        let rules = Rules { links, ..Rules::default() };
        assert_eq!(rules.follow(&"now/old/x".into()).unwrap(), "v1/x");
        assert_eq!(rules.follow_parent(&"now/old/".into()).unwrap(), "v2/old/");
        assert_eq!(rules.follow(&"nowhere/x".into()).unwrap(), "nowhere/x");
        assert_eq!(rules.follow(&"back/y".into()).unwrap(), "v1/x/y");
        assert!(rules.follow(&"round/x".into()).is_err());
        assert!(rules.follow(&"self/x".into()).is_err());
    }

    #[test]
    fn the_nearest_expiry_counts_and_any_read_only_directory_above() {
        for (key, is_read_only, ttl_ms) in [
            ("flat", false, Some(1)),
            ("ab/x", false, Some(1)),
            ("a/x", true, Some(2)),
            ("a/b/c/x", true, None),
        ] {
            assert_eq!(
                rules().inherited(key.as_bytes()),
                Inherited { era: 0, is_read_only, ttl_ms }
            );
        }
        assert!(
            rules().check_writable(b"c/").is_ok() && rules().check_writable_below(b"c/").is_err()
        );
    }

    #[test]
    fn a_rename_takes_the_attributes_along_and_changes_nothing_else() {
        let mut renamed = Rules { generation: 1, ..rules() };
        renamed.rename(&"a/".into(), &"e/f/".into());
        assert_eq!(renamed.read_only_by(b"e/f/b/x").unwrap(), "e/f/");
        assert_eq!(renamed.read_only_by(b"a/x"), None);
        assert_eq!(renamed.meanings_changed_since(&rules()), ["a/", "e/f/"]);
        assert!(renamed.changed_since(&rules()).iter().all(|path| !path.starts_with(b"c/")));
        assert_eq!(Rules::from(stored::Rules::from(&renamed)), renamed);
    }

    #[test]
    fn a_change_of_search_keys_holds_up_readers_of_its_directories_and_no_writer() {
        let searching = |directories: [&'static str; 2]| {
            let key = |directory: &'static str| SearchKey {
                directory: directory.into(),
                columns: vec![],
            };
            Rules { search_keys: directories.map(key).into(), ..rules() }
        };
        let (old, new) = (searching(["kept/", "gone/"]), searching(["kept/", "new/"]));
        assert_eq!(new.visibly_changed_since(&old), ["new/", "gone/"]);
        assert!(new.changed_since(&old).is_empty());
    }
}
