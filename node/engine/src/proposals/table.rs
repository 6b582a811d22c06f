//! The proposals of one owner, and which of them builds on which.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::ops::Range;
use std::time::Instant;

use atoll_core::log::Ticket;
use atoll_core::rows::BUFFERED_ROW_BYTES;
use atoll_core::{Ballot, RowList, RowRef};
use atoll_placement::{Address, NodeId};

use crate::bucket::BucketKey;
use crate::holds::{HoldId, Holds};

/// A batch with one owner joins the proposals at its keys, until so many such batches have come in a
/// row. The next one waits, so that a key which only they use gets back to plain commits.
const MAX_STREAK: u8 = 16;
/// What a key of a proposal takes beside its bytes and its row.
const CLAIM_BYTES: usize = 192;

/// A proposal's place in the order in which the owner has made them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Place(u64);

/// A proposal builds only on those of a lower rank. All owners agree on ranks, so no two batches wait
/// for each other in a circle.
pub(crate) type Rank = (u64, NodeId);

/// A proposal, and the index of one of its claims.
type ClaimAt = (Place, usize);

/// One key of a proposal.
pub(crate) struct Claim {
    pub(crate) address: Address,
    /// The offset of the key's new record, unless the proposal leaves the key as it is.
    pub(crate) record: Option<usize>,
    /// The claim that was the key's newest before this one. It may have retired.
    pub(crate) previous: Option<ClaimAt>,
}

/// What a job has proposed.
pub(crate) struct Draft {
    pub(crate) ballot: Ballot,
    pub(crate) rank: Rank,
    pub(crate) streak: u8,
    pub(crate) bases: Vec<Place>,
    pub(crate) claims: Vec<Claim>,
    pub(crate) rows: RowList,
    /// The buckets of its keys, each with the offsets of its rows.
    pub(crate) shares: Vec<(BucketKey, Range<usize>)>,
}

impl Draft {
    pub(crate) fn weight_bytes(&self) -> usize {
        let claim = |own: &Claim| own.address.key.len() + CLAIM_BYTES + BUFFERED_ROW_BYTES;
        self.rows.end() + self.claims.iter().map(claim).sum::<usize>()
    }

    pub(crate) fn buckets(&self) -> Vec<BucketKey> {
        self.shares.iter().map(|(bucket, _)| *bucket).collect()
    }
}

struct Proposal {
    draft: Draft,
    ticket: Ticket,
    made: Instant,
    state: State,
    /// The proposals that have it as a base.
    followers: Vec<Place>,
    /// A hold of nothing, behind which readers and holds of its keys wait.
    placeholder: Option<HoldId>,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Open,
    Committed,
    Aborted,
}

/// What an owner can say of one of its proposals.
#[derive(Debug, PartialEq)]
pub enum Standing {
    /// It can commit if these ballots of the same driver do.
    Ready(Vec<u64>),
    /// It builds on another driver's proposal, which is undecided.
    Waiting,
    /// It has been aborted.
    Gone,
}

/// The proposals that have not retired.
#[derive(Default)]
pub struct Proposals {
    all: BTreeMap<Place, Proposal>,
    last_place: u64,
    places: HashMap<Ballot, Place>,
    /// The newest claim of each key. An aborted proposal has none.
    newest: HashMap<Address, ClaimAt>,
    /// Those that are resolved, each with the ticket that says so, oldest first.
    resolved: VecDeque<(Ticket, Place)>,
    weight_bytes: usize,
}

impl Proposals {
    /// Whether the owner may vote for a proposal, once that is on the volume.
    pub fn standing(&self, ballot: Ballot) -> Standing {
        let Some(own) = self.places.get(&ballot).and_then(|place| self.open(*place)) else {
            return Standing::Gone;
        };
        let bases = own.draft.bases.iter().filter_map(|base| Some(self.open(*base)?.draft.ballot));
        let numbers = bases.map(|base| (base.driver == ballot.driver).then_some(base.number));
        numbers.collect::<Option<_>>().map_or(Standing::Waiting, Standing::Ready)
    }

    /// The undecided proposals that were made before a time.
    pub fn made_before(&self, time: Instant) -> Vec<Ballot> {
        let old = self.all.values().take_while(|own| own.made < time);
        old.filter(|own| own.state == State::Open).map(|own| own.draft.ballot).collect()
    }

    /// The ticket of the last resolution, unless all of those have retired.
    pub fn last_resolved(&self) -> Option<Ticket> {
        self.resolved.back().map(|(ticket, _)| *ticket)
    }

    /// Whether anyone waits for a resolved proposal to retire.
    pub fn are_awaited(&self) -> bool {
        self.resolved.iter().any(|(_, place)| self.all[place].placeholder.is_some())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub(crate) fn weight_bytes(&self) -> usize {
        self.weight_bytes
    }

    /// A successor needs the log from here on.
    pub(crate) fn first_ticket(&self) -> Option<Ticket> {
        self.all.values().next().map(|own| own.ticket)
    }

    pub(crate) fn draft(&self, place: Place) -> &Draft {
        &self.all[&place].draft
    }

    /// The last proposal at a key, if that is undecided.
    pub(crate) fn last_open(&self, address: &Address) -> Option<Place> {
        let (place, _) = self.newest.get(address)?;
        self.open(*place).map(|_| *place)
    }

    /// Whether a batch with one owner should become a proposal too, and not wait.
    pub(crate) fn may_join(&self, address: &Address) -> bool {
        self.last_open(address).is_some_and(|place| self.draft(place).streak < MAX_STREAK)
    }

    /// The record that a key will have if all undecided proposals commit, unless none changes it.
    pub(crate) fn record(&self, address: &Address) -> Option<RowRef<'_>> {
        let mut open = self.chain(address).take_while(|(_, own, _)| own.state == State::Open);
        open.find_map(|(_, own, claim)| Some(own.draft.rows.at(claim.record?)))
    }

    /// The proposals at a key. With `only_writers`, just those that change it.
    pub(crate) fn at(&self, address: &Address, only_writers: bool) -> impl Iterator<Item = Place> {
        let chain = self.chain(address);
        chain.filter(move |(.., claim)| !only_writers || claim.record.is_some()).map(|link| link.0)
    }

    /// The proposals that have a claim which `matters` accepts. It looks at them all.
    pub(crate) fn with(&self, matters: impl Fn(&Claim) -> bool) -> impl Iterator<Item = Place> {
        let live = self.all.iter().filter(|(_, own)| own.state != State::Aborted);
        live.filter(move |(_, own)| own.draft.claims.iter().any(&matters)).map(|(place, _)| *place)
    }

    /// Holds that end when these proposals retire or are aborted.
    pub(crate) fn placeholders(
        &mut self,
        places: Vec<Place>,
        holds: &mut Holds,
    ) -> BTreeSet<HoldId> {
        let placeholder = |place| {
            let own = self.all.get_mut(&place)?;
            Some(*own.placeholder.get_or_insert_with(|| holds.placeholder()))
        };
        places.into_iter().filter_map(placeholder).collect()
    }

    pub(crate) fn add(&mut self, mut draft: Draft, ticket: Ticket, made: Instant) {
        self.last_place += 1;
        let place = Place(self.last_place);
        for (index, claim) in draft.claims.iter_mut().enumerate() {
            claim.previous = self.newest.insert(claim.address.clone(), (place, index));
        }
        for base in &draft.bases {
            self.all.entry(*base).and_modify(|base| base.followers.push(place));
        }
        self.weight_bytes += draft.weight_bytes();
        self.places.insert(draft.ballot, place);
        let (state, followers) = (State::Open, Vec::new());
        self.all
            .insert(place, Proposal { draft, ticket, made, state, followers, placeholder: None });
    }

    /// The undecided proposals among these ballots and their bases, which have committed too. Each
    /// wave builds only on earlier ones, so no key is written twice in one.
    pub(crate) fn waves(&self, commits: &[Ballot]) -> Vec<Vec<Place>> {
        let (mut waves, mut levels) = (Vec::<Vec<Place>>::new(), BTreeMap::new());
        for place in self.closure(commits, |own| &own.draft.bases) {
            let bases = self.draft(place).bases.iter().filter_map(|base| levels.get(base));
            let level = bases.max().map_or(0, |highest| highest + 1);
            levels.insert(place, level);
            waves.resize_with(waves.len().max(level + 1), Vec::new);
            waves[level].push(place);
        }
        waves
    }

    /// The undecided proposals among these ballots and all that is built on them, newest first.
    pub(crate) fn with_followers(&self, aborts: &[Ballot]) -> Vec<Place> {
        self.closure(aborts, |own| &own.followers).into_iter().rev().collect()
    }

    /// Notes that a proposal's rows are staged under a ticket.
    pub(crate) fn mark_committed(&mut self, place: Place, ticket: Ticket) {
        let Some(own) = self.all.get_mut(&place) else { return };
        own.state = State::Committed;
        self.weight_bytes -= std::mem::take(&mut own.draft.rows).end();
        self.resolved.push_back((ticket, place));
    }

    /// Frees the keys of a proposal whose followers have been aborted.
    pub(crate) fn mark_aborted(&mut self, place: Place, ticket: Ticket, holds: &mut Holds) {
        let Some(own) = self.all.get_mut(&place) else { return };
        own.state = State::Aborted;
        own.placeholder.take().inspect(|hold| holds.release(*hold));
        for Claim { address, previous, .. } in &self.all[&place].draft.claims {
            match previous.filter(|(earlier, _)| self.all.contains_key(earlier)) {
                Some(previous) => self.newest.insert(address.clone(), previous),
                None => self.newest.remove(address),
            };
        }
        self.resolved.push_back((ticket, place));
    }

    /// Removes the next proposal whose resolution has a ticket up to `stored`.
    pub(crate) fn retire(&mut self, stored: Ticket, holds: &mut Holds) -> Option<Draft> {
        let (_, place) = self.resolved.pop_front_if(|(ticket, _)| *ticket <= stored)?;
        let Proposal { draft, placeholder, .. } = self.all.remove(&place)?;
        placeholder.inspect(|hold| holds.release(*hold));
        for Claim { address, .. } in &draft.claims {
            match self.newest.remove_entry(address) {
                Some((address, later)) if later.0 != place => {
                    _ = self.newest.insert(address, later)
                }
                _ => {}
            }
        }
        self.places.remove(&draft.ballot);
        self.weight_bytes -= draft.weight_bytes();
        Some(draft)
    }

    fn open(&self, place: Place) -> Option<&Proposal> {
        self.all.get(&place).filter(|own| own.state == State::Open)
    }

    /// The claims of a key, newest first. The undecided ones come before those that have committed.
    fn chain(&self, address: &Address) -> impl Iterator<Item = (Place, &Proposal, &Claim)> {
        let link = |(place, index): ClaimAt| {
            self.all.get(&place).map(|own| (place, own, &own.draft.claims[index]))
        };
        let newest = self.newest.get(address).copied().and_then(link);
        std::iter::successors(newest, move |(.., claim)| claim.previous.and_then(link))
    }

    /// The undecided proposals that `next` leads to from those of some ballots.
    fn closure(&self, ballots: &[Ballot], next: fn(&Proposal) -> &Vec<Place>) -> BTreeSet<Place> {
        let mut unseen = Vec::from_iter(ballots.iter().filter_map(|own| self.places.get(own)));
        let mut found = BTreeSet::new();
        while let Some(&place) = unseen.pop() {
            if let Some(own) = self.open(place).filter(|_| found.insert(place)) {
                unseen.extend(next(own));
            }
        }
        found
    }
}
