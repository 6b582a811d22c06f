//! The ownership table, and every change that can be made to it.

use std::time::Duration;

use crate::{Address, AddressRange, BucketId, CoordinatorId, Epoch, MoveReason, NodeId};

/// How many buckets a new volume has.
pub const INITIAL_BUCKETS: u64 = 16;

/// Who is in the cluster, and who owns what.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Table {
    /// Rises by one with every change.
    pub version: u64,
    /// Rises by one whenever a coordinator takes the lead.
    pub term: u64,
    /// The coordinator that claimed this term.
    pub leader: Option<CoordinatorId>,
    /// The leader and its standbys.
    pub coordinators: Vec<Coordinator>,
    /// The nodes, in order of name.
    pub members: Vec<Member>,
    /// The buckets, in order. The first starts at the lowest address, and each ends at the next.
    pub buckets: Vec<Bucket>,
    /// The logs of evicted nodes, until they are collected.
    pub sealed: Vec<SealedLog>,
}

/// How to find a process.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Contact {
    /// The name, which lasts over restarts.
    pub name: String,
    /// Its gRPC port, as `HOST:PORT`.
    pub grpc: String,
    /// Its metrics and probes, as `HOST:PORT`.
    pub metrics: String,
    /// The process id on its machine.
    pub pid: u32,
}

/// A coordinator that has registered.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Coordinator {
    /// This start of it.
    pub id: CoordinatorId,
    /// How to find it.
    pub contact: Contact,
}

/// A node that has been admitted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    /// This start of it.
    pub id: NodeId,
    /// How to find it.
    pub contact: Contact,
    /// Its buddy group.
    pub group: String,
    /// How long it serves after a log append began, and so how long a successor waits.
    pub lease: Duration,
}

/// A range of addresses with one owner.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bucket {
    /// Names its data on the volume.
    pub id: BucketId,
    /// Its first address.
    pub start: Address,
    /// The node that orders its writes.
    pub owner: Option<NodeId>,
    /// Rises whenever it is given to a node.
    pub epoch: Epoch,
    /// The node that the owner is to hand it to.
    pub moving_to: Option<NodeId>,
    /// Why it is moving, or else why it was handed to its owner.
    pub move_reason: Option<MoveReason>,
    /// Evicted owners, oldest first, whose logs must be replayed and whose leases must pass.
    pub recover_from: Vec<NodeId>,
    /// Whether its data has been made. From then on, finding none means damage.
    pub created: bool,
}

impl Bucket {
    pub(crate) fn plan_move(&mut self, target: NodeId, reason: MoveReason) {
        (self.moving_to, self.move_reason) = (Some(target), Some(reason));
    }

    pub(crate) fn give_to(&mut self, node: NodeId) {
        self.owner = Some(node);
        self.epoch.0 += 1;
        self.moving_to = None;
    }
}

/// A log that takes no more entries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SealedLog {
    /// The node that wrote it.
    pub node: NodeId,
    /// The slot that holds the seal.
    pub seal_slot: u64,
    /// The lease that the node served under.
    pub lease: Duration,
}

impl Default for Table {
    /// The table of a new volume: equal buckets that nobody owns.
    fn default() -> Self {
        let width = u64::MAX / INITIAL_BUCKETS + 1;
        let bucket = |index| Bucket {
            id: BucketId(index),
            start: Address::first_with(index * width),
            owner: None,
            epoch: Epoch::default(),
            moving_to: None,
            move_reason: None,
            recover_from: Vec::new(),
            created: false,
        };
        Self {
            version: 0,
            term: 0,
            leader: None,
            coordinators: Vec::new(),
            members: Vec::new(),
            buckets: (0..INITIAL_BUCKETS).map(bucket).collect(),
            sealed: Vec::new(),
        }
    }
}

impl Table {
    /// The bucket that holds an address.
    pub fn bucket_at(&self, address: &Address) -> &Bucket {
        &self.buckets[self.buckets.partition_point(|bucket| bucket.start <= *address) - 1]
    }

    /// The bucket with this id.
    pub fn bucket(&self, id: BucketId) -> Option<&Bucket> {
        self.buckets.iter().find(|bucket| bucket.id == id)
    }

    /// The addresses of a bucket of this table.
    pub fn range_of(&self, bucket: &Bucket) -> AddressRange {
        let next = self.buckets.partition_point(|other| other.start <= bucket.start);
        let end = self.buckets.get(next).map(|next| next.start.clone());
        AddressRange { start: bucket.start.clone(), end }
    }

    /// The buckets that a node owns.
    pub fn buckets_of(&self, node: NodeId) -> impl Iterator<Item = &Bucket> {
        self.buckets.iter().filter(move |bucket| bucket.owner == Some(node))
    }

    /// How many buckets a node owns, or is about to.
    pub fn share_of(&self, node: NodeId) -> usize {
        self.buckets.iter().filter(|b| [b.owner, b.moving_to].contains(&Some(node))).count()
    }

    /// The member with this id.
    pub fn member(&self, id: NodeId) -> Option<&Member> {
        self.members.iter().find(|member| member.id == id)
    }

    /// The member that owns an address.
    pub fn owner_at(&self, address: &Address) -> Option<&Member> {
        self.member(self.bucket_at(address).owner?)
    }

    /// The logs that a bucket's owner must replay, oldest first.
    pub fn logs_to_replay(&self, bucket: &Bucket) -> Vec<SealedLog> {
        let log_of = |node: &NodeId| self.sealed.iter().find(|log| log.node == *node).copied();
        bucket.recover_from.iter().filter_map(log_of).collect()
    }

    /// The sealed logs that no bucket needs any more.
    pub fn spent_logs(&self) -> impl Iterator<Item = &SealedLog> {
        let needed = |node| self.buckets.iter().any(|bucket| bucket.recover_from.contains(&node));
        self.sealed.iter().filter(move |log| !needed(log.node))
    }

    /// Starts a new term under `leader`.
    pub fn claim_term(&mut self, leader: CoordinatorId) {
        self.term += 1;
        self.leader = Some(leader);
    }

    /// Lists a coordinator in place of any earlier start of it, whose lead it then takes over.
    pub fn register(&mut self, coordinator: Coordinator) {
        self.coordinators.retain(|other| other.contact.name != coordinator.contact.name);
        if !self.coordinators.iter().any(|other| Some(other.id) == self.leader) {
            self.claim_term(coordinator.id);
        }
        self.coordinators.push(coordinator);
        self.coordinators.sort_by(|a, b| a.contact.name.cmp(&b.contact.name));
    }

    /// Unlists a coordinator. If it led, any other may claim the next term at once.
    pub fn retire(&mut self, coordinator: CoordinatorId) {
        self.coordinators.retain(|other| other.id != coordinator);
        self.leader.take_if(|leader| *leader == coordinator);
    }

    /// Adds a node, unless its name is taken.
    pub fn admit(&mut self, member: Member) {
        let place = self.members.binary_search_by(|m| m.contact.name.cmp(&member.contact.name));
        if let Err(index) = place {
            self.members.insert(index, member);
        }
    }

    /// Removes the node whose log was sealed, and leaves its buckets without an owner.
    pub fn evict(&mut self, log: SealedLog) {
        if self.member(log.node).is_none() {
            return;
        }
        self.members.retain(|member| member.id != log.node);
        self.sealed.push(log);
        for bucket in &mut self.buckets {
            if bucket.owner == Some(log.node) {
                bucket.owner = None;
                (bucket.moving_to, bucket.move_reason) = (None, None);
                bucket.recover_from.push(log.node);
            } else if bucket.moving_to == Some(log.node) {
                (bucket.moving_to, bucket.move_reason) = (None, None);
            }
        }
    }

    /// Records that the owner in `epoch` has installed all that earlier owners logged, and has
    /// waited out their leases.
    pub fn mark_recovered(&mut self, id: BucketId, epoch: Epoch) {
        if let Some(bucket) = self.owned_in(id, epoch) {
            bucket.recover_from.clear();
            bucket.created = true;
        }
    }

    /// Completes the move of a bucket that its owner in `epoch` has let go of. If the target has
    /// left in the meantime, the owner gets the bucket again.
    pub fn hand_over(&mut self, id: BucketId, epoch: Epoch) {
        if let Some(bucket) = self.owned_in(id, epoch)
            && let Some(next) = bucket.moving_to.or(bucket.owner)
        {
            bucket.give_to(next);
        }
    }

    fn owned_in(&mut self, id: BucketId, epoch: Epoch) -> Option<&mut Bucket> {
        self.buckets.iter_mut().find(|b| b.id == id && b.epoch == epoch && b.owner.is_some())
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    const LEASE: Duration = Duration::from_secs(2);

    pub(crate) fn member(id: u64) -> Member {
        let contact = Contact { name: format!("node-{id}"), ..Contact::default() };
        Member { id: NodeId(id), contact, group: "home".into(), lease: LEASE }
    }

    pub(crate) fn log_of(node: NodeId) -> SealedLog {
        SealedLog { node, seal_slot: 7, lease: LEASE }
    }

    fn owned_by_one_of(nodes: u64) -> Table {
        let mut table = Table::default();
        (1..=nodes).for_each(|id| table.admit(member(id)));
        table.balance(&[(NodeId(1), None)].into());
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
            table.balance(&[(NodeId(successor), None)].into());
        }
        assert_eq!(table.logs_to_replay(&table.buckets[0]), [log_of(NodeId(1)), log_of(NodeId(2))]);

        for bucket in table.buckets.clone() {
            table.mark_recovered(bucket.id, Epoch(bucket.epoch.0 - 1));
            assert_eq!(table.spent_logs().count(), 0, "a former owner's word does not count");
            table.mark_recovered(bucket.id, bucket.epoch);
        }
        assert_eq!(table.spent_logs().count(), 2);
    }

    #[test]
    fn a_bucket_whose_target_left_returns_to_its_owner_in_a_new_epoch() {
        let mut table = owned_by_one_of(2);
        table.buckets[0].moving_to = Some(NodeId(2));
        table.evict(log_of(NodeId(2)));
        table.hand_over(BucketId(0), Epoch(1));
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
}
