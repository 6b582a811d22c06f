//! Draws faults, lets them overlap, and now and then heals them all.

use std::time::Duration;

use rand::prelude::*;

use crate::store::Weather;
use crate::world::{NODES, World};

#[derive(Clone, Copy, Debug)]
enum Fault {
    Crash,
    /// A node is told to stop, so that other faults meet its hand-over.
    Stop,
    /// The process stays away until the next healing.
    PowerOff,
    CrashAll,
    Pause,
    /// From all other processes, but not from clients or the volume.
    CutOff,
    CutOneWay,
    LoseVolume,
    FlakyVolume,
    /// A node is reported gone while it runs on, cut off from other processes.
    ForceDelete,
    /// The same, and cut off from the volume too, so that it cannot find its seal.
    ForceDeleteInTheDark,
}

const FAULTS: [Fault; 11] = [
    Fault::Stop,
    Fault::Crash,
    Fault::PowerOff,
    Fault::CrashAll,
    Fault::Pause,
    Fault::CutOff,
    Fault::CutOneWay,
    Fault::LoseVolume,
    Fault::FlakyVolume,
    Fault::ForceDelete,
    Fault::ForceDeleteInTheDark,
];

/// What may go wrong with the volume, for all processes at once, while other faults strike.
type Spoil = fn(&mut Weather);
const BAD_WEATHER: [(&str, Spoil); 9] = [
    ("short listings", |weather| weather.unlisted = (0.3, "")),
    ("empty listings", |weather| weather.unlisted = (1.0, "")),
    ("late listings", |weather| weather.listing_delay = Duration::from_secs(3)),
    ("wrong NotFounds", |weather| weather.not_found_rate = 0.1),
    ("calls that never answer", |weather| weather.hang_rate = 0.1),
    ("writes that land after their error", |weather| weather.late_rate = 0.1),
    ("a burst of 503", |weather| weather.refuse_all = Some("503 Slow Down")),
    ("a burst of 429", |weather| weather.refuse_writes = Some("429 Too Many Requests")),
    ("a full volume", |weather| weather.refuse_writes = Some("No space left on device")),
];

pub(crate) struct Nemesis {
    rng: StdRng,
    /// A stream of its own, so that the weather changes nothing about a seed's other faults.
    weather_rng: StdRng,
    /// The node that nothing happens to, if one is to be spared.
    spared: Option<usize>,
}

impl Nemesis {
    pub(crate) fn new(seed: u64) -> Self {
        let [rng, weather_rng] = [seed, !seed].map(StdRng::seed_from_u64);
        Self { rng, weather_rng, spared: None }
    }

    /// One that never has all nodes down at once.
    pub(crate) fn sparing(seed: u64) -> Self {
        Self { spared: Some(seed as usize % NODES.len()), ..Self::new(seed) }
    }

    pub(crate) fn run(&mut self, world: &mut World, duration: Duration) {
        let end = world.now + duration;
        while world.now < end {
            world.run_for(Duration::from_millis(self.rng.random_range(500..4000)));
            for _ in 0..self.rng.random_range(1..=3) {
                self.change_weather(world);
                self.strike(world);
                world.run_for(Duration::from_millis(self.rng.random_range(0..3500)));
            }
            world.heal();
        }
    }

    fn change_weather(&mut self, world: &World) {
        if self.weather_rng.random_bool(0.5) {
            let (name, spoil) = BAD_WEATHER.choose(&mut self.weather_rng).unwrap();
            println!("{:>8.3?} {name}", world.now);
            world.hosts.iter().for_each(|host| spoil(&mut host.storage.lock().weather));
        }
    }

    fn strike(&mut self, world: &mut World) {
        let fault = *FAULTS.choose(&mut self.rng).unwrap();
        let is_forced = matches!(fault, Fault::ForceDelete | Fault::ForceDeleteInTheDark);
        let only_nodes = is_forced || matches!(fault, Fault::Stop);
        let victim =
            self.rng.random_range(0..if only_nodes { NODES.len() } else { world.hosts.len() });
        let (address, other) =
            (world.hosts[victim].address, world.hosts.choose(&mut self.rng).unwrap().address);
        if self.spared.is_some_and(|spared| spared == victim || matches!(fault, Fault::CrashAll)) {
            return;
        }
        println!("{:>8.3?} {fault:?} {address}", world.now);

        if matches!(fault, Fault::CutOff) || is_forced {
            for host in &world.hosts {
                world.network.cut(address, host.address);
                world.network.cut(host.address, address);
            }
        }
        if is_forced {
            world.report_gone(victim);
        }
        let host = &mut world.hosts[victim];
        match fault {
            Fault::Crash => host.crash(),
            Fault::Stop => host.stop(),
            Fault::PowerOff => {
                host.crash();
                host.down = true;
            }
            Fault::CrashAll => world.hosts.iter_mut().for_each(|host| host.crash()),
            Fault::Pause => host.paused = true,
            Fault::CutOneWay => world.network.cut(address, other),
            Fault::LoseVolume | Fault::ForceDeleteInTheDark => {
                host.storage.lock().weather.unreachable = true
            }
            Fault::FlakyVolume => {
                world.hosts.iter().for_each(|host| host.storage.lock().weather.failure_rate = 0.1)
            }
            Fault::CutOff | Fault::ForceDelete => {}
        }
    }
}
