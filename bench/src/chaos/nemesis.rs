//! Draws faults, lets a few overlap, and then heals them all.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use atoll_api::internal::InspectRequest;
use atoll_api::internal::process_client::ProcessClient;
use atoll_e2e::Weather;
use atoll_e2e::workloads::LEASE;
use nix::sys::signal::Signal::{SIGCONT, SIGKILL, SIGSTOP, SIGTERM};
use rand::prelude::*;
use tokio::time::{Instant, sleep, timeout};

use super::cluster::{COORDINATORS, Cluster, HOSTS, NODES, name};

/// `durability: Memory` promises nothing beyond this many nodes at once.
const MAX_NODES_DOWN: usize = 2;
/// Well within the five minutes that a replaced large value stays.
const MAX_JUMP_SECONDS: i32 = 90;
const TICK: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fault {
    Kill,
    Stop,
    Pause,
    /// From all other processes, but not from clients or the volume.
    CutOff,
    CutOneWay,
    /// A node is reported gone while it runs on, cut off.
    ForceDelete,
    SlowVolume,
    FailingVolume,
    /// Every call of one host fails.
    LoseVolume,
    FullVolume,
    ShortListings,
    LateListings,
    HangingCalls,
    /// Calls fail, and take effect later.
    LateWrites,
    /// A burst of 503 or 429.
    Throttling,
    ClockJump,
}

const FAULTS: [Fault; 17] = {
    use Fault::*;
    [
        Kill,
        Kill,
        Stop,
        Pause,
        CutOff,
        CutOneWay,
        ForceDelete,
        SlowVolume,
        FailingVolume,
        LoseVolume,
        FullVolume,
        ShortListings,
        LateListings,
        HangingCalls,
        LateWrites,
        Throttling,
        ClockJump,
    ]
};

pub(super) struct Nemesis {
    rng: StdRng,
    /// The kinds to come. Each has its turn before any comes again.
    deck: Vec<Fault>,
    pub(super) counts: BTreeMap<Fault, usize>,
    /// What it has done, and when by the wall clock that the logs have.
    pub(super) diary: Vec<String>,
}

impl Nemesis {
    pub(super) fn new(seed: u64) -> Self {
        Self {
            rng: StdRng::seed_from_u64(seed),
            deck: Vec::new(),
            counts: BTreeMap::new(),
            diary: Vec::new(),
        }
    }

    /// Strikes a few times, and heals all but the clocks.
    pub(super) async fn storm(&mut self, cluster: &mut Cluster) -> anyhow::Result<()> {
        let mut down = BTreeSet::new();
        for _ in 0..self.rng.random_range(1..=4) {
            self.strike(cluster, &mut down).await?;
            wait(cluster, Duration::from_millis(self.rng.random_range(0..3500))).await?;
        }
        self.note("heal");
        cluster.proxy.heal();
        (0..HOSTS).try_for_each(|host| cluster.signal(host, SIGCONT))?;
        cluster.network.heal()
    }

    async fn strike(
        &mut self,
        cluster: &Cluster,
        down: &mut BTreeSet<usize>,
    ) -> anyhow::Result<()> {
        if self.deck.is_empty() {
            self.deck = FAULTS.into();
            self.deck.shuffle(&mut self.rng);
        }
        let fault = self.deck.swap_remove(0);
        let hosts = match fault {
            Fault::ForceDelete => NODES,
            Fault::LoseVolume | Fault::ClockJump => COORDINATORS.end,
            _ => HOSTS,
        };
        // Nodes are struck twice as often as the others.
        let choices = (0..hosts).chain(0..NODES);
        let is_free =
            |host: &usize| *host >= NODES || down.len() < MAX_NODES_DOWN || down.contains(host);
        let host = choices.filter(is_free).choose(&mut self.rng).unwrap_or_default();
        let (other, fine) =
            ((host + self.rng.random_range(1..HOSTS)) % COORDINATORS.end, Weather::default());
        let (delay, jump) = (
            self.rng.random_range(50..700),
            self.rng.random_range(-MAX_JUMP_SECONDS..MAX_JUMP_SECONDS),
        );
        *self.counts.entry(fault).or_default() += 1;
        self.note(&format!("{fault:?} {}", name(host)));
        if host < NODES && matches!(fault, Fault::Kill | Fault::Pause | Fault::LoseVolume) {
            down.insert(host);
        }
        let (proxy, own) = (&cluster.proxy, Some(cluster.network.address(host).into()));
        match fault {
            Fault::Kill => cluster.signal(host, SIGKILL)?,
            Fault::Stop => cluster.signal(host, SIGTERM)?,
            Fault::Pause => cluster.signal(host, SIGSTOP)?,
            Fault::CutOff => cluster.network.cut_off(host)?,
            Fault::CutOneWay => cluster.network.cut(host, other)?,
            Fault::ForceDelete => force_delete(cluster, host).await?,
            Fault::SlowVolume => {
                proxy.set(None, Weather { delay: Duration::from_millis(delay), ..fine })
            }
            Fault::FailingVolume => proxy.set(None, Weather { failure_rate: 0.3, ..fine }),
            Fault::LoseVolume => proxy.set(own, Weather { failure_rate: 1.0, ..fine }),
            Fault::FullVolume => proxy.set(None, Weather { is_full: true, ..fine }),
            Fault::ShortListings => {
                let unlisted_rate = if self.rng.random() { 0.3 } else { 1.0 };
                proxy.set(None, Weather { unlisted_rate, ..fine })
            }
            Fault::LateListings => {
                proxy.set(None, Weather { listing_delay: Duration::from_secs(11), ..fine })
            }
            Fault::HangingCalls => proxy.set(None, Weather { hang_rate: 0.1, ..fine }),
            Fault::LateWrites => proxy.set(None, Weather { late_rate: 0.1, ..fine }),
            Fault::Throttling => {
                let refusal = Some(if self.rng.random() { 503 } else { 429 });
                proxy.set(None, Weather { refusal, ..fine })
            }
            Fault::ClockJump => cluster.set_clock(host, jump)?,
        }
        Ok(())
    }

    fn note(&mut self, what: &str) {
        self.diary.push(format!(
            "{} {what}",
            humantime::format_rfc3339_millis(std::time::SystemTime::now())
        ));
    }
}

/// Lets time pass, and starts the processes that end meanwhile.
pub(super) async fn wait(cluster: &mut Cluster, duration: Duration) -> anyhow::Result<()> {
    let end = Instant::now() + duration;
    while Instant::now() < end {
        sleep(TICK).await;
        cluster.revive()?;
    }
    Ok(())
}

async fn force_delete(cluster: &Cluster, host: usize) -> anyhow::Result<()> {
    let site = &cluster.site;
    let mut node = ProcessClient::new(site.dialer.channel(&site.nodes[host], LEASE)?);
    let answer =
        timeout(LEASE / 4, node.inspect(site.peer.request(InspectRequest::default()))).await;
    cluster.network.cut_off(host)?;
    match answer {
        Ok(Ok(answer)) => cluster.report_gone(answer.get_ref().id),
        _ => Ok(()),
    }
}
