//! MBFS's migration algorithm, which keeps data on the fewest nodes that can hold it, and Dynamo's
//! rule for moving ownership to where it is used.
//!
//! Nothing moves until a node passes its danger level, and no receiver is pushed past its safe
//! level. The gap between the two is what keeps a steady load from causing moves.

mod following;
mod placing;

use std::cmp::Reverse;

pub use self::following::{USE_WINDOW, Use};
use self::placing::{Part, Placing};
use crate::{AddressRange, Load, Loads, MoveReason, NodeId, Table};

/// More overloads than this wait for the next plan, which bounds the time that one takes.
const MAX_RELIEFS: usize = 8;
/// Without room for all of an overload, a move must take off this share of the source's capacity.
const LEAST_RELIEF: f64 = 0.05;

/// Whether a machine is there for Atoll alone. The preferred kind is first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Access {
    /// It is.
    #[default]
    Restricted,
    /// It may be taken back at short notice.
    General,
}

/// A node, or one that could be made.
#[derive(Clone, Debug, PartialEq)]
pub struct Machine {
    /// Unset: it has not been made.
    pub node: Option<NodeId>,
    /// Whether it is preferred.
    pub access: Access,
    /// Whether it owns buckets. If not, it is an idler.
    pub is_active: bool,
    /// All that it has.
    pub capacity: Load,
    /// It takes on load up to here.
    pub safe: Load,
    /// It sheds load beyond here.
    pub danger: Load,
    /// Its buckets' load, and whatever else it does.
    pub load: Load,
}

impl Machine {
    /// What it can take before it passes its safe level.
    pub fn room(&self) -> Load {
        self.safe - self.load
    }

    /// The resource in which it is past its danger level. Running out of memory is the worse.
    fn overload(&self) -> Option<Resource> {
        let is_over = |resource: &Resource| resource.of(self.load) > resource.of(self.danger);
        [Resource::Memory, Resource::Cpu].into_iter().find(is_over)
    }
}

/// MBFS's memory danger level: as high as leaves time to migrate at this rate of growth. It stays a
/// third of the way above the safe level, or a fast-growing node would have nothing to shed.
pub fn memory_danger_bytes(capacity_bytes: f64, safe_bytes: f64, padded_growth_bytes: f64) -> f64 {
    let floor = safe_bytes + (capacity_bytes - safe_bytes) / 3.0;
    (capacity_bytes - padded_growth_bytes.max(0.0)).max(floor)
}

#[derive(Clone, Copy, PartialEq)]
enum Resource {
    Memory,
    Cpu,
}

impl Resource {
    fn of(self, load: Load) -> f64 {
        match self {
            Self::Memory => load.memory_bytes,
            Self::Cpu => load.cpu_cores,
        }
    }
}

/// The parameters of the paper's figure 1.
#[derive(Clone, Copy, Debug)]
pub struct Tuning {
    /// M: how many idlers are added at a time.
    pub idlers_per_step: usize,
    /// T: how far the loads of a placement may differ, as a share of capacity.
    pub tolerance: f64,
    /// L_SPLIT: how many parts a bucket is split into.
    pub split_into: usize,
}

/// A range that is to go to a machine.
#[derive(Clone, Debug, PartialEq)]
pub struct Move {
    /// The addresses.
    pub range: AddressRange,
    /// An index into the planner's machines.
    pub target: usize,
    /// What the range takes.
    pub load: Load,
}

/// What is to move off one machine.
#[derive(Clone, Debug, PartialEq)]
pub struct Transfer {
    /// An index into the planner's machines.
    pub source: usize,
    /// The cause.
    pub reason: MoveReason,
    /// In order of address. Empty if nothing fits anywhere.
    pub moves: Vec<Move>,
    /// Whether the source ends at or below its danger level.
    pub suffices: bool,
    /// How far apart the loads end, as a share of capacity.
    pub spread: f64,
}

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
