//! Figure 1(b): shares one machine's buckets out among it and a list of receivers.

use std::ops::Range;

use super::machine::{Machine, Resource};
use super::transfer::Move;
use crate::{Address, AddressRange, Load, Loads};

/// The paper splits until the tolerance is met, which may be never. After this many splits, or this
/// many looks at a machine, the best placement so far will do.
const MAX_SPLITS: usize = 128;
const MAX_LOOKS: usize = 4_000_000;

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

/// A bucket, or a part of one that would become a bucket.
#[derive(Clone)]
pub(super) struct Part {
    range: AddressRange,
    points: Range<usize>,
    load: Load,
}

impl Part {
    pub(super) fn new(range: AddressRange, loads: &Loads) -> Self {
        let points = loads.points_in(&range);
        Self { load: loads.of_points(&points), range, points }
    }
}

/// Where each part goes, as a position in the list, at which the source is first.
struct Attempt {
    places: Vec<usize>,
    relief: f64,
    spread: f64,
}

pub(super) struct Placing<'a> {
    loads: &'a Loads,
    machines: &'a [Machine],
    source: usize,
    resource: Resource,
    tuning: Tuning,
    pub(super) placements: u64,
    looks: usize,
}

impl<'a> Placing<'a> {
    pub(super) fn new(
        loads: &'a Loads,
        machines: &'a [Machine],
        source: usize,
        resource: Resource,
        tuning: Tuning,
    ) -> Self {
        Self { loads, machines, source, resource, tuning, placements: 0, looks: 0 }
    }

    /// The load of all keys that the roomiest of `receivers` could take one by one.
    pub(super) fn movable(&self, parts: &[Part], receivers: &[usize]) -> f64 {
        let rooms = receivers.iter().map(|index| self.machines[*index].room());
        let most = rooms.max_by(|a, b| self.resource.of(*a).total_cmp(&self.resource.of(*b)));
        let points = parts.iter().flat_map(|part| part.points.clone());
        let loads = points.map(|point| self.loads.of_points(&(point..point + 1)));
        let movable = loads.filter(|load| load.fits(most.unwrap_or_default()));
        // The sums of a placement add up in another order.
        movable.map(|load| self.resource.of(load)).sum::<f64>() * (1.0 - 1e-9)
    }

    /// The moves and the spread of a placement that takes at least `needed` off the source.
    pub(super) fn place(
        &mut self,
        parts: &[Part],
        receivers: &[usize],
        needed: f64,
    ) -> Option<(Vec<Move>, f64)> {
        let list = [&[self.source], receivers].concat();
        // A part without load has no reason to move.
        let mut parts = Vec::from_iter(parts.iter().filter(|part| self.size(part) > 0.0).cloned());
        let mut best: Option<(Attempt, Vec<Part>)> = None;
        for _ in 0..=MAX_SPLITS {
            parts.sort_by(|a, b| self.size(b).total_cmp(&self.size(a)));
            let attempt = self.attempt(&parts, &list);
            let source = &self.machines[self.source];
            // With nothing needed, this is the last resort: the more that moves, the better.
            let goal = if needed > 0.0 { needed } else { -self.resource.of(source.room()) };
            let rank = |attempt: &Attempt| (attempt.relief.min(goal), -attempt.spread);
            let is_done = attempt.relief >= goal && attempt.spread < self.tuning.tolerance;
            if best.as_ref().is_none_or(|(best, _)| rank(&attempt) > rank(best)) {
                best = Some((attempt, parts.clone()));
            }
            if is_done || self.looks > MAX_LOOKS || !self.split_largest(&mut parts, &list) {
                break;
            }
        }
        let (attempt, parts) = best.filter(|(attempt, _)| attempt.relief >= needed)?;
        Some((moves(parts, &attempt.places, &list), attempt.spread))
    }

    /// Each part, largest first, goes where the load is lowest afterwards. One that fits nowhere
    /// stays.
    fn attempt(&mut self, parts: &[Part], list: &[usize]) -> Attempt {
        let machines = Vec::from_iter(list.iter().map(|index| &self.machines[*index]));
        let mut loads = Vec::from_iter(machines.iter().map(|machine| machine.load));
        loads[0] = loads[0] - parts.iter().map(|part| part.load).sum();
        let resource = self.resource;
        let level = |place: usize, load| resource.of(load) / resource.of(machines[place].capacity);

        let mut places = Vec::with_capacity(parts.len());
        for part in parts {
            let with_room =
                (0..list.len()).filter(|p| part.load.fits(machines[*p].safe - loads[*p]));
            let levels = with_room.map(|place| (place, level(place, loads[place] + part.load)));
            let place = levels.min_by(|a, b| a.1.total_cmp(&b.1)).map_or(0, |(place, _)| place);
            loads[place] += part.load;
            places.push(place);
        }
        self.placements += parts.len() as u64;
        self.looks += parts.len() * list.len();

        // A receiver that is fuller than the rest without getting anything cannot be levelled.
        let highest = places.iter().map(|place| level(*place, loads[*place])).fold(0.0, f64::max);
        let lowest =
            (0..list.len()).map(|place| level(place, loads[place])).fold(highest, f64::min);
        let moved = parts.iter().zip(&places).filter(|(_, place)| **place != 0);
        Attempt {
            relief: moved.map(|(part, _)| self.size(part)).sum(),
            spread: highest - lowest,
            places,
        }
    }

    /// Returns false if no part can be split.
    fn split_largest(&self, parts: &mut Vec<Part>, list: &[usize]) -> bool {
        let Some((index, pieces)) =
            parts.iter().enumerate().find_map(|(i, part)| Some((i, self.split(part, list)?)))
        else {
            return false;
        };
        parts.splice(index..=index, pieces.into_iter().filter(|piece| self.size(piece) > 0.0));
        true
    }

    /// Cuts a part into pieces of about equal load, between directories. It cuts inside one only if
    /// that one alone is too much for any machine on the list.
    fn split(&self, part: &Part, list: &[usize]) -> Option<Vec<Part>> {
        let (points, addresses) = (&part.points, &self.loads.addresses);
        let hash = |point: usize| addresses[point].hash;
        let is_one_directory = hash(points.start) == hash(points.end - 1);
        let is_too_much = || list.iter().all(|index| !part.load.fits(self.machines[*index].safe));
        if points.len() < 2 || (is_one_directory && !is_too_much()) {
            return None;
        }
        let cut_after = |share: usize| {
            let wanted = self.size(part) * share as f64 / self.tuning.split_into as f64;
            let before =
                |point: usize| self.resource.of(self.loads.of_points(&(points.start..point)));
            let point =
                first_where(points.start + 1..points.end - 1, |point| before(point) >= wanted);
            if is_one_directory {
                return addresses[point].clone();
            }
            let other_directory =
                first_where(points.clone(), |other| hash(other) > hash(points.start));
            Address::first_with(hash(point.max(other_directory)))
        };
        let mut starts = vec![part.range.start.clone()];
        starts.extend((1..self.tuning.split_into.max(2)).map(cut_after));
        starts.dedup();
        let ends = starts[1..].iter().cloned().map(Some).chain([part.range.end.clone()]);
        let ranges =
            starts.iter().cloned().zip(ends).map(|(start, end)| AddressRange { start, end });
        Some(ranges.map(|range| Part::new(range, self.loads)).collect())
    }

    fn size(&self, part: &Part) -> f64 {
        self.resource.of(part.load)
    }
}

/// The first index at which a condition holds that then holds to the end, or else the end.
fn first_where(Range { mut start, mut end }: Range<usize>, holds: impl Fn(usize) -> bool) -> usize {
    while start < end {
        let middle = start.midpoint(end);
        if holds(middle) { end = middle } else { start = middle + 1 }
    }
    start
}

/// Neighbours that go to one machine become one move.
fn moves(parts: Vec<Part>, places: &[usize], list: &[usize]) -> Vec<Move> {
    let leaving = parts.into_iter().zip(places).filter(|(_, place)| **place != 0);
    let to_move = |(part, place): (Part, &usize)| Move {
        range: part.range,
        target: list[*place],
        load: part.load,
    };
    let mut moves = Vec::from_iter(leaving.map(to_move));
    moves.sort_by(|a, b| a.range.start.cmp(&b.range.start));
    moves.dedup_by(|next, last| {
        let joins =
            last.target == next.target && last.range.end.as_ref() == Some(&next.range.start);
        if joins {
            (last.range.end, last.load) = (next.range.end.take(), last.load + next.load);
        }
        joins
    });
    moves
}
