//! Proposals: who sees them, who waits for them, and what their ends leave.

use std::task::Waker;

use atoll_core::Ballot;
use atoll_core::rows::{self, RowValue};
use atoll_core::stored::Record;
use atoll_placement::NodeId;
use atoll_resp::{Command, Protocol};

use super::{Node, address, put};
use crate::batch::{Batch, BatchJob, Forwarded, Terms, Trial, Withdraw};
use crate::proposals::{Propose, Standing, Vote};
use crate::rules::Rules;
use crate::{Context, HoldId, Mode, Obstacle, Phase, Scope};

fn batch(line: &str) -> Batch {
    let command = Command::new(line.split(' ').map(|word| word.to_owned().into()).collect());
    let terms = Terms { protocol: Protocol::Resp2, max_bytes: 1 << 20, is_transaction: false };
    Batch::new(vec![command.unwrap()], Vec::new(), terms)
}

fn ballot(driver: u64, number: u64) -> Ballot {
    Ballot { driver: NodeId(driver), number, first_slot: 0 }
}

fn try_propose(
    node: &mut Node,
    ballot: Ballot,
    line: &str,
    is_whole: bool,
) -> Result<Vote, Obstacle> {
    node.run(Propose { batch: &batch(line), ballot, is_whole, seed: 1 })
}

/// Returns the reply.
fn propose(node: &mut Node, ballot: Ballot, line: &str) -> String {
    match try_propose(node, ballot, line, false).unwrap() {
        Vote::Yes { replies, .. } => String::from_utf8_lossy(&replies.bytes).trim().into(),
        other => panic!("{other:?}"),
    }
}

fn resolve(node: &mut Node, commits: &[Ballot], aborts: &[Ballot]) {
    let context = Context { now_ms: 1, now: node.now, rules: &Rules::default(), free_bytes: 0 };
    node.sequencer.resolve(commits, aborts, context, |_| {
        node.last_ticket.0 += 1;
        node.last_ticket
    });
}

fn retire(node: &mut Node) -> Vec<Ballot> {
    node.publish();
    node.sequencer.retire(node.last_ticket).0
}

fn is_granted(node: &mut Node, hold: HoldId) -> bool {
    node.sequencer.holds.poll(hold, Waker::noop()).is_ready()
}

fn published(node: &Node, key: &str) -> Option<Record> {
    let row = node.sequencer.buckets.published(node.bucket, &rows::object_key(&address(key)))?;
    Some(Record::from_row_value(row.value?.to_vec().into()).unwrap())
}

#[test]
fn proposals_build_on_each_other_and_each_commit_gets_a_version_of_its_own() {
    let (node, all) = (&mut Node::new(), [1, 2, 3].map(|number| ballot(1, number)));
    assert_eq!(all.map(|ballot| propose(node, ballot, "INCR k")), [":1", ":2", ":3"]);
    assert_eq!(node.sequencer.proposals.standing(all[2]), Standing::Ready(vec![2]));
    assert!(retire(node).is_empty() && !node.shows("k"));

    // The word that the first has committed may be lost, but it follows from that of the last.
    resolve(node, &all[2..], &[]);
    assert_eq!(retire(node), all);
    let record = published(node, "k").unwrap();
    assert_eq!((record.version, &record.value[..]), (3, &b"3"[..]));
    node.flush();
    assert_eq!((node.sequencer.weight_bytes(), node.sequencer.first_needed()), (0, None));
}

#[test]
fn an_abort_takes_along_all_that_is_built_on_it_and_nothing_else() {
    let (node, [a, b, c, d, e]) = (&mut Node::new(), [1, 2, 3, 4, 5].map(|n| ballot(n, n)));
    propose(node, a, "SET x 10");
    propose(node, b, "MSET x 20 y 20");
    propose(node, c, "INCR y");
    propose(node, d, "INCR z");
    assert_eq!(node.sequencer.proposals.standing(b), Standing::Waiting);

    resolve(node, &[], &[b]);
    let standings = [a, b, c, d].map(|ballot| node.sequencer.proposals.standing(ballot));
    assert_eq!(standings.map(|own| own == Standing::Gone), [false, true, true, false]);
    assert_eq!(propose(node, e, "INCR x"), ":11");
    resolve(node, &[a, d], &[]);
    assert_eq!(node.sequencer.proposals.standing(e), Standing::Ready(Vec::new()));
    retire(node);
    assert!(published(node, "x").unwrap().value == "10" && !node.shows("y"));
    let needed = node.sequencer.first_needed();
    node.flush();
    assert!(needed.is_some() && node.sequencer.first_needed() == needed, "`e` needs the log");
}

#[test]
fn a_proposal_never_follows_one_of_a_higher_rank_unless_it_has_no_other_owner() {
    let node = &mut Node::new();
    propose(node, ballot(1, 50), "INCR k");
    assert_eq!(try_propose(node, ballot(2, 40), "INCR k", false).unwrap(), Vote::Again(50));
    assert!(matches!(try_propose(node, ballot(2, 41), "INCR k", true), Ok(Vote::Yes { .. })));
    assert_eq!(try_propose(node, ballot(3, 45), "INCR k", false).unwrap(), Vote::Again(50));
}

#[test]
fn readers_holds_and_hand_overs_wait_until_a_proposal_retires_and_a_hold_stops_new_ones() {
    let (node, own, key) = (&mut Node::new(), ballot(1, 1), address("k"));
    propose(node, own, "SET k v");
    assert!(matches!(node.run(&put("k", None)), Err(Obstacle::Held)));
    assert!(node.sequencer.waits().await_decision(&address("other")).is_none());
    let waits = [
        node.sequencer.waits().await_decision(&key).unwrap(),
        node.sequencer.waits().await_decisions(&Default::default()).unwrap(),
        node.sequencer.waits().ask(Scope::of(Mode::Plain, [&key])),
    ];
    assert!(matches!(try_propose(node, ballot(1, 2), "SET k w", false), Err(Obstacle::Held)));
    node.sequencer.buckets.set_phase(node.bucket, Phase::Draining);
    assert!(matches!(try_propose(node, ballot(1, 3), "SET j w", false), Err(Obstacle::Held)));

    resolve(node, &[own], &[]);
    assert_eq!(node.sequencer.retire(node.last_ticket), (Vec::new(), false));
    assert_eq!(waits.map(|hold| is_granted(node, hold)), [false; 3]);
    node.publish();
    assert_eq!(node.sequencer.retire(node.last_ticket), (vec![own], true));
    assert_eq!(waits.map(|hold| is_granted(node, hold)), [true; 3]);
}

#[test]
fn batches_with_one_owner_join_the_proposals_at_a_key_but_do_not_keep_them_going() {
    let (node, batch) = (&mut Node::new(), &batch("INCR k"));
    propose(node, ballot(1, 1), "INCR k");
    for number in 2..100 {
        match node.run(BatchJob { batch, forwarded: None, seed: 1 }) {
            Ok(None) => _ = try_propose(node, ballot(1, number), "INCR k", true).unwrap(),
            other => return assert!(number > 2 && matches!(other, Err(Obstacle::Held))),
        }
    }
    panic!("the key never gets back to plain commits");
}

#[test]
fn forwarded_batches_share_one_row_and_one_that_is_withdrawn_never_runs() {
    let (mut node, batch) = (Node::new(), &batch("INCR k"));
    let sending =
        |number| Forwarded { address: Default::default(), sender: NodeId(1), mailbox: 0, number };
    let run = |node: &mut Node, number| {
        node.run(BatchJob { batch, forwarded: Some(&sending(number)), seed: 1 })
    };
    for number in 1..=100 {
        assert!(matches!(run(&mut node, number), Ok(Some(Trial::Replied(_)))));
    }
    let mut node = node.successor();
    assert_eq!(node.store.len(), 2);
    assert_eq!(node.run(Withdraw(&sending(100))).unwrap().unwrap().bytes, ":100\r\n");
    assert_eq!(node.run(Withdraw(&sending(101))).unwrap(), None);
    assert!(matches!(run(&mut node, 101), Err(Obstacle::Rejected(_))));
}
