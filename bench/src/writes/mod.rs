//! Durable writes, beside a Redis and a Kvrocks that sync each one. All servers share one core, and
//! the clients have another.

mod hung_owner;
mod keys;
mod load;
mod on_s3;
mod rows;
mod scaling;
mod shares;

use std::cell::{Cell, RefCell};
use std::time::Duration;

use anyhow::Context;
use atoll_api::quantity::ByteSize;
use atoll_e2e::{Cluster, RedisServer, Setup, peak_memory_bytes};
use clap::{Args, ValueEnum, value_parser};
use rand::prelude::*;

use self::keys::Keys;
use self::load::Load;
pub(crate) use self::on_s3::{S3Options, measure_on_s3, transactions_on_s3};
use self::rows::{AGAINST_FLAT_KEYS, AGAINST_REDIS, AgainstRedis, Case};
use crate::figure::Figure;
use crate::rig::NO_MIGRATIONS;
use crate::rig::clients::lasting;
use crate::rig::cores::Cores;
use crate::rig::rounds::{Round, alternate};
use crate::rig::server::Server;

const MEMORY: ByteSize = ByteSize::mebibytes(1024);
/// Redis does not rewrite its log, since that process would run on into another server's turn.
const REDIS: &str = "--appendonly yes --appendfsync always --auto-aof-rewrite-percentage 0";
const KVROCKS: &str = "--rocksdb.write_options.sync yes";

#[derive(Args)]
pub(crate) struct Options {
    /// How many keys each server holds. `fill` writes ten times as many
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u32).range(1000..=100_000_000))]
    keys: u32,
    /// How long a server's turn lasts. It should span several flushes and compactions
    #[arg(long, default_value_t = 20, value_parser = value_parser!(u16).range(1..))]
    seconds: u16,
    /// How many turns each server gets. The figures are medians
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u8).range(1..))]
    rounds: u8,
    /// Run only these cases
    #[arg(long, value_delimiter = ',')]
    only: Vec<Case>,
}

struct Bench {
    setup: Setup,
    options: Options,
    cores: Cores,
    rng: RefCell<SmallRng>,
}

pub(crate) async fn measure(setup: Setup, options: Options) -> anyhow::Result<Vec<Figure>> {
    let setup = Setup { migration: NO_MIGRATIONS.into(), memory: MEMORY.to_string(), ..setup };
    let rng = RefCell::new(SmallRng::seed_from_u64(0));
    let bench = Bench { setup, options, cores: Cores::claim()?, rng };
    let mut figures = Vec::new();
    for nodes in [1, 3] {
        figures.extend(bench.against_redis(nodes).await?);
    }
    figures.extend(bench.against_flat_keys().await?);
    if bench.runs(Case::Fill) {
        figures.extend(bench.fill_tenfold().await?);
    }
    if bench.runs(Case::Scaling) {
        figures.extend(scaling::figures(bench.under_quota(1).await?, bench.under_quota(4).await?));
    }
    if bench.runs(Case::HungOwner) {
        figures.push(hung_owner::measure(&bench.start(3).await?.0).await?);
    }
    Ok(figures)
}

impl Bench {
    fn runs(&self, case: Case) -> bool {
        self.options.only.is_empty() || self.options.only.contains(&case)
    }

    async fn against_redis(&self, nodes: usize) -> anyhow::Result<Vec<Figure>> {
        let is_wanted = |row: &&AgainstRedis| row.nodes == nodes && self.runs(row.case);
        let (rows, mut figures) = (Vec::from_iter(AGAINST_REDIS.iter().filter(is_wanted)), vec![]);
        if rows.is_empty() {
            return Ok(figures);
        }
        let core = Some(self.cores.server);
        let peers = [
            RedisServer::start(&Vec::from_iter(REDIS.split(' ')), core).await?,
            RedisServer::start_kvrocks(&Vec::from_iter(KVROCKS.split(' ')), core).await?,
        ];
        let [redis, kvrocks] = peers.each_ref().map(Server::redis);
        let (cluster, atoll) = self.start(nodes).await?;
        let (servers, client) = ([&atoll, &redis, &kvrocks], cluster.client().await?);
        for server in servers {
            self.fill(server, Keys::Flat).await?;
        }
        for row in rows {
            let turn = async |index: usize| match (row.case, index) {
                (Case::Put, 0) => load::put_small(&client, self.random_keys()).await,
                _ => row.load.send(&servers[index].addresses, self.random_keys()).await,
            };
            let rounds = alternate(servers, self.options.rounds, turn).await?;
            print_rounds(row.case, ["Atoll", "Redis", "Kvrocks"], rounds);
            figures.extend(row.figures(rounds));
        }
        Ok(figures)
    }

    async fn against_flat_keys(&self) -> anyhow::Result<Vec<Figure>> {
        let mut figures = Vec::new();
        for row in AGAINST_FLAT_KEYS.iter().filter(|row| self.runs(row.case)) {
            // Each kind has a node of its own, so that neither pays for compacting the other's keys.
            let (kinds, nodes) =
                ([row.keys, Keys::Flat], [self.start(1).await?, self.start(1).await?]);
            let servers = nodes.each_ref().map(|(_, server)| server);
            for (server, keys) in servers.into_iter().zip(kinds).filter(|(_, k)| k.exist_already())
            {
                self.fill(server, keys).await?;
            }
            let written = Cell::new(0);
            let turn = async |index: usize| {
                let (load, addresses) = (Load::pipelined(kinds[index]), &servers[index].addresses);
                if kinds[index].exist_already() {
                    return load.send(addresses, self.random_keys()).await;
                }
                let new_keys = std::iter::repeat_with(|| written.replace(written.get() + 1));
                load.send(addresses, lasting(self.turn(), new_keys)).await
            };
            let rounds = alternate(servers, self.options.rounds, turn).await?;
            print_rounds(row.case, ["these keys", "flat keys"], rounds);
            figures.push(row.figure(rounds));
        }
        Ok(figures)
    }

    async fn fill_tenfold(&self) -> anyhow::Result<[Figure; 2]> {
        let (cluster, node) = self.start(1).await?;
        let (pid, keys) = (cluster.settled().await?.nodes[0].pid, 0..10 * self.options.keys);
        let round = Round::measure(&node, Load::pipelined(Keys::Flat).send(&node.addresses, keys));
        let round = round.await?;
        print_rounds(Case::Fill, ["Atoll"], [round]);
        let peak = peak_memory_bytes(pid).context("the node has ended")?;
        let (slowest_ms, memory) = (round.speed.slowest_ms, peak as f64 / MEMORY.0 as f64);
        Ok([
            Figure {
                name: "Slowest request of a load",
                measured: format!("{slowest_ms:.0} ms, among {} keys", round.speed.requests),
                target: "at most 1 s",
                is_met: slowest_ms <= 1000.0,
            },
            Figure {
                name: "Peak resident memory in that load",
                measured: format!("{memory:.2} times `memory`"),
                target: "at most 1.2",
                is_met: memory <= 1.2,
            },
        ])
    }

    async fn under_quota(&self, nodes: usize) -> anyhow::Result<[f64; 2]> {
        let (cluster, server) = self.start(nodes).await?;
        self.fill(&server, Keys::Flat).await?;
        scaling::rates(&cluster, self.options.keys, self.turn()).await
    }

    async fn start(&self, nodes: usize) -> anyhow::Result<(Cluster, Server)> {
        let cluster = self.cores.for_servers(Setup { nodes, ..self.setup.clone() }.start()).await?;
        let server = Server::whole(&cluster).await?;
        Ok((cluster, server))
    }

    /// Long pipelines get three nodes filled in reasonable time.
    async fn fill(&self, server: &Server, keys: Keys) -> anyhow::Result<()> {
        let load = Load::Set { clients: 6, pipeline: 500, keys };
        load.send(&server.addresses, 0..self.options.keys).await?;
        server.until_idle().await
    }

    fn turn(&self) -> Duration {
        Duration::from_secs(self.options.seconds.into())
    }

    /// The keys of one turn.
    fn random_keys(&self) -> impl Iterator<Item = u32> {
        let draw = || self.rng.borrow_mut().random_range(0..self.options.keys);
        lasting(self.turn(), std::iter::repeat_with(draw))
    }
}

fn print_rounds<const N: usize>(case: Case, names: [&str; N], rounds: [Round; N]) {
    let case = case.to_possible_value().expect("no case is hidden");
    for (name, round) in names.into_iter().zip(rounds) {
        println!("{}, {name}: {round}", case.get_name());
    }
}
