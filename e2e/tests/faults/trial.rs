//! Runs a workload in a world under faults.

use std::sync::Arc;
use std::time::Duration;

use atoll_e2e::workloads::{Report, Site, mover};

use crate::nemesis::Nemesis;
use crate::world::World;

/// Keeps ranges around `keys` moving meanwhile, and heals everything at the end. Also returns how
/// many buckets came of splits, and of merges.
pub(crate) fn run<F: Future<Output = Report> + Send + 'static>(
    world: &mut World,
    mut nemesis: Nemesis,
    (workload, keys): (impl FnOnce(Arc<Site>) -> F, &'static [&str]),
    [calm, stormy]: [Duration; 2],
) -> (Report, [usize; 2]) {
    let site = Arc::new(world.site());
    let workload = world.spawn(workload(site.clone()));
    let mover = world.spawn(mover::run(site.clone(), keys, Duration::from_millis(500)));
    world.run_for(calm);
    nemesis.run(world, stormy);
    world.heal();
    site.finishing.cancel();
    let (report, reshaped) = world.finish(async { tokio::try_join!(workload, mover) }).unwrap();
    let (seed, history) = (site.seed, world.network.digest());
    println!("seed {seed}, history {history:016x}: {report}; splits and merges: {reshaped:?}");
    (report, reshaped)
}
