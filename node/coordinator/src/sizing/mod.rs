//! The leader's view of the load, and the steps that it proposes. The operator decides whether to
//! take them. No I/O and no clock.

mod history;
mod proposing;

use std::collections::BTreeMap;
use std::time::Duration;

use atoll_api::internal::{Policy, UsageRequest, UsageResponse};
use atoll_placement::{
    AddressRange, Live, Load, Loads, Machine, NodeId, Stance, Table, memory_danger_bytes,
};
use tokio::time::Instant;

use self::history::History;

/// A range that has moved does not follow its use for this long, and twice as long each time that
/// it moves again before [`FORGIVEN`].
const FIRST_REST: Duration = Duration::from_secs(10);
const FORGIVEN: Duration = Duration::from_secs(300);
const MAX_MOVES_REMEMBERED: usize = 1024;

struct Moved {
    range: AddressRange,
    at: Instant,
    rest: Duration,
}

pub(crate) struct Sizing {
    /// As the operator last gave it.
    pub(crate) policy: Policy,
    history: History,
    pub(crate) loads: Loads,
    /// The members that have reported, as of the last round.
    machines: BTreeMap<NodeId, Machine>,
    moved: Vec<Moved>,
    /// The node that the cluster could do without, and since when.
    spare: Option<(String, Instant)>,
    /// The groups that lack a pod, and since when.
    short_since: BTreeMap<String, Instant>,
    /// As the last plan found.
    pub(crate) no_room: Option<String>,
}

impl Default for Sizing {
    fn default() -> Self {
        let (history, loads, machines, moved, spare, short_since, no_room) = Default::default();
        Self {
            policy: Policy::standard(),
            history,
            loads,
            machines,
            moved,
            spare,
            short_since,
            no_room,
        }
    }
}

impl Sizing {
    /// Asks a node for its usage, and tells it how it stands.
    pub(crate) fn request(&self, node: NodeId) -> UsageRequest {
        let level = |of: fn(&Machine) -> Load| self.machines.get(&node).map(|m| of(m).into());
        UsageRequest {
            sample_bytes: self.history.sample_bytes,
            load: level(|machine| machine.load),
            safe: level(|machine| machine.safe),
            danger: level(|machine| machine.danger),
        }
    }

    pub(crate) fn record(
        &mut self,
        table: &Table,
        reports: Vec<(NodeId, UsageResponse)>,
        now: Instant,
    ) {
        self.history.record(table, reports, self.policy.active_window(), now);
        self.loads = self.history.loads();
        self.assess(table);
    }

    /// Gives each stance the room that its node had at the last round.
    pub(crate) fn with_rooms(&self, mut live: Live) -> Live {
        for (node, Stance { room, .. }) in &mut live {
            *room = self.machines.get(node).map_or(Load::UNLIMITED, Machine::room);
        }
        live
    }

    /// Notes that a range has begun to move.
    pub(crate) fn note_move(&mut self, range: AddressRange, now: Instant) {
        self.moved.retain(|moved| now - moved.at < FORGIVEN.max(moved.rest));
        let earlier = self.moved.extract_if(.., |moved| moved.range.overlaps(&range));
        // A repeated request for one move is not another move.
        let rest = earlier.map(|m| if now - m.at < FIRST_REST { m.rest } else { m.rest * 2 }).max();
        if self.moved.len() < MAX_MOVES_REMEMBERED {
            self.moved.push(Moved {
                range,
                at: now,
                rest: rest.unwrap_or(FIRST_REST).min(FORGIVEN),
            });
        }
    }

    fn assess(&mut self, table: &Table) {
        let growth = self.history.growth(table);
        let mut owned = BTreeMap::<_, Load>::new();
        for bucket in &table.buckets {
            *owned.entry(bucket.owner).or_default() += self.loads.of(&table.range_of(bucket));
        }
        let machine = |(&node, &capacity): (&NodeId, &Load)| {
            let own = owned.get(&Some(node));
            let other = Load { memory_bytes: 0.0, cpu_cores: self.history.other_cpu_cores(node) };
            let idle = self.idler(capacity, growth.get(&Some(node)).copied().unwrap_or_default());
            let load = own.copied().unwrap_or_default() + other;
            (node, Machine { node: Some(node), is_active: own.is_some(), load, ..idle })
        };
        self.machines = self.history.capacities.iter().map(machine).collect();
    }

    /// A machine with no load, and the levels that the policy gives it.
    fn idler(&self, capacity: Load, growth_bytes_a_second: f64) -> Machine {
        let (policy, Load { memory_bytes, cpu_cores }) = (&self.policy, capacity);
        let safe_bytes = memory_bytes * policy.safe_share;
        let padded_growth = policy.padding * policy.seconds_to_migrate * growth_bytes_a_second;
        Machine {
            node: None,
            access: Default::default(),
            is_active: false,
            capacity,
            safe: Load { memory_bytes: safe_bytes, cpu_cores: cpu_cores * policy.safe_share },
            danger: Load {
                memory_bytes: memory_danger_bytes(memory_bytes, safe_bytes, padded_growth),
                cpu_cores: cpu_cores * policy.cpu_danger_share,
            },
            load: Load::default(),
        }
    }
}

#[cfg(test)]
mod tests;
