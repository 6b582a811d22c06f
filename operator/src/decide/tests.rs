use std::time::Duration;

use atoll_placement::NodeId;
use rand::prelude::*;

use super::*;
use crate::manifest::Manifest;

/// Reads `n0 n1:old,down c0:leads` as two nodes and a coordinator. Each is ready and current unless
/// it says otherwise, and a node has buckets.
pub(crate) fn parse(text: &str) -> Vec<(String, Observed)> {
    let process = |word: &str| {
        let (short, traits) = word.split_once(':').unwrap_or((word, ""));
        let has = |wanted| traits.split(',').any(|word| word == wanted);
        let pick = |choices: [&'static str; 2]| choices.into_iter().position(has);
        let ended = |failed_starts, ms| Observed::Ended {
            unreported: has("gone").then_some(NodeId(7)),
            since: Duration::from_millis(ms),
            failed_starts,
        };
        let state = match traits {
            "stopping" | "overdue" => Observed::Stopping { overdue: has("overdue") },
            "failed" => Observed::Failed,
            "gone" => ended(0, 0),
            "resting" => ended(3, 999),
            "rested" => ended(3, 1000),
            _ => Observed::Running(Running {
                health: pick(["down", "silent"])
                    .map_or(Health::Ready, |i| [Health::Down, Health::Doubtful][i]),
                fit: pick(["old", "foreign"])
                    .map_or(Fit::Current, |i| [Fit::Outdated, Fit::Foreign][i]),
                leads: has("leads"),
                buckets: (short.starts_with('n') && !has("empty")).into(),
                drain: pick(["leaving", "drained"])
                    .map(|i| [MoveReason::Roll, MoveReason::Drain][i]),
                eviction: traits.split(',').find_map(|word| word.parse().ok()),
                search_keys: pick(["unsearched", "searched"])
                    .map(|count| digest(&vec![Default::default(); count])),
            }),
        };
        let set = if short.starts_with('n') { "node" } else { "coordinator" };
        (format!("quickstart-{set}-{}", &short[1..]), state)
    };
    text.split_whitespace().map(process).collect()
}

/// Checks the decision for the quickstart, which wants three nodes and two coordinators.
#[track_caller]
fn check(observed: &str, expected: &str) {
    let actions = decide(&Manifest::quickstart().cluster().unwrap(), &parse(observed));
    let words = actions.into_iter().map(|action| match action {
        Action::Start(process) => format!("start {}", process.name),
        Action::Drain(name, reason) => format!("{} {name}", reason.label()),
        Action::Restore(name) => format!("restore {name}"),
        Action::SetEviction(name, eviction) => format!("{eviction} {name}"),
        Action::SetSearchKeys(name) => format!("declare {name}"),
        Action::Stop(name) => format!("stop {name}"),
        Action::ReportGone(name, _) => format!("report {name}"),
    });
    let words = Vec::from_iter(words).join(", ");
    assert_eq!(
        words.replace("quickstart-node-", "n").replace("quickstart-coordinator-", "c"),
        expected
    );
}

#[test]
fn a_settled_cluster_needs_nothing() {
    check("c0 c1 n0 n1 n2", "");
    check("c0 c1 n0 n1:down n7:drained", "");
}

#[test]
fn a_node_with_another_policy_is_told_and_not_replaced() {
    check("c0 c1 n0:lottery n1:seda n2:none,down", "Lottery n1, Lottery n2");
}

#[test]
fn missing_processes_start_at_once_under_the_lowest_free_names() {
    check("c1 n1", "start c0, start n0, start n2");
    check("c0 c1 n0 n1:stopping n2", "start n3");
    check("c0 c1 n0 n1:failed n2", "stop n1, start n3");
}

#[test]
fn a_dead_node_is_reported_and_replaced() {
    check("c0 c1 n0 n1:gone n2", "report n1, start n1");
    check("c0 c1 n0 n1:gone n1:down n2", "report n1");
    check("c0:gone c1 n0 n1 n2", "start c0");
}

#[test]
fn a_process_that_keeps_failing_waits_before_it_starts_again() {
    check("c0 c1 n0 n1:resting n2", "");
    check("c0 c1 n0 n1:rested n2", "start n1");
}

#[test]
fn a_node_too_many_is_emptied_and_then_stopped() {
    check("c0 c1 n0 n1 n2 n3 n4", "scale_in n4");
    check("c0 c1 n0 n1 n2 n3 n4:leaving", "");
    check("c0 c1 n0 n1 n2 n3 n4:leaving,empty", "stop n4");
    check("c0 c1 n0 n1 n2 n3 n4:stopping", "");
    check("c0 c1 n0 n1 n2 n3 n4:overdue", "scale_in n3");
}

#[test]
fn a_scale_in_takes_the_dead_and_the_drained_first() {
    check("c0 c1 n0:silent n1 n2 n3", "stop n0");
    check("c0 c1 n0 n1:drained,empty n2 n3", "stop n1");
    check("c0 c1 n0:silent n1:silent n2 n3", "");
}

#[test]
fn a_node_that_is_wanted_again_takes_its_share_again() {
    check("c0 c1 n0 n1 n2:leaving", "restore n2");
}

#[test]
fn a_roll_starts_a_replacement_before_it_takes_a_node_away() {
    check("c0 c1 n0:old n1:old n2:old", "start n3");
    check("c0 c1 n0:old n1:old n2:old n3:down", "");
    check("c0 c1 n0:old n1:old n2:old n3", "roll n2");
    check("c0 c1 n0:old n1:old n2:stopping n3", "");
}

#[test]
fn coordinators_roll_after_nodes_and_the_leader_last() {
    check("c0:old c1:old,leads n0:old n1 n2", "start n3");
    check("c0:old c1:old,leads c2 n0 n1 n2", "stop c0");
    check("c0 c1:old,leads c2 n0 n1 n2", "stop c1");
}

#[test]
fn a_spec_that_cannot_run_takes_nothing_away_and_gives_way_to_the_next() {
    check("c0 c1 n0:old,down n1:old n2:old n3:down", "");
    check("c0 c1 n0:old n1:old n2:old n3:old,down", "stop n3");
    check("c0:old,down c1:old,down n0:old,down n1:old,down n2:old,down", "start c2");
}

#[test]
fn a_roll_can_mend_what_keeps_reports_or_answers_from_getting_through() {
    check("c0:old,down c1:old,down n0 n1 n2 n3:gone", "report n3, start c2");
    check("c0 c1 n0:old,silent n1:old,silent n2:old,silent n3", "stop n2");
    check("c0 c1 n0:old,silent n1:old,silent n2:old,silent n3:silent", "");
}

#[test]
fn a_set_that_is_short_holds_up_no_other() {
    check("c0 n0 n1 n2 n3", "start c1, scale_in n3");
}

#[test]
fn processes_of_another_volume_stop_before_any_starts() {
    check("c0:foreign n0:foreign", "stop c0, stop n0");
}

#[test]
fn any_state_settles_without_losing_a_ready_process_that_is_needed() {
    const TRAITS: [&str; 8] = [
        "",
        "old",
        "old,down",
        "old,leaving",
        "leaving,empty",
        "drained,empty",
        "failed",
        "old,leads",
    ];
    let cluster = Manifest::quickstart().cluster().unwrap();
    let ready = |observed: &[(String, Observed)]| {
        let needed = |set| Members::of(set, observed).ready().min(set.replicas as usize);
        Vec::from_iter(cluster.sets.iter().map(needed))
    };
    for seed in 0..500 {
        let mut rng = StdRng::seed_from_u64(seed);
        let names = ["c0", "c1", "c2", "n0", "n1", "n2", "n3", "n4", "n5"];
        let words = names.map(|name| format!("{name}:{}", TRAITS.choose(&mut rng).unwrap()));
        let mut observed = parse(&words.join(" "));
        observed.retain(|_| rng.random_bool(0.8));
        for _ in 0..50 {
            let before = ready(&observed);
            for action in decide(&cluster, &observed) {
                carry_out(action, &mut observed);
            }
            for (_, state) in &mut observed {
                if let Observed::Running(Running { drain: Some(_), buckets, .. }) = state {
                    *buckets = 0;
                }
            }
            assert!(
                ready(&observed).iter().zip(&before).all(|(now, before)| now >= before),
                "seed {seed}"
            );
        }
        let is_current =
            |state: &Observed| matches!(state, Observed::Running(p) if p.fit == Fit::Current);
        assert!(observed.iter().all(|(_, state)| is_current(state)), "seed {seed}: {observed:?}");
        assert_eq!((observed.len(), ready(&observed)), (5, vec![2, 3]), "seed {seed}");
    }
}

#[test]
fn one_node_is_asked_to_store_search_keys_that_differ() {
    check("c0 c1 n0:unsearched n1 n2", "");
    check("c0 c1 n0 n1:searched n2:searched", "declare n1");
}

fn carry_out(action: Action, observed: &mut Vec<(String, Observed)>) {
    let (name, drain) = match action {
        Action::Start(process) => {
            let ready = Running { health: Health::Ready, ..Running::default() };
            return observed.push((process.name, Observed::Running(ready)));
        }
        Action::SetEviction(..) | Action::SetSearchKeys(_) => return,
        Action::Stop(name) | Action::ReportGone(name, _) => {
            return observed.retain(|p| p.0 != name);
        }
        Action::Drain(name, reason) => (name, Some(reason)),
        Action::Restore(name) => (name, None),
    };
    if let Some((_, Observed::Running(node))) = observed.iter_mut().find(|p| p.0 == name) {
        node.drain = drain;
    }
}
