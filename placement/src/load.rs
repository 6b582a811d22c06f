//! How much memory and CPU each part of the address space takes.

use std::iter::Sum;
use std::ops::{Add, AddAssign, Range, Sub};

use crate::{Address, AddressRange};

/// An amount of both resources.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Load {
    /// Data that was used within the active window.
    pub memory_bytes: f64,
    /// CPU seconds a second.
    pub cpu_cores: f64,
}

impl Load {
    /// More than any load.
    pub const UNLIMITED: Self = Self { memory_bytes: f64::INFINITY, cpu_cores: f64::INFINITY };

    /// Whether there is room for it. A load needs no room in a resource that it does not use.
    pub fn fits(self, room: Self) -> bool {
        self.memory_bytes <= room.memory_bytes.max(0.0) && self.cpu_cores <= room.cpu_cores.max(0.0)
    }
}

impl Add for Load {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            memory_bytes: self.memory_bytes + other.memory_bytes,
            cpu_cores: self.cpu_cores + other.cpu_cores,
        }
    }
}

impl Sub for Load {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self {
            memory_bytes: self.memory_bytes - other.memory_bytes,
            cpu_cores: self.cpu_cores - other.cpu_cores,
        }
    }
}

impl AddAssign for Load {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Sum for Load {
    fn sum<I: Iterator<Item = Self>>(loads: I) -> Self {
        loads.fold(Self::default(), Self::add)
    }
}

/// Loads at points of the address space. Each point stands for its unsampled neighbours too.
#[derive(Clone, Debug, Default)]
pub struct Loads {
    /// In order, each once.
    pub(crate) addresses: Vec<Address>,
    /// For each of them, its load and that of all before it.
    through: Vec<Load>,
}

impl Loads {
    /// Takes points in any order, and adds up those at one address.
    pub fn new(mut points: Vec<(Address, Load)>) -> Self {
        points.sort_by(|a, b| a.0.cmp(&b.0));
        let (mut loads, mut sum) = (Self::default(), Load::default());
        for (address, load) in points {
            sum += load;
            if loads.addresses.last() == Some(&address) {
                loads.through.pop();
            } else {
                loads.addresses.push(address);
            }
            loads.through.push(sum);
        }
        loads
    }

    /// The load of a range.
    pub fn of(&self, range: &AddressRange) -> Load {
        self.of_points(&self.points_in(range))
    }

    pub(crate) fn points_in(&self, range: &AddressRange) -> Range<usize> {
        let before = |bound: &Address| self.addresses.partition_point(|address| address < bound);
        before(&range.start)..range.end.as_ref().map_or(self.addresses.len(), before)
    }

    pub(crate) fn of_points(&self, points: &Range<usize>) -> Load {
        let before =
            |index: usize| index.checked_sub(1).map_or(Load::default(), |last| self.through[last]);
        before(points.end) - before(points.start)
    }
}
