//! Turns the planner's results into the next steps, each with its reason in words.
//!
//! Relief of an overload comes first. Only without one does the cluster shrink, and only if it does
//! not shrink does ownership follow use.

use std::time::Duration;

use atoll_api::internal::policy::Group;
use atoll_api::v1::plan_response::{NodeLoad, Step, step};
use atoll_api::v1::{self, PlanResponse};
use atoll_placement::{
    Access, AddressRange, Bucket, Change, Condition, Live, Load, Machine, Move, MoveReason, NodeId,
    Planner, Table, Transfer,
};
use tokio::time::Instant;

use super::Sizing;

/// The cluster shrinks once it could have for this share of the active window.
const CALM_SHARE: f64 = 0.1;
/// A plan that needs a new pod first moves what it can to those that run, if that is this share of
/// the source's capacity.
const LEAST_SHARE: f64 = 0.05;
/// A group that has lacked a pod for this long cannot be counted on to get more.
const START_LIMIT: Duration = Duration::from_secs(60);

/// One view of a cluster. A machine's name is its node's, or else that of the group to grow.
struct View<'a> {
    table: &'a Table,
    live: Live,
    machines: Vec<Machine>,
    names: Vec<String>,
}

impl Sizing {
    pub(crate) fn propose(&mut self, table: &Table, live: Live, now: Instant) -> PlanResponse {
        self.assess(table);
        let short = self.policy.groups.iter().filter(|group| group.lacks_pods);
        let since = |name: &String| *self.short_since.get(name).unwrap_or(&now);
        self.short_since = short.map(|group| (group.name.clone(), since(&group.name))).collect();
        let view = self.view(table, self.with_rooms(live), now);
        let nodes = table.members.iter().filter_map(|member| {
            let Machine { load, safe, danger, is_active, .. } = self.machines.get(&member.id)?;
            let [load, safe, danger] = [load, safe, danger].map(|level| Some((*level).into()));
            Some(NodeLoad {
                name: member.contact.name.clone(),
                active: *is_active,
                load,
                safe,
                danger,
            })
        });
        let mut plan = PlanResponse { nodes: nodes.collect(), ..PlanResponse::default() };
        let is_moving =
            |b: &Bucket| b.targets().next().is_some() && b.condition != Condition::Stuck;
        if table.buckets.iter().any(|b| b.owner.is_none() || is_moving(b)) {
            plan.waiting = Some("buckets are changing owners".into());
        } else if view.live.is_empty()
            || view.live.keys().any(|node| !self.machines.contains_key(node))
        {
            plan.waiting = Some("a node has not reported its load yet".into());
        } else {
            plan.steps = self.steps(&view, now);
            let is_idle = plan.steps.is_empty() && self.expects_pod(now);
            plan.waiting = is_idle.then(|| "a pod is starting".into());
        }
        PlanResponse { no_room: self.no_room.clone(), ..plan }
    }

    /// Whether room is on its way that no plan can use yet.
    fn expects_pod(&self, now: Instant) -> bool {
        self.short_since.values().any(|since| now - *since < START_LIMIT)
    }

    fn view<'a>(&self, table: &'a Table, live: Live, now: Instant) -> View<'a> {
        let running = table.members.iter().filter_map(|member| {
            let stance = live.get(&member.id).filter(|stance| stance.draining.is_none())?;
            let machine =
                Machine { access: stance.access, ..self.machines.get(&member.id)?.clone() };
            Some((machine, member.contact.name.clone()))
        });
        // A pod that is not made yet is taken to get as much CPU as the least that one has.
        let cpu_cores =
            self.machines.values().map(|m| m.capacity.cpu_cores).reduce(f64::min).unwrap_or(1.0);
        let can_grow = |group: &&Group| {
            self.short_since.get(&group.name).is_none_or(|since| now - *since < START_LIMIT)
        };
        let unmade = self.policy.groups.iter().filter(can_grow).flat_map(|group| {
            let idler =
                self.idler(Load { memory_bytes: group.capacity_bytes as f64, cpu_cores }, 0.0);
            let machine = Machine { access: access_of(group), ..idler };
            std::iter::repeat_n((machine, group.name.clone()), group.spare as usize)
        });
        let (machines, names) = running.chain(unmade).unzip();
        View { table, live, machines, names }
    }

    fn steps(&mut self, view: &View, now: Instant) -> Vec<Step> {
        let mut planner =
            Planner::new(view.table, &self.loads, view.machines.clone(), self.policy.tuning());
        let reliefs = planner.relieve();
        let stuck = reliefs.iter().find(|relief| !relief.suffices);
        let is_news = self.no_room.is_some() || !self.expects_pod(now);
        self.no_room = stuck.filter(|_| is_news).map(|relief| {
            let what = if relief.reason == MoveReason::Cpu { "CPU" } else { "memory" };
            format!(
                "{} is past its {what} danger level, and no node has room for the excess",
                view.names[relief.source]
            )
        });
        // An overload that no move can help must not hold up all else.
        if reliefs.iter().any(|relief| !relief.moves.is_empty()) {
            self.spare = None;
            return self.relieve(view, reliefs);
        }

        let is_resting = |range: &AddressRange| {
            self.moved.iter().any(|m| now - m.at < m.rest && m.range.overlaps(range))
        };
        let following = match self.policy.follow_use {
            true => planner.follow(&self.history.uses(now), is_resting),
            false => Vec::new(),
        };
        let why = "they are used through another node, and no longer through their owner";
        let follow = || {
            following
                .iter()
                .map(|t| view.transfer(t.source, t.reason, &t.moves, why.into()))
                .collect()
        };
        self.shrink(view, now).map_or_else(follow, |step| vec![step])
    }

    /// What can go to running nodes goes at once. Pods are added only when that is done, M at a time.
    fn relieve(&self, view: &View, reliefs: Vec<Transfer>) -> Vec<Step> {
        let (mut transfers, mut growth) = (Vec::new(), None);
        for Transfer { source, reason, moves, .. } in reliefs {
            let Machine { load, danger, capacity, .. } = view.machines[source];
            let why = match reason {
                MoveReason::Cpu => format!(
                    "{} uses {:.2} cores, and its danger level is {:.2}",
                    view.names[source], load.cpu_cores, danger.cpu_cores
                ),
                _ => format!(
                    "{} has {} in use, and its danger level is {}",
                    view.names[source],
                    mebibytes(load),
                    mebibytes(danger)
                ),
            };
            let (now, later): (Vec<_>, Vec<_>) =
                moves.into_iter().partition(|m| view.machines[m.target].node.is_some());
            let moved: Load = now.iter().map(|m| m.load).sum();
            let share = (moved.memory_bytes / capacity.memory_bytes)
                .max(moved.cpu_cores / capacity.cpu_cores);
            if !now.is_empty() && (later.is_empty() || share >= LEAST_SHARE) {
                transfers.push(view.transfer(source, reason, &now, why));
            } else if let Some(first) =
                later.iter().map(|m| m.target).min_by_key(|t| view.machines[*t].access)
            {
                let group = view.names[first].clone();
                let spare =
                    self.policy.groups.iter().find(|g| g.name == group).map_or(1, |g| g.spare);
                let grow = step::Grow { group, pods: self.policy.idlers_per_step.min(spare) };
                growth.get_or_insert(Step {
                    reason: reason.label().into(),
                    why,
                    action: Some(step::Action::Grow(grow)),
                });
            }
        }
        if transfers.is_empty() { Vec::from_iter(growth) } else { transfers }
    }

    /// Removes an added pod, general-access ones first, or else empties a general-access node.
    fn shrink(&mut self, view: &View, now: Instant) -> Option<Step> {
        let window = self.policy.active_window();
        let mut groups = Vec::from_iter(&self.policy.groups);
        groups.sort_by_key(|group| std::cmp::Reverse(access_of(group)));
        let removal = groups.into_iter().find_map(|group| {
            let node = group.removable.clone()?;
            // The policy is as the operator last gave it, and a node that was ready may have left since.
            let is_member = view.table.members.iter().any(|member| member.contact.name == node);
            (is_member || group.lacks_pods).then_some(())?;
            let index = view
                .names
                .iter()
                .zip(&view.machines)
                .position(|(n, m)| *n == node && m.node.is_some());
            match index.filter(|index| view.machines[*index].is_active) {
                Some(index) => _ = self.vacate(view, index, access_of(group))?,
                // The planner could have used it, and found it no help.
                None if index.is_some() && self.no_room.is_some() => {}
                // It may stand in for one that has died, whose load the others carry for now.
                None => view.machines.iter().all(|m| m.load.fits(m.safe)).then_some(())?,
            }
            // Its clients will go to the others.
            let running = view.machines.iter().filter(|machine| machine.node.is_some());
            let spare_cores: f64 = running.map(|machine| machine.room().cpu_cores).sum();
            let own_cores = index.map_or(0.0, |index| view.machines[index].safe.cpu_cores);
            (spare_cores >= own_cores).then_some(())?;
            let why =
                format!("the other nodes can take the load of {node} within their safe levels");
            let shrink = step::Shrink { group: group.name.clone(), node: node.clone() };
            Some((
                node,
                Step {
                    reason: MoveReason::ScaleIn.label().into(),
                    why,
                    action: Some(step::Action::Shrink(shrink)),
                },
            ))
        });
        let recall = || {
            let general = view
                .machines
                .iter()
                .enumerate()
                .filter(|(_, m)| m.is_active && m.access == Access::General);
            general.into_iter().find_map(|(index, _)| {
                let moves = self.vacate(view, index, Access::Restricted)?;
                let why = "restricted-access nodes have room for them".into();
                Some((
                    view.names[index].clone(),
                    view.transfer(index, MoveReason::Rebalance, &moves, why),
                ))
            })
        };
        let Some((node, step)) = removal
            .or_else(recall)
            .filter(|_| self.history.covers(window, now) && !self.expects_pod(now))
        else {
            self.spare = None;
            return None;
        };
        let since = self.spare.take().filter(|spare| spare.0 == node).map_or(now, |spare| spare.1);
        self.spare = Some((node, since));
        (now - since >= window.mul_f64(CALM_SHARE)).then_some(step)
    }

    /// The moves of a drain of one machine, if all go to active machines of at least that access,
    /// within their safe levels.
    fn vacate(&self, view: &View, source: usize, worst: Access) -> Option<Vec<Move>> {
        let (mut table, mut live, node) =
            (view.table.clone(), view.live.clone(), view.machines[source].node?);
        live.get_mut(&node)?.draining = Some(MoveReason::Stop);
        table.balance(&live, &self.loads);
        let mut machines = view.machines.clone();
        let to_move = |bucket: &Bucket| {
            let Some(Change::Move(target)) = bucket.change else { return None };
            let (target, range) = (view.index_of(target)?, table.range_of(bucket));
            let (machine, load) = (&mut machines[target], self.loads.of(&range));
            let may_take =
                machine.is_active && machine.access <= worst && load.fits(machine.room());
            machine.load += load;
            may_take.then_some(Move { range, target, load })
        };
        table.buckets_of(node).map(to_move).collect()
    }
}

impl View<'_> {
    fn index_of(&self, node: NodeId) -> Option<usize> {
        self.machines.iter().position(|machine| machine.node == Some(node))
    }

    fn transfer(&self, source: usize, reason: MoveReason, moves: &[Move], why: String) -> Step {
        let to_wire = |Move { range, target, load }: &Move| v1::Move {
            start: range.start.to_string(),
            end: range.end.as_ref().map(ToString::to_string).unwrap_or_default(),
            target: self.names[*target].clone(),
            bytes: load.memory_bytes as u64,
        };
        let transfer = step::Transfer {
            source: self.names[source].clone(),
            moves: moves.iter().map(to_wire).collect(),
        };
        Step { reason: reason.label().into(), why, action: Some(step::Action::Transfer(transfer)) }
    }
}

fn access_of(group: &Group) -> Access {
    if group.general { Access::General } else { Access::Restricted }
}

fn mebibytes(load: Load) -> String {
    format!("{:.2} MiB", load.memory_bytes / f64::from(1 << 20))
}
