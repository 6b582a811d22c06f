//! Redis batches that leave the node which their client asks, in the interleavings that could lose,
//! repeat or tear one. Node 0 is the driver, unless a test says otherwise.

use std::time::Duration;

use atoll_core::sabotage::{Safeguard, remove_on_this_thread};
use atoll_e2e::workloads::redis::{Connection, words};
use tokio::task::JoinHandle;
use tokio::time::Instant;

use crate::network::{connect, owners};
use crate::world::{LEASE, NODES, World, redis_address};

/// Long enough for a few messages and appends, and shorter than any timeout.
const MOMENT: Duration = Duration::from_millis(100);
/// The volume of the second is a local disk.
const SEEDS: [u64; 2] = [0, 1];

struct Scene {
    world: World,
    /// Two keys of each node. A script calls them `a0` and `b0`, `a1` and `b1`, and so on.
    keys: Vec<(String, String)>,
}

impl Scene {
    fn new(seed: u64) -> Self {
        let mut world = World::start(seed);
        let network = world.network.clone();
        let owner_of = world
            .finish(async move { owners(connect(&network, NODES[0], true, LEASE).await).await });
        let mut keys = Vec::new();
        for node in 0..NODES.len() {
            let own =
                (0..).map(|number| format!("key-{number}")).filter(|key| owner_of(key) == node);
            keys.extend(["a", "b"].map(|name| format!("{name}{node}")).into_iter().zip(own));
        }
        Self { world, keys }
    }

    /// Sends commands to a node, `times` times in a row. Gives the last reply of each time.
    fn repeat(
        &self,
        node: usize,
        script: &str,
        times: usize,
    ) -> JoinHandle<Vec<(String, Duration)>> {
        let real = |word: &str| {
            let named = self.keys.iter().find(|(name, _)| name == word);
            named.map_or(word.to_owned(), |(_, key)| key.clone())
        };
        let commands =
            Vec::from_iter(script.split(", ").map(|line| words(line.split(' ').map(real))));
        let site = self.world.site();
        self.world.spawn(async move {
            let mut connection =
                Connection::open(&site, &redis_address(NODES[node])).await.unwrap();
            let mut replies = Vec::new();
            for _ in 0..times {
                let began = Instant::now();
                let last = connection.call(&commands, LEASE * 30).await.pop().unwrap();
                replies.push((last.to_string(), began.elapsed()));
            }
            replies
        })
    }

    /// Sends commands, and lets them get as far as they can.
    fn begin(&mut self, node: usize, script: &str) -> JoinHandle<Vec<(String, Duration)>> {
        let call = self.repeat(node, script, 1);
        self.world.run_for(MOMENT);
        call
    }

    fn end(&mut self, call: JoinHandle<Vec<(String, Duration)>>) -> String {
        self.world.finish(call).unwrap().remove(0).0
    }

    fn run(&mut self, node: usize, script: &str) -> String {
        let call = self.repeat(node, script, 1);
        self.end(call)
    }

    fn hold_decisions_back(&self, is_held: bool) {
        self.world.hosts[0].storage.lock().weather.unreachable_below =
            is_held.then_some("decisions");
    }

    fn kill(&mut self, node: usize) {
        self.world.hosts[node].crash();
        self.world.hosts[node].down = true;
    }
}

#[test]
fn a_decision_that_comes_after_the_owners_have_given_up_does_not_count() {
    for mut scene in SEEDS.into_iter().map(Scene::new) {
        scene.world.finish(scene.repeat(0, "MSET b1 0 b2 0", 3)).unwrap();
        scene.hold_decisions_back(true);
        let call = scene.begin(0, "MULTI, INCR a1, INCR a2, EXEC");
        assert_eq!(scene.run(1, "INCRBY a1 10"), "10");
        scene.hold_decisions_back(false);
        assert_eq!(scene.end(call), "[11, 1]");
        assert_eq!(scene.run(2, "MGET a1 a2"), "[11, 1]");
    }
}

fn after_an_owner_has_died_before_it_heard_the_decision(seed: u64) -> String {
    let mut scene = Scene::new(seed);
    scene.hold_decisions_back(true);
    let call = scene.begin(0, "MULTI, INCR a1, INCR a2, EXEC");
    scene.kill(2);
    scene.hold_decisions_back(false);
    assert_eq!(scene.end(call), "[1, 1]");
    // These move the driver's log on, and would let it delete the decision.
    scene.world.finish(scene.repeat(0, "MSET b0 0 b1 0", 20)).unwrap();
    scene.run(1, "MGET a1 a2")
}

#[test]
fn a_decision_is_kept_until_the_successor_of_a_dead_owner_has_it() {
    assert_eq!(SEEDS.map(after_an_owner_has_died_before_it_heard_the_decision), ["[1, 1]"; 2]);
}

#[test]
fn without_a_look_at_the_decisions_a_successor_tears_a_batch() {
    remove_on_this_thread(Some(Safeguard::Proposals));
    assert_ne!(after_an_owner_has_died_before_it_heard_the_decision(0), "[1, 1]");
}

#[test]
fn owners_commit_what_a_dead_driver_has_decided_and_abort_the_rest() {
    for mut scene in SEEDS.into_iter().map(Scene::new) {
        scene.hold_decisions_back(true);
        let decided = scene.begin(0, "MSET a1 1 a2 1");
        scene.world.network.cut(NODES[0], NODES[2]);
        scene.hold_decisions_back(false);
        assert_eq!(scene.end(decided), "OK");
        scene.begin(0, "MSET b1 1 b2 1").abort();
        scene.kill(0);
        assert_eq!(scene.run(1, "MGET a1 a2"), "[1, 1]");
        assert_eq!(scene.run(1, "EXISTS b1 b2"), "0");
    }
}

#[test]
fn an_owner_that_has_only_read_and_fails_over_stops_the_commit() {
    for mut scene in SEEDS.into_iter().map(Scene::new) {
        scene.run(2, "SET a2 before");
        scene.hold_decisions_back(true);
        let call = scene.begin(0, "MULTI, GET a2, SET a0 written, EXEC");
        scene.kill(2);
        assert_eq!(scene.run(1, "SET a2 after"), "OK");
        scene.hold_decisions_back(false);
        assert_eq!(scene.end(call), "[after, OK]");
    }
}

/// The first batch waits for an owner that hangs, and the second builds on its proposal.
fn after_a_base_has_been_aborted(second_driver: usize) -> String {
    let mut scene = Scene::new(0);
    scene.world.hosts[2..].iter_mut().for_each(|host| host.paused = true);
    let _first = scene.begin(0, "MULTI, INCR a1, INCR a2, EXEC");
    scene.run(second_driver, "MULTI, INCR a0, INCR a1, EXEC")
}

#[test]
fn a_batch_whose_base_is_aborted_runs_again_without_it() {
    assert_eq!([0, 1].map(after_a_base_has_been_aborted), ["[1, 1]"; 2]);
}

#[test]
fn without_waiting_for_its_base_a_batch_shows_a_write_that_was_aborted() {
    remove_on_this_thread(Some(Safeguard::Bases));
    assert_eq!(after_a_base_has_been_aborted(0), "[1, 2]");
}

#[test]
fn batches_from_all_drivers_take_one_order_at_all_owners_and_leave_no_files() {
    for mut scene in SEEDS.into_iter().map(Scene::new) {
        scene.world.shuffle_messages();
        let script = "MULTI, INCR a0, INCR a1, INCR a2, EXEC";
        let calls = Vec::from_iter((0..9).map(|client| scene.repeat(client % 3, script, 10)));
        let replies = scene.world.finish(futures::future::try_join_all(calls)).unwrap();
        let mut replies = Vec::from_iter(replies.into_iter().flatten().map(|(reply, _)| reply));
        let mut expected = Vec::from_iter((1..=90).map(|n| format!("[{n}, {n}, {n}]")));
        [&mut replies, &mut expected].into_iter().for_each(|all| all.sort());
        assert_eq!(replies, expected);
        scene.world.run_for(LEASE * 2);
        assert_eq!(scene.world.files_in("decisions"), []);
    }
}

#[test]
fn a_pipeline_that_waits_for_a_hung_owner_leaves_the_other_owners_keys_free() {
    let mut scene = Scene::new(0);
    let time_of = |scene: &mut Scene, script| {
        let replies = scene.world.finish(scene.repeat(1, script, 100)).unwrap();
        assert!(replies.iter().all(|(reply, _)| reply == "OK"), "{replies:?}");
        replies.into_iter().map(|(_, time)| time).sum::<Duration>()
    };
    let scripts = ["SET a0 1", "SET a1 1", "MSET a0 1 a1 1"];
    let usual = scripts.map(|script| time_of(&mut scene, script));
    scene.world.hosts[2..].iter_mut().for_each(|host| host.paused = true);
    let waiting = scene.begin(0, "SET a0 2, SET a1 2, SET a2 2, SET b0 2");
    for (script, usual) in scripts.into_iter().zip(usual) {
        let time = time_of(&mut scene, script);
        assert!(time <= 2 * usual && !waiting.is_finished(), "{script}: {time:?}, not {usual:?}");
    }
}

/// Two batches are under way at once, and their owner dies after it has committed them.
fn after_the_answers_to_forwarded_batches_are_lost() -> [String; 2] {
    let mut scene = Scene::new(0);
    scene.run(0, "INCR a2");
    scene.world.network.cut(NODES[2], NODES[0]);
    let calls = ["INCR a2", "INCRBY b2 5"].map(|script| scene.begin(0, script));
    scene.kill(2);
    calls.map(|call| scene.end(call))
}

#[test]
fn a_forwarded_batch_whose_answer_is_lost_gets_its_replies_from_the_successor() {
    assert_eq!(after_the_answers_to_forwarded_batches_are_lost(), ["2", "5"]);
}

#[test]
fn without_its_mailbox_a_forwarded_batch_runs_twice() {
    remove_on_this_thread(Some(Safeguard::Receipt));
    assert_eq!(after_the_answers_to_forwarded_batches_are_lost(), ["3", "10"]);
}
