//! The same random commands go to Redis and to three nodes, and the replies must agree.
//!
//! `ATOLL_TEST_SEEDS=100..200` chooses the seeds.

mod agreement;

use std::collections::BTreeSet;
use std::ops::Range;

use anyhow::{Context, bail, ensure};
use atoll_e2e::{RedisConnection, RedisReply, RedisServer};
use atoll_resp::COMMANDS;

use self::agreement::{agree, cursor_index, lower, page};
use super::commands::{Generator, Step, Words};

/// For each seed and protocol.
const COMMANDS_IN_A_RUN: usize = 1200;
const SHOWN_COMMANDS: usize = 40;
/// Far more than a scan of a few keys needs.
const MAX_PAGES: usize = 1000;

#[tokio::test]
#[ignore = "run by e2e/redis/test"]
async fn random_commands_get_the_replies_that_redis_gives() {
    let redis = RedisServer::start(&[], None).await.unwrap();
    let cluster = crate::setup().start().await.unwrap();
    let nodes = cluster.settled().await.unwrap().nodes;
    let nodes = Vec::from_iter(nodes.into_iter().map(|node| node.resp.unwrap()));
    for seed in seeds(0..2) {
        for protocol in [2, 3] {
            let mut run = Run::connect(&redis.address(), &nodes).unwrap();
            if let Err(error) = run.play(Generator::new(seed, protocol)) {
                let last =
                    run.history[run.history.len().saturating_sub(SHOWN_COMMANDS)..].join("\n");
                panic!("seed {seed}, RESP{protocol}, after\n{last}\n\n{error:#}");
            }
            let names = COMMANDS.iter().map(|spec| spec.name);
            let unsent = Vec::from_iter(names.filter(|name| !run.names.contains(*name)));
            assert!(unsent.is_empty(), "seed {seed}, RESP{protocol}: never sent {unsent:?}");
            println!("seed {seed}, RESP{protocol}: {} commands agree", run.history.len());
        }
    }
}

fn seeds(by_default: Range<u64>) -> Range<u64> {
    let Ok(range) = std::env::var("ATOLL_TEST_SEEDS") else { return by_default };
    let (start, end) = range.split_once("..").expect("ATOLL_TEST_SEEDS is a range such as 0..100");
    start.parse().unwrap()..end.parse().unwrap()
}

struct Run {
    pairs: Vec<Pair>,
    /// Each command so far, with Redis's reply.
    history: Vec<String>,
    names: BTreeSet<String>,
}

/// A connection to one node, and its twin.
struct Pair {
    redis: RedisConnection,
    atoll: RedisConnection,
    /// The commands that `EXEC` will answer for.
    queued: Vec<Words>,
}

impl Run {
    fn connect(redis: &str, nodes: &[String]) -> anyhow::Result<Self> {
        let mut pairs = Vec::new();
        for node in nodes {
            let (redis, atoll) = (RedisConnection::open(redis)?, RedisConnection::open(node)?);
            pairs.push(Pair { redis, atoll, queued: Vec::new() });
        }
        Ok(Self { pairs, history: Vec::new(), names: BTreeSet::new() })
    }

    fn play(&mut self, mut generator: Generator) -> anyhow::Result<()> {
        self.take(generator.opening())?;
        while self.history.len() < COMMANDS_IN_A_RUN {
            self.take(generator.episode())?;
        }
        self.take(generator.closing())
    }

    fn take(&mut self, steps: Vec<Step>) -> anyhow::Result<()> {
        for step in steps {
            match step {
                Step::Pipeline(on, commands) => self.pipeline(on, &commands)?,
                Step::Iteration(on, scan) => self.iteration(on, &scan)?,
                Step::Pause(time) => std::thread::sleep(time),
            }
        }
        Ok(())
    }

    fn pipeline(&mut self, on: usize, commands: &[Words]) -> anyhow::Result<()> {
        let pair = &mut self.pairs[on];
        for command in commands {
            pair.redis.send(command)?;
            pair.atoll.send(command)?;
        }
        for (index, command) in commands.iter().enumerate() {
            let redis = pair.redis.receive().context("no reply from Redis")?;
            let place = format!("node {on}, {} of {}", index + 1, commands.len());
            self.history.push(format!("{place}: {} -> {redis:?}", show(command)));
            self.names.insert(lower(&command[0]));
            let atoll = pair.atoll.receive().context("no reply from Atoll")?;
            pair.compare(command, &redis, &atoll)?;
        }
        Ok(())
    }

    fn iteration(&mut self, on: usize, scan: &Words) -> anyhow::Result<()> {
        self.history.push(format!("node {on}, to its end: {}", show(scan)));
        let redis = iterate(&mut self.pairs[on].redis, scan.clone()).context("Redis")?;
        let atoll = iterate(&mut self.pairs[on].atoll, scan.clone()).context("Atoll")?;
        ensure!(redis == atoll, difference(scan, &redis, &atoll));
        Ok(())
    }
}

impl Pair {
    fn compare(
        &mut self,
        command: &Words,
        redis: &RedisReply,
        atoll: &RedisReply,
    ) -> anyhow::Result<()> {
        let name = lower(&command[0]);
        if let ("exec", RedisReply::Array(redis), RedisReply::Array(atoll)) = (&*name, redis, atoll)
            && redis.len() == atoll.len()
        {
            assert_eq!(self.queued.len(), redis.len());
            for ((command, redis), atoll) in self.queued.iter().zip(redis).zip(atoll) {
                ensure!(
                    agree(command, redis, atoll),
                    "in EXEC, {}",
                    difference(command, redis, atoll)
                );
            }
        } else {
            ensure!(agree(command, redis, atoll), difference(command, redis, atoll));
        }
        match redis {
            RedisReply::Status(status) if status == "QUEUED" => self.queued.push(command.clone()),
            RedisReply::Status(_) if name == "multi" => self.queued.clear(),
            _ => {}
        }
        Ok(())
    }
}

/// All that a scan finds, in order, or its error.
fn iterate(connection: &mut RedisConnection, mut scan: Words) -> anyhow::Result<RedisReply> {
    let (mut found, index) = (BTreeSet::new(), cursor_index(&scan));
    for _ in 0..MAX_PAGES {
        let reply = connection.call(&scan)?;
        let Some((cursor, entries)) = page(&scan, &reply) else { return Ok(reply) };
        found.extend(entries);
        if cursor == 0 {
            return Ok(RedisReply::Set(found.into_iter().flatten().collect()));
        }
        scan[index] = cursor.to_string().into();
    }
    bail!("the scan has not ended after {MAX_PAGES} pages")
}

fn difference(command: &Words, redis: &RedisReply, atoll: &RedisReply) -> String {
    format!("{}\nRedis: {redis:?}\nAtoll: {atoll:?}", show(command))
}

fn show(command: &Words) -> String {
    let word = |word: &Vec<u8>| match word.len() {
        ..=40 => format!("\"{}\"", word.escape_ascii()),
        length => format!("<{length} bytes from \"{}\">", word[..8].escape_ascii()),
    };
    Vec::from_iter(command.iter().map(word)).join(" ")
}
