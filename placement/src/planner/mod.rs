//! MBFS's migration algorithm, which keeps data on the fewest nodes that can hold it, and Dynamo's
//! rule for moving ownership to where it is used.
//!
//! Nothing moves until a node passes its danger level, and no receiver is pushed past its safe
//! level. The gap between the two is what keeps a steady load from causing moves.

mod following;
mod machine;
mod placing;
mod transfer;

use std::cmp::Reverse;
use std::collections::BTreeMap;

use self::following::candidates;
pub use self::following::{USE_WINDOW, Use};
use self::machine::Resource;
pub use self::machine::{Access, Machine, memory_danger_bytes};
pub use self::placing::Tuning;
use self::placing::{Part, Placing};
pub use self::transfer::{Move, Transfer};
use crate::{AddressRange, Loads, MoveReason, Table};

/// More overloads than this wait for the next plan, which bounds the time that one takes.
const MAX_RELIEFS: usize = 8;
/// Without room for all of an overload, a move must take off this share of the source's capacity.
const LEAST_RELIEF: f64 = 0.05;

/// Plans on one view of a cluster. Each transfer is booked on the machines at once, so later ones
/// cannot overfill a receiver of earlier ones.
pub struct Planner<'a> {
    table: &'a Table,
    loads: &'a Loads,
    tuning: Tuning,
    /// As they will be after the transfers so far.
    pub machines: Vec<Machine>,
    /// How many times a bucket has been placed, which is the paper's measure of work.
    pub placements: u64,
}

impl<'a> Planner<'a> {
    /// `machines` are those that may give and take.
    pub fn new(table: &'a Table, loads: &'a Loads, machines: Vec<Machine>, tuning: Tuning) -> Self {
        Self { table, loads, tuning, machines, placements: 0 }
    }

    /// One transfer for each machine that is past its danger level, the fullest first. Those that
    /// have moves come to at most eight.
    pub fn relieve(&mut self) -> Vec<Transfer> {
        let overloaded = self.machines.iter().enumerate().filter_map(|(index, machine)| {
            let resource = machine.overload()?;
            Some((resource.of(machine.load) / resource.of(machine.capacity), index, resource))
        });
        let mut overloaded = Vec::from_iter(overloaded);
        overloaded.sort_by(|a, b| b.0.total_cmp(&a.0));
        let transfers =
            overloaded.into_iter().map(|(_, source, resource)| self.relieve_one(source, resource));
        let mut with_moves = 0;
        let mut all = Vec::new();
        for transfer in transfers {
            with_moves += usize::from(!transfer.moves.is_empty());
            all.push(transfer);
            if with_moves == MAX_RELIEFS {
                break;
            }
        }
        all
    }

    /// One transfer for each owner with ranges that should follow their use. `uses` are in order of
    /// address. A range for which `is_resting` holds has moved too recently to move again.
    pub fn follow(
        &mut self,
        uses: &[Use],
        is_resting: impl Fn(&AddressRange) -> bool,
    ) -> Vec<Transfer> {
        let active = self.machines.iter().enumerate().filter(|(_, machine)| machine.is_active);
        let index_of = BTreeMap::from_iter(active.filter_map(|(index, m)| Some((m.node?, index))));
        let (table, mut transfers) = (self.table, BTreeMap::<usize, Transfer>::new());
        // An owner keeps part of its first bucket, so that use never makes an idler of it.
        let first_buckets =
            BTreeMap::from_iter(table.buckets.iter().rev().map(|b| (b.owner, b.id)));

        for uses in
            uses.chunk_by(|a, b| table.bucket_at(&a.address).id == table.bucket_at(&b.address).id)
        {
            let bucket = table.bucket_at(&uses[0].address);
            let Some(&source) =
                bucket.owner.filter(|_| bucket.is_settled()).and_then(|n| index_of.get(&n))
            else {
                continue;
            };
            let whole = table.range_of(bucket);
            // What is left of the bucket, while all before that is going.
            let mut rest = whole.clone();
            for (entry, choices) in candidates(bucket, &whole, uses) {
                let Some(&target) = index_of.get(&entry) else { continue };
                let may_go = |range: &AddressRange| {
                    let is_last = *range == rest && first_buckets[&bucket.owner] == bucket.id;
                    !is_last
                        && self.machines[target].access <= self.machines[source].access
                        && !is_resting(range)
                        && self.loads.of(range).fits(self.machines[target].room())
                };
                let Some(range) = choices.into_iter().find(may_go) else { continue };
                if let Some(end) = range.end.clone().filter(|_| range.start == rest.start) {
                    rest.start = end;
                }
                let moves = vec![Move { load: self.loads.of(&range), range, target }];
                let transfer = self.book(source, MoveReason::Use, moves, 0.0);
                let earlier = transfers.remove(&source).map_or(Vec::new(), |earlier| earlier.moves);
                let moves = [earlier, transfer.moves].concat();
                transfers.insert(source, Transfer { moves, ..transfer });
            }
        }
        transfers.into_values().collect()
    }

    /// Figure 1(a): lengthens the list of receivers until a placement succeeds.
    fn relieve_one(&mut self, source: usize, resource: Resource) -> Transfer {
        let machine = &self.machines[source];
        let least_relief = LEAST_RELIEF * resource.of(machine.capacity);
        let overload = -resource.of(machine.room());
        let room = |index: &usize| resource.of(self.machines[*index].room()).max(0.0);
        let steps = self.receivers(source, resource);
        let mut placing = Placing::new(self.loads, &self.machines, source, resource, self.tuning);

        let mut outcome = None;
        if steps.iter().flatten().map(room).sum::<f64>() >= least_relief.min(overload) {
            let buckets = machine.node.into_iter().flat_map(|node| self.table.buckets_of(node));
            let ranges = buckets.filter(|b| b.is_settled()).map(|b| self.table.range_of(b));
            let parts = Vec::from_iter(ranges.map(|range| Part::new(range, self.loads)));
            // What no machine could take stays, and no number of idlers changes that.
            let needed = overload.min(placing.movable(&parts, &steps.concat()));

            let (mut receivers, mut available) = (Vec::new(), 0.0);
            for step in &steps {
                receivers.extend(step);
                available += step.iter().map(room).sum::<f64>();
                if needed > 0.0 && available >= needed {
                    outcome = placing.place(&parts, &receivers, needed);
                }
                if outcome.is_some() {
                    break;
                }
            }
            if outcome.is_none() && needed > 0.0 {
                outcome = placing.place(&parts, &receivers, 0.0);
            }
        }
        self.placements += placing.placements;

        let relief = |moves: &[Move]| moves.iter().map(|m| resource.of(m.load)).sum::<f64>();
        let is_worth_it =
            |(moves, _): &(Vec<Move>, f64)| relief(moves) >= least_relief.min(overload);
        let (moves, spread) = outcome.filter(is_worth_it).unwrap_or_default();
        let reason =
            if resource == Resource::Memory { MoveReason::Memory } else { MoveReason::Cpu };
        self.book(source, reason, moves, spread)
    }

    /// The machines to add to the list at each step: all restricted active ones, all general active
    /// ones, and then the idlers, restricted first and M at a time. Among idlers, those that run
    /// come before those that must be made, and then the largest.
    fn receivers(&self, source: usize, resource: Resource) -> Vec<Vec<usize>> {
        let mut steps = Vec::new();
        for (is_active, access) in [true, false].into_iter().flat_map(|is_active| {
            [Access::Restricted, Access::General].map(|access| (is_active, access))
        }) {
            let is_of_kind = |(index, m): &(usize, &Machine)| {
                *index != source
                    && (m.is_active, m.access) == (is_active, access)
                    && resource.of(m.room()) > 0.0
            };
            let mut kind = Vec::from_iter(self.machines.iter().enumerate().filter(is_of_kind));
            kind.sort_by_key(|(_, m)| (m.node.is_none(), Reverse(m.capacity.memory_bytes as u64)));
            let size = if is_active { kind.len() } else { self.tuning.idlers_per_step };
            steps.extend(kind.chunks(size.max(1)).map(|step| step.iter().map(|m| m.0).collect()));
        }
        steps
    }

    fn book(
        &mut self,
        source: usize,
        reason: MoveReason,
        moves: Vec<Move>,
        spread: f64,
    ) -> Transfer {
        for Move { target, load, .. } in &moves {
            self.machines[*target].load += *load;
            self.machines[*target].is_active = true;
            self.machines[source].load = self.machines[source].load - *load;
        }
        let suffices = self.machines[source].overload().is_none();
        Transfer { source, reason, moves, suffices, spread }
    }
}

#[cfg(test)]
mod tests;
