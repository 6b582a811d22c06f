//! Each command takes effect once and at one instant, also while owners change.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::thread::{self, JoinHandle};

use atoll_e2e::{Leader, RedisConnection, RedisReply, metric, signal, until};
use nix::sys::signal::Signal::SIGKILL;

use super::{check, connect_to_each};
use crate::start;

/// Clients that each repeat a step until they are stopped.
#[derive(Default)]
struct Clients {
    is_stopping: Arc<AtomicBool>,
    threads: Vec<(JoinHandle<()>, Arc<AtomicI64>)>,
}

impl Clients {
    fn add(&mut self, address: &str, mut step: impl FnMut(&mut RedisConnection) + Send + 'static) {
        let (mut redis, steps) =
            (RedisConnection::open(address).unwrap(), Arc::<AtomicI64>::default());
        let (is_stopping, counted) = (self.is_stopping.clone(), steps.clone());
        let thread = thread::spawn(move || {
            while !is_stopping.load(SeqCst) {
                step(&mut redis);
                counted.fetch_add(1, SeqCst);
            }
        });
        self.threads.push((thread, steps));
    }

    async fn until_each_has_gone_on(&self) {
        for (thread, steps) in &self.threads {
            let goal = steps.load(SeqCst) + 5;
            let is_there =
                async || (thread.is_finished() || steps.load(SeqCst) >= goal).then_some(());
            until("each client has gone on", is_there).await.unwrap();
        }
    }

    /// Returns how many steps each has taken.
    fn stop(self) -> Vec<i64> {
        self.is_stopping.store(true, SeqCst);
        let end = |(thread, steps): (JoinHandle<()>, Arc<AtomicI64>)| {
            thread.join().unwrap();
            steps.load(SeqCst)
        };
        self.threads.into_iter().map(end).collect()
    }
}

fn numbers(reply: &RedisReply) -> Vec<i64> {
    let RedisReply::Array(items) = reply else { panic!("{reply}") };
    let number = |item: &RedisReply| item.to_string().parse().unwrap_or_else(|_| panic!("{reply}"));
    items.iter().map(number).collect()
}

/// Sends commands at once, and returns their replies.
fn pipeline(redis: &mut RedisConnection, commands: &[String]) -> Vec<RedisReply> {
    commands.iter().for_each(|line| redis.send(&Vec::from_iter(line.split(' '))).unwrap());
    commands.iter().map(|_| redis.receive().unwrap()).collect()
}

#[tokio::test]
async fn counters_transfers_and_pipelines_stay_exact_through_moves_and_a_crash() {
    let (cluster, client) = start().await;
    let nodes = cluster.settled().await.unwrap().nodes;
    let keys = |name: &'static str| (0..12).map(move |number| format!("{name}{number}"));
    let lines =
        |command: &str, name| Vec::from_iter(keys(name).map(|key| format!("{command} {key}")));
    let read = |name| format!("MGET {}", Vec::from_iter(keys(name)).join(" "));
    let mut redis = RedisConnection::open(nodes[0].resp.as_ref().unwrap()).unwrap();
    pipeline(
        &mut redis,
        &Vec::from_iter(keys("account").chain(keys("step")).map(|key| format!("SET {key} 0"))),
    );

    let mut clients = Clients::default();
    let address = |index: usize| nodes[index % 2].resp.clone().unwrap();
    for index in 0..2 {
        // Single commands on keys that the transactions below use too.
        let increments = lines("INCR", "hot");
        clients.add(&address(index), move |redis| {
            increments.iter().for_each(|line| {
                assert!(matches!(redis.run(line).unwrap(), RedisReply::Integer(_)))
            });
        });
        let transfers = keys("account")
            .zip([1, -1].into_iter().cycle())
            .map(|(key, by)| format!("INCRBY {key} {by}"));
        let transaction = Vec::from_iter(
            ["MULTI".into()]
                .into_iter()
                .chain(transfers)
                .chain(lines("INCR", "hot"))
                .chain(["EXEC".into()]),
        );
        clients.add(&address(index), move |redis| {
            assert_eq!(
                numbers(pipeline(redis, &transaction).last().unwrap())[..12].iter().sum::<i64>(),
                0
            );
        });
    }
    let steps = lines("INCR", "step");
    clients.add(&address(0), move |redis| {
        steps.chunks(4).for_each(|chunk| _ = numbers(&RedisReply::Array(pipeline(redis, chunk))));
    });
    let (accounts, steps) = (read("account"), read("step"));
    clients.add(&address(1), move |redis| {
        assert_eq!(numbers(&redis.run(&accounts).unwrap()).iter().sum::<i64>(), 0);
        let steps = numbers(&redis.run(&steps).unwrap());
        assert!(steps.is_sorted_by(|a, b| a >= b) && steps[0] - steps[11] <= 1, "{steps:?}");
    });

    clients.until_each_has_gone_on().await;
    Leader::of(&client).await.unwrap().move_halves(&nodes[0].name, &nodes[2].name).await.unwrap();
    clients.until_each_has_gone_on().await;
    signal(nodes[2].pid, SIGKILL).unwrap();
    clients.until_each_has_gone_on().await;
    let taken = clients.stop();

    assert_eq!(numbers(&redis.run(&read("hot")).unwrap()), [taken[..4].iter().sum::<i64>(); 12]);
    assert_eq!(numbers(&redis.run(&read("step")).unwrap()), [taken[4]; 12]);
    check(&mut redis, &format!("GET account0 -> {}", taken[1] + taken[3]));
}

#[tokio::test]
async fn a_pipeline_shares_appends_in_order() {
    let (cluster, _) = start().await;
    let nodes = cluster.settled().await.unwrap().nodes;
    let appends = async || {
        let mut total = 0.0;
        for node in &nodes {
            total +=
                metric(&node.metrics, "atoll_log_append_duration_seconds_count").await.unwrap();
        }
        total
    };
    let before = appends().await;
    for (round, mut redis) in (0..).zip(connect_to_each(&cluster).await) {
        let replies = pipeline(&mut redis, &vec!["INCR counter".into(); 1000]);
        assert!(
            numbers(&RedisReply::Array(replies))
                .into_iter()
                .eq(round * 1000 + 1..=round * 1000 + 1000)
        );
    }
    assert!(appends().await - before < 300.0);
}
