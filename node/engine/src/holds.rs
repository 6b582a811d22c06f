//! Who has which keys to themselves, among the transactions and the waiting writes at one owner.
//!
//! A hold is asked for with all its keys at once, and waits for the earlier holds that it conflicts
//! with. So none starves, and none waits for another in a circle.
//!
//! Most writes need no hold, since they are done within one turn. A write asks for one only if it
//! finds its key held, or has to wait for another owner in the middle of its work.

use std::collections::{BTreeMap, BTreeSet};
use std::task::{Poll, Waker};

use atoll_placement::{Address, AddressRange, Role};
use bytes::Bytes;

/// What a hold wants a key for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// A write outside any transaction. These share a key, so that they share appends.
    Plain,
    /// A transaction that has read the key.
    Read,
    /// A transaction that writes the key.
    Exclusive,
    /// The key's next value may already show at another owner. Only readers wait for it.
    Undecided,
}

impl Mode {
    fn waits_for(self, other: Self) -> bool {
        match (self, other) {
            (Self::Undecided, _) | (_, Self::Undecided) => false,
            _ => self != other || self == Self::Exclusive,
        }
    }
}

/// The objects in a range, or else its entries and markers.
pub type Listed = (Role, AddressRange);

fn covers((role, range): &Listed, address: &Address) -> bool {
    range.contains(address) && (*role == Role::Object) == (Role::at(address) == Role::Object)
}

/// The key of a directory's marker lacks the last `/`.
fn is_in_tree(Address { key, .. }: &Address, path: &[u8]) -> bool {
    key.starts_with(path) || path.strip_suffix(b"/") == Some(key)
}

/// All that one hold wants.
#[derive(Default)]
pub struct Scope {
    /// Single keys.
    pub keys: Vec<(Mode, Address)>,
    /// Ranges that are being read.
    pub ranges: Vec<Listed>,
    /// Directories whose rules are changing, each with all that lies below it. The mode is
    /// `Exclusive` or `Undecided`.
    pub trees: Vec<(Mode, Bytes)>,
}

impl Scope {
    /// Some keys, all for the same purpose.
    pub fn of<'a>(mode: Mode, keys: impl IntoIterator<Item = &'a Address>) -> Self {
        Self { keys: keys.into_iter().map(|key| (mode, key.clone())).collect(), ..Self::default() }
    }

    /// Whether one of its ranges or trees has an address.
    pub(crate) fn spans(&self, address: &Address) -> bool {
        self.ranges.iter().any(|listed| covers(listed, address))
            || self.trees.iter().any(|(_, path)| is_in_tree(address, path))
    }
}

/// Names a hold until it is released.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct HoldId(u64);

struct Hold {
    scope: Scope,
    /// How many earlier holds it still waits for.
    blockers: usize,
    /// The later holds that wait for it.
    blocked: Vec<HoldId>,
    waker: Option<Waker>,
}

/// The holds of a node, granted or waiting.
#[derive(Default)]
pub struct Holds {
    last_id: u64,
    all: BTreeMap<HoldId, Hold>,
    keys: BTreeMap<Address, Vec<(Mode, HoldId)>>,
    ranges: Vec<(Listed, HoldId)>,
    trees: Vec<(Mode, Bytes, HoldId)>,
}

impl Holds {
    /// Joins the queues of all that a scope names, and also waits for the `earlier` holds.
    pub(crate) fn ask(&mut self, scope: Scope, mut earlier: BTreeSet<HoldId>) -> HoldId {
        for (mode, address) in &scope.keys {
            earlier.extend(self.in_the_way_of(*mode, address));
        }
        for listed in &scope.ranges {
            let within = self.within(&listed.1).filter(|(mode, ..)| Mode::Read.waits_for(*mode));
            earlier.extend(within.filter(|(_, at, _)| covers(listed, at)).map(|(.., id)| id));
            // A range does not tell its directory's path, so it counts as being in every tree.
            earlier.extend(self.trees_held(Mode::Exclusive).map(|(_, id)| id));
        }
        for (_, path) in scope.trees.iter().filter(|(mode, _)| *mode == Mode::Exclusive) {
            let all = AddressRange::default();
            earlier.extend(
                self.within(&all).filter(|(_, at, _)| is_in_tree(at, path)).map(|(.., id)| id),
            );
            earlier.extend(self.ranges.iter().map(|(_, id)| *id));
        }
        self.add(scope, earlier)
    }

    /// A hold of nothing, for others to wait behind.
    pub(crate) fn placeholder(&mut self) -> HoldId {
        self.add(Scope::default(), BTreeSet::new())
    }

    /// A hold of nothing that is granted once the `earlier` ones have ended, unless there are none.
    pub(crate) fn behind(&mut self, earlier: BTreeSet<HoldId>) -> Option<HoldId> {
        (!earlier.is_empty()).then(|| self.add(Scope::default(), earlier))
    }

    /// The holds that readers of a range have to wait for.
    pub(crate) fn undecided_in(&self, range: &AddressRange) -> impl Iterator<Item = HoldId> {
        self.within(range).filter(|(mode, ..)| *mode == Mode::Undecided).map(|(.., id)| id)
    }

    /// A hold of nothing that is granted once the rules are decided of the directories that `matters`
    /// accepts. There is none if they are decided now.
    pub fn await_rules(&mut self, matters: impl Fn(&[u8]) -> bool) -> Option<HoldId> {
        let undecided = self.trees_held(Mode::Undecided).filter(|(path, _)| matters(path));
        self.behind(undecided.map(|(_, id)| id).collect())
    }

    /// The same for the holds that keep some keys from being proposed now.
    pub fn await_keys<'a>(&mut self, keys: impl Iterator<Item = &'a Address>) -> Option<HoldId> {
        self.behind(keys.flat_map(|key| self.in_the_way_of(Mode::Exclusive, key)).collect())
    }

    /// Whether a hold is granted. If not, `waker` is woken when it is.
    pub fn poll(&mut self, id: HoldId, waker: &Waker) -> Poll<()> {
        let Some(hold) = self.all.get_mut(&id).filter(|hold| hold.blockers > 0) else {
            return Poll::Ready(());
        };
        hold.waker = Some(waker.clone());
        Poll::Pending
    }

    /// Ends a hold, whether it was granted or not.
    pub fn release(&mut self, id: HoldId) {
        let Some(Hold { scope, blocked, .. }) = self.all.remove(&id) else { return };
        for (_, address) in &scope.keys {
            let Some(queue) = self.keys.get_mut(address) else { continue };
            queue.retain(|(_, own)| *own != id);
            if queue.is_empty() {
                self.keys.remove(address);
            }
        }
        self.ranges.retain(|(_, own)| *own != id);
        self.trees.retain(|(.., own)| *own != id);
        for later in blocked {
            let Some(later) = self.all.get_mut(&later) else { continue };
            later.blockers -= 1;
            if let Some(waker) = later.waker.take_if(|_| later.blockers == 0) {
                waker.wake();
            }
        }
    }

    /// Whether the rules of an address are changing.
    pub fn has_tree_over(&self, address: &Address) -> bool {
        self.trees.iter().any(|(_, path, _)| is_in_tree(address, path))
    }

    /// Whether a write of a key would have to wait.
    pub(crate) fn block_write(&self, address: &Address) -> bool {
        !self.all.is_empty() && self.in_the_way_of(Mode::Plain, address).next().is_some()
    }

    /// Whether a key is held, or waited for, in any way.
    pub(crate) fn block_proposal(&self, address: &Address) -> bool {
        !self.all.is_empty() && self.in_the_way_of(Mode::Exclusive, address).next().is_some()
    }

    pub(crate) fn scope(&self, id: HoldId) -> Option<&Scope> {
        self.all.get(&id).map(|hold| &hold.scope)
    }

    fn add(&mut self, scope: Scope, earlier: BTreeSet<HoldId>) -> HoldId {
        self.last_id += 1;
        let id = HoldId(self.last_id);
        for other in &earlier {
            self.all.entry(*other).and_modify(|other| other.blocked.push(id));
        }
        for (mode, address) in &scope.keys {
            self.keys.entry(address.clone()).or_default().push((*mode, id));
        }
        self.ranges.extend(scope.ranges.iter().map(|range| (range.clone(), id)));
        self.trees.extend(scope.trees.iter().map(|(mode, path)| (*mode, path.clone(), id)));
        self.all
            .insert(id, Hold { scope, blockers: earlier.len(), blocked: Vec::new(), waker: None });
        id
    }

    fn in_the_way_of(&self, mode: Mode, address: &Address) -> impl Iterator<Item = HoldId> {
        let keys = self.keys.get(address).into_iter().flatten();
        let keys = keys.filter(move |(other, _)| mode.waits_for(*other)).map(|(_, id)| *id);
        let ranges = self.ranges.iter();
        let ranges =
            ranges.filter(move |(listed, _)| mode.waits_for(Mode::Read) && covers(listed, address));
        let trees = self.trees_held(Mode::Exclusive);
        let trees =
            trees.filter(move |(path, _)| mode != Mode::Undecided && is_in_tree(address, path));
        keys.chain(ranges.map(|(_, id)| *id)).chain(trees.map(|(_, id)| id))
    }

    fn within(&self, range: &AddressRange) -> impl Iterator<Item = (Mode, &Address, HoldId)> {
        let keys = self.keys.range(&range.start..).take_while(|(at, _)| range.contains(at));
        keys.flat_map(|(at, queue)| queue.iter().map(move |(mode, id)| (*mode, at, *id)))
    }

    fn trees_held(&self, mode: Mode) -> impl Iterator<Item = (&Bytes, HoldId)> {
        self.trees.iter().filter(move |tree| tree.0 == mode).map(|(_, path, id)| (path, *id))
    }
}

#[cfg(test)]
mod tests {
    use super::Mode::*;
    use super::*;

    fn key(mode: Mode, key: &str) -> Scope {
        Scope::of(mode, [&Address::of(key.as_bytes()).unwrap()])
    }

    fn directory(name: &str) -> AddressRange {
        Address::start_of(name.as_bytes()).unwrap().rest_of_directory()
    }

    fn ask(holds: &mut Holds, scope: Scope) -> HoldId {
        holds.ask(scope, BTreeSet::new())
    }

    fn is_granted(holds: &mut Holds, id: HoldId) -> bool {
        holds.poll(id, Waker::noop()).is_ready()
    }

    fn is_free(holds: &mut Holds, scope: Scope) -> bool {
        let id = ask(holds, scope);
        let is_free = is_granted(holds, id);
        holds.release(id);
        is_free
    }

    #[test]
    fn only_plain_writes_or_only_reads_share_a_key() {
        for first in [Plain, Read, Exclusive] {
            for second in [Plain, Read, Exclusive] {
                let holds = &mut Holds::default();
                ask(holds, key(first, "d/a"));
                let may_share = first == second && first != Exclusive;
                assert_eq!(is_free(holds, key(second, "d/a")), may_share, "{first:?} {second:?}");
                assert!(is_free(holds, key(second, "d/b")));
            }
        }
    }

    #[test]
    fn a_range_and_a_write_in_it_wait_for_each_other_in_order_of_arrival() {
        let holds = &mut Holds::default();
        let write = ask(holds, key(Plain, "d/a"));
        let listing =
            ask(holds, Scope { ranges: vec![(Role::Object, directory("d/"))], ..Scope::default() });
        let later = ask(holds, key(Plain, "d/new"));
        assert!(!is_granted(holds, listing) && !is_granted(holds, later));
        assert!(is_free(holds, key(Plain, "e/a")));
        assert!(is_free(holds, Scope::of(Plain, [&Role::Entry.of(b"d/below/").address()])));

        holds.release(write);
        assert!(is_granted(holds, listing) && !is_granted(holds, later));
        holds.release(listing);
        assert!(is_granted(holds, later));
        holds.release(later);
        assert!(holds.keys.is_empty() && holds.all.is_empty());
    }

    #[test]
    fn a_tree_and_the_writes_below_it_wait_for_each_other_and_no_other_write_does() {
        let holds = &mut Holds::default();
        let write = ask(holds, key(Plain, "d/e/a"));
        let change =
            ask(holds, Scope { trees: vec![(Exclusive, "d/".into())], ..Scope::default() });
        assert!(!is_granted(holds, change) && !is_free(holds, key(Plain, "d/f/b")));
        assert!(is_free(holds, key(Plain, "de/a")));
        holds.release(write);
        assert!(is_granted(holds, change));
    }

    #[test]
    fn a_reader_waits_only_for_an_undecided_key() {
        let holds = &mut Holds::default();
        ask(holds, key(Exclusive, "d/a"));
        assert_eq!(holds.undecided_in(&directory("d/")).count(), 0);
        ask(holds, key(Undecided, "d/a"));
        assert_eq!(holds.undecided_in(&directory("d/")).count(), 1);
    }
}
