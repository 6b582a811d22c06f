//! A tree in which every change takes effect at once.
//!
//! An implied directory may linger when it is empty, and may be missing from its parent for a time.
//! So a reply that rests on one may go either way. All else has one right answer.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use porcupine_rs::Model;

#[derive(Clone, Debug)]
pub(super) enum Request {
    Put(String, u64),
    Get(String),
    Delete(String),
    /// The objects directly in a directory.
    List(String),
    ListAll,
    /// Says that no client names a directory again. Its reply is what the last listing finds there.
    /// The search thus learns of a wrong order at once, and not after trying all that follows it.
    Retire(String),
    /// The first step of a write, which implies the directories above a name. Others may see those
    /// before the write itself takes effect.
    Imply(String),
    Make(String),
    Remove(String),
    SetReadOnly(String, bool),
    IsReadOnly(String),
    RenameDirectory(String, String),
    RenameObject(String, String),
}

impl Request {
    /// The name whose directories the request implies.
    pub(super) fn implies(&self) -> Option<&String> {
        match self {
            Self::Imply(name)
            | Self::Put(name, _)
            | Self::RenameDirectory(_, name)
            | Self::RenameObject(_, name) => Some(name),
            _ => None,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Reply {
    Done,
    Object(Option<u64>),
    Flag(bool),
    Objects(BTreeMap<String, u64>),
    ReadOnly,
    NotFound,
    Exists,
    NotEmpty,
}

/// How many more states the search of one history may keep. To prove that no order fits can take
/// more than any machine's memory.
#[derive(Clone, Debug)]
pub(super) struct Allowance(Arc<AtomicUsize>);

impl Allowance {
    pub(super) fn new() -> Self {
        Self(Arc::new(AtomicUsize::new(200_000)))
    }

    pub(super) fn is_spent(&self) -> bool {
        self.0.load(Relaxed) == 0
    }

    fn take(&self) -> bool {
        self.0.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_ok()
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Tree {
    objects: BTreeMap<String, u64>,
    made: BTreeSet<String>,
    read_only: BTreeSet<String>,
    /// Those that may exist. Every other directory does not.
    implied: BTreeSet<String>,
}

fn directory_of(name: &str) -> &str {
    &name[..name.trim_end_matches('/').rfind('/').map_or(0, |slash| slash + 1)]
}

pub(super) fn take_below(objects: &mut BTreeMap<String, u64>, path: &str) -> BTreeMap<String, u64> {
    objects.extract_if(.., |key, _| key.starts_with(path)).collect()
}

impl Tree {
    fn is_read_only(&self, name: &str) -> bool {
        self.read_only.iter().any(|path| name.starts_with(path))
    }

    fn lasting(&self) -> impl Iterator<Item = &String> {
        self.objects.keys().chain(&self.made).chain(&self.read_only)
    }

    fn has_content(&self, path: &str) -> bool {
        self.lasting().any(|name| directory_of(name) == path && !self.read_only.contains(name))
    }

    fn must_exist(&self, path: &str) -> bool {
        path.is_empty()
            || self.made.contains(path)
            || self.read_only.contains(path)
            || self.has_content(path)
    }

    fn may_have_content(&self, path: &str) -> bool {
        self.lasting().chain(&self.implied).any(|name| name != path && name.starts_with(path))
    }

    fn may_exist(&self, path: &str) -> bool {
        self.must_exist(path) || self.implied.contains(path) || self.may_have_content(path)
    }

    /// A request that is tried again may imply its directory again, at any time. So this stays.
    fn imply(&mut self, name: &str) {
        let above =
            std::iter::successors(Some(directory_of(name)), |path| Some(directory_of(path)));
        self.implied.extend(above.take_while(|path| !path.is_empty()).map(Into::into));
    }

    fn rename(&mut self, from: &str, to: &str) {
        let moved = |name: &String| {
            name.strip_prefix(from).map_or(name.clone(), |own| format!("{to}{own}"))
        };
        self.objects = self.objects.iter().map(|(key, id)| (moved(key), *id)).collect();
        for set in [&mut self.made, &mut self.read_only] {
            *set = set.iter().filter(|path| *path != to).map(moved).collect();
        }
        self.implied.extend(Vec::from_iter(self.implied.iter().map(moved)));
        self.implied.insert(to.into());
    }

    /// Returns whether the reply is a right one.
    fn apply(&mut self, request: &Request, reply: &Reply) -> bool {
        use Reply::*;
        use Request::*;
        if let Some(name) = request.implies() {
            self.imply(name);
        }
        match (request, reply) {
            (Put(name, _) | Delete(name) | Make(name) | Remove(name), ReadOnly) => {
                self.is_read_only(name)
            }
            (SetReadOnly(path, false), ReadOnly) => self.is_read_only(directory_of(path)),
            (RenameObject(from, to), ReadOnly) => self.is_read_only(from) || self.is_read_only(to),
            (RenameDirectory(from, to), ReadOnly) => {
                let has_any = self.read_only.iter().any(|path| path.starts_with(from));
                has_any || self.is_read_only(from) || self.is_read_only(to)
            }
            (
                Remove(path) | SetReadOnly(path, _) | IsReadOnly(path) | RenameDirectory(path, _),
                NotFound,
            ) => !self.must_exist(path),
            (Make(path), NotFound) => !self.must_exist(directory_of(path)),
            (RenameObject(key, _), NotFound) => !self.objects.contains_key(key),
            (Make(path), Exists) => self.may_exist(path),
            (RenameObject(_, key), Exists) => self.objects.contains_key(key),
            (Remove(path) | RenameDirectory(_, path), NotEmpty) => self.may_have_content(path),

            (Imply(_), Done) => true,
            (Get(key), Object(id)) => self.objects.get(key) == id.as_ref(),
            (List(path), Objects(all)) => {
                self.objects.iter().filter(|(key, _)| directory_of(key) == path).eq(all)
            }
            (ListAll, Objects(all)) => self.objects == *all,
            (Retire(path), Objects(all)) => {
                for set in [&mut self.made, &mut self.implied] {
                    set.retain(|own| !own.starts_with(path));
                }
                take_below(&mut self.objects, path) == *all
            }
            (IsReadOnly(path), Flag(flag)) => {
                self.may_exist(path) && self.is_read_only(path) == *flag
            }
            (Put(key, id), Done) => {
                self.objects.insert(key.clone(), *id);
                !self.is_read_only(key)
            }
            (Delete(key), Flag(existed)) => {
                self.objects.remove(key).is_some() == *existed && !self.is_read_only(key)
            }
            (Make(path), Done) => {
                let may = !self.must_exist(path) && self.may_exist(directory_of(path));
                self.imply(&format!("{path}x"));
                self.made.insert(path.clone()) && may && !self.is_read_only(path)
            }
            (Remove(path), Done) => {
                let may =
                    self.may_exist(path) && !self.has_content(path) && !self.is_read_only(path);
                self.made.remove(path);
                may
            }
            (SetReadOnly(path, flag), Done) => {
                let may = self.may_exist(path);
                _ = if *flag {
                    self.read_only.insert(path.clone())
                } else {
                    self.read_only.remove(path)
                };
                may
            }
            (RenameObject(from, to), Done) => {
                let may = from == to || !(self.is_read_only(from) || self.is_read_only(to));
                let moved = self.objects.remove(from).map(|id| self.objects.insert(to.clone(), id));
                may && moved == Some(None)
            }
            (RenameDirectory(from, to), Done) => {
                let is_taken = self.lasting().any(|name| name != to && name.starts_with(to));
                let is_fixed = self.read_only.iter().any(|path| path.starts_with(from));
                let may = self.may_exist(from)
                    && !is_taken
                    && !is_fixed
                    && !self.is_read_only(from)
                    && !self.is_read_only(to);
                self.rename(from, to);
                may
            }
            _ => false,
        }
    }
}

impl Model for Tree {
    type State = Self;
    type Op = (Request, Reply, Allowance);
    type Metadata = ();

    fn init() -> Self {
        Self::default()
    }

    fn step(state: &Self, (request, reply, allowance): &Self::Op) -> (bool, Self) {
        let mut next = state.clone();
        (next.apply(request, reply) && allowance.take(), next)
    }
}
