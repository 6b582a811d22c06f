use super::*;
use crate::{Epoch, Stance};

const LEASE: Duration = Duration::from_secs(2);

pub(crate) fn member(id: u64) -> Member {
    let contact = Contact { name: format!("node-{id}"), ..Contact::default() };
    Member { id: NodeId(id), contact, group: "home".into(), lease: LEASE }
}

pub(crate) fn log_of(node: NodeId) -> SealedLog {
    SealedLog { node, seal_slot: 7, lease: LEASE }
}

fn only(node: u64) -> Live {
    [(NodeId(node), Stance::default())].into()
}

pub(crate) fn owned_by_one_of(nodes: u64) -> Table {
    let mut table = Table::default();
    (1..=nodes).for_each(|id| table.admit(member(id)));
    table.balance(&only(1), &Loads::default());
    table
}

#[test]
fn every_address_lies_in_one_bucket() {
    let table = Table::default();
    for hash in [0, 1, (1 << 60) - 1, 1 << 60, u64::MAX] {
        let address = Address { hash, key: "k".into() };
        let holders: Vec<_> =
            table.buckets.iter().filter(|b| table.range_of(b).contains(&address)).collect();
        assert_eq!(holders, [table.bucket_at(&address)]);
    }
}

#[test]
fn a_log_is_needed_until_a_successor_has_recovered_every_bucket() {
    let mut table = owned_by_one_of(3);
    for (dead, successor) in [(1, 2), (2, 3)] {
        table.evict(log_of(NodeId(dead)));
        table.balance(&only(successor), &Loads::default());
    }
    assert_eq!(table.logs_to_replay(&table.buckets[0]), [log_of(NodeId(1)), log_of(NodeId(2))]);

    for bucket in table.buckets.clone() {
        let tenancy = bucket.tenancy().unwrap();
        table.mark_recovered(Tenancy { epoch: Epoch(bucket.epoch.0 - 1), ..tenancy });
        assert_eq!(table.spent_logs().count(), 0, "a former owner's word does not count");
        table.mark_recovered(tenancy);
    }
    assert_eq!(table.spent_logs().count(), 2);
}

#[test]
fn a_bucket_whose_target_left_returns_to_its_owner_in_a_new_epoch() {
    let mut table = owned_by_one_of(2);
    table.buckets[0].change = Some(Change::Move(NodeId(2)));
    table.evict(log_of(NodeId(2)));
    table.hand_over(table.buckets[0].tenancy().unwrap());
    assert_eq!((table.buckets[0].owner, table.buckets[0].epoch), (Some(NodeId(1)), Epoch(2)));
}

#[test]
fn a_restarted_leader_leads_again_and_a_newcomer_stands_by() {
    let start = |id, name: &str| Coordinator {
        id: CoordinatorId(id),
        contact: Contact { name: name.into(), ..Contact::default() },
    };
    let mut table = Table::default();
    table.register(start(1, "a"));
    table.register(start(2, "b"));
    assert_eq!((table.term, table.leader), (1, Some(CoordinatorId(1))));
    table.register(start(3, "a"));
    assert_eq!((table.term, table.leader), (2, Some(CoordinatorId(3))));
    assert_eq!(table.coordinators.len(), 2);
}

#[test]
fn a_node_that_has_been_evicted_is_not_admitted_again() {
    let mut table = Table::default();
    table.admit(member(1));
    table.evict(SealedLog { node: NodeId(1), seal_slot: 1, lease: LEASE });
    table.admit(member(1));
    assert!(table.members.is_empty());
}
