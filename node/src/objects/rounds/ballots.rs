//! The ballots of one driver: their numbers, which may commit next, and which slots they need.

use std::collections::{BTreeMap, HashMap, HashSet};

use atoll_core::Ballot;
use atoll_core::sabotage::{self, Safeguard};
use atoll_placement::NodeId;

/// A ballot that all its owners have voted for. `T` is the way to whoever waits for it.
pub(super) struct Ready<T> {
    pub(super) ballot: Ballot,
    pub(super) owners: Vec<NodeId>,
    /// The numbers of the ballots that it builds on.
    pub(super) bases: Vec<u64>,
    pub(super) waiter: T,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Undecided,
    Committed,
}

pub(super) struct Ballots<T> {
    driver: NodeId,
    last_number: u64,
    /// What it adds to its clock for a number.
    offset: u64,
    /// That of the ballots which begin now.
    pub(super) first_slot: u64,
    /// A ballot is here until it is aborted, or has committed at all its owners.
    states: HashMap<u64, State>,
    /// How many of those have each first slot.
    needed: BTreeMap<u64, usize>,
    ready: Vec<Ready<T>>,
}

impl<T> Ballots<T> {
    /// `unix_us` is the wall clock at the time that later calls count from.
    pub(super) fn new(driver: NodeId, unix_us: u64) -> Self {
        let (states, needed, ready) = Default::default();
        Self { driver, last_number: 0, offset: unix_us, first_slot: 0, states, needed, ready }
    }

    /// Numbers are also ranks, so they follow a clock: a ballot then mostly outranks the proposals
    /// that it meets. A driver that has been overtaken by `above` sets its clock ahead to that.
    pub(super) fn begin(&mut self, now_us: u64, above: u64) -> Ballot {
        self.offset = self.offset.max((above + 1).saturating_sub(now_us));
        self.last_number = (self.last_number + 1).max(now_us + self.offset);
        self.states.insert(self.last_number, State::Undecided);
        *self.needed.entry(self.first_slot).or_default() += 1;
        Ballot { driver: self.driver, number: self.last_number, first_slot: self.first_slot }
    }

    pub(super) fn add_ready(&mut self, ready: Ready<T>) {
        self.ready.push(ready);
    }

    pub(super) fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    /// Takes the ready ballots that the next entry of the log may commit, and those that can never
    /// commit. The others wait for their bases. `takes` says whether the log takes a first slot.
    pub(super) fn take_decidable(&mut self, takes: impl Fn(u64) -> bool) -> [Vec<Ready<T>>; 2] {
        let (mut commits, mut aborts, mut chosen) = (Vec::new(), Vec::new(), HashSet::new());
        // A base nearly always has the lower number, so one pass decides nearly all.
        self.ready.sort_unstable_by_key(|own| own.ballot.number);
        loop {
            let waiting = self.ready.len();
            for own in std::mem::take(&mut self.ready) {
                let bases =
                    || own.bases.iter().filter(|_| !sabotage::has_removed(Safeguard::Bases));
                // A base that is unknown may also have committed long ago. To abort is always safe.
                if !takes(own.ballot.first_slot)
                    || bases().any(|base| !self.states.contains_key(base))
                {
                    self.forget(own.ballot);
                    aborts.push(own);
                } else if bases()
                    .all(|base| self.states[base] == State::Committed || chosen.contains(base))
                {
                    chosen.insert(own.ballot.number);
                    commits.push(own);
                } else {
                    self.ready.push(own);
                }
            }
            if self.ready.len() == waiting {
                return [commits, aborts];
            }
        }
    }

    pub(super) fn mark_committed(&mut self, ballot: Ballot) {
        self.states.insert(ballot.number, State::Committed);
    }

    /// Call it once a ballot is aborted, or no owner will ask about it again.
    pub(super) fn forget(&mut self, ballot: Ballot) {
        if self.states.remove(&ballot.number).is_some()
            && let Some(count @ 2..) = self.needed.remove(&ballot.first_slot)
        {
            self.needed.insert(ballot.first_slot, count - 1);
        }
    }

    /// The first slots of the ballots that owners may still ask about, in rising order.
    pub(super) fn needed_slots(&self) -> Vec<u64> {
        self.needed.keys().copied().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ready(ballots: &mut Ballots<()>, ballot: Ballot, bases: &[Ballot]) {
        let bases = bases.iter().map(|base| base.number).collect();
        ballots.add_ready(Ready { ballot, owners: Vec::new(), bases, waiter: () });
    }

    fn decide(ballots: &mut Ballots<()>) -> [Vec<Ballot>; 2] {
        ballots.take_decidable(|_| true).map(|all| all.iter().map(|own| own.ballot).collect())
    }

    #[test]
    fn a_ballot_commits_with_its_bases_or_after_them_and_is_aborted_with_any() {
        let ballots = &mut Ballots::new(NodeId(1), 0);
        let [a, b, c, d, e, f] = [0; 6].map(|_| ballots.begin(0, 0));
        ready(ballots, a, &[b]);
        ready(ballots, c, &[a, d]);
        ready(ballots, e, &[c]);
        assert_eq!(decide(ballots), [[], []]);
        ready(ballots, b, &[]);
        assert_eq!(decide(ballots), [vec![b, a], vec![]]);

        [a, b].into_iter().for_each(|ballot| ballots.mark_committed(ballot));
        ballots.forget(d);
        ready(ballots, f, &[a]);
        assert_eq!(decide(ballots), [vec![f], vec![c, e]]);
    }

    #[test]
    fn a_slot_is_needed_until_the_last_ballot_that_began_by_then_is_forgotten() {
        let mut ballots = Ballots::<()>::new(NodeId(1), 0);
        let early = [0; 2].map(|_| ballots.begin(0, 0));
        ballots.first_slot = 5;
        ballots.begin(0, 0);
        for ballot in early {
            assert_eq!(ballots.needed_slots(), [0, 5]);
            ballots.forget(ballot);
            ballots.forget(ballot);
        }
        assert_eq!(ballots.needed_slots(), [5]);
    }

    #[test]
    fn a_driver_whose_clock_is_behind_keeps_pace_once_it_has_been_overtaken() {
        let mut ballots = Ballots::<()>::new(NodeId(1), 100);
        assert_eq!(
            [(10, 0), (20, 9000), (520, 0)].map(|(now, above)| ballots.begin(now, above).number),
            [110, 9001, 9501]
        );
    }
}
