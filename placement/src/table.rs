//! The ownership table, and the changes to its membership.

use std::time::Duration;

use crate::{Address, AddressRange, Bucket, BucketId, CoordinatorId, NodeId, Tenancy};

/// How many buckets a new volume has.
pub const INITIAL_BUCKETS: u64 = 16;
pub(crate) const INITIAL_WIDTH: u64 = u64::MAX / INITIAL_BUCKETS + 1;
/// Every version of the table has them.
const MAX_LOSSES: usize = 64;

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
    /// The id that the next new bucket gets.
    pub next_bucket: BucketId,
    /// The logs of evicted nodes, until they are collected.
    pub sealed: Vec<SealedLog>,
    /// In order of discovery, until a user dismisses them.
    pub losses: Vec<Loss>,
}

/// Writes that may be lost: they were only in the memory of three nodes, which have all died.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Loss {
    /// The start of the node that acknowledged them.
    pub node: NodeId,
    /// Its name.
    pub name: String,
    /// All that it acknowledged before this time is there. It is by that node's clock.
    pub from_ms: u64,
    /// It acknowledged nothing after this time.
    pub until_ms: u64,
}

/// How to find a process.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Contact {
    /// The name, which lasts over restarts.
    pub name: String,
    /// Its gRPC port, as `HOST:PORT`.
    pub grpc: String,
    /// Its Redis port, as `HOST:PORT`, if it has one.
    pub resp: Option<String>,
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
        let bucket =
            |index| Bucket::new(BucketId(index), Address::first_with(index * INITIAL_WIDTH));
        Self {
            version: 0,
            term: 0,
            leader: None,
            coordinators: Vec::new(),
            members: Vec::new(),
            buckets: (0..INITIAL_BUCKETS).map(bucket).collect(),
            next_bucket: BucketId(INITIAL_BUCKETS),
            sealed: Vec::new(),
            losses: Vec::new(),
        }
    }
}

impl Table {
    /// Notes a loss, once. Beyond a limit it widens the last one, so that none is ever hidden.
    /// Returns whether it may be new.
    pub fn add_loss(&mut self, loss: Loss) -> bool {
        let (is_full, is_known) =
            (self.losses.len() >= MAX_LOSSES, self.losses.iter().any(|own| own.node == loss.node));
        match self.losses.last_mut() {
            _ if is_known => {}
            Some(last) if is_full => {
                last.name = "several nodes".into();
                last.from_ms = last.from_ms.min(loss.from_ms);
                last.until_ms = last.until_ms.max(loss.until_ms);
            }
            _ => self.losses.push(loss),
        }
        !is_known
    }

    /// The table of a restored volume, whose buckets start at these addresses and have their data.
    pub fn restored(starts: Vec<Address>) -> Self {
        let bucket = |(id, start)| Bucket { created: true, ..Bucket::new(BucketId(id), start) };
        let buckets = Vec::from_iter((0..).zip(starts).map(bucket));
        Self { next_bucket: BucketId(buckets.len() as u64), buckets, ..Self::default() }
    }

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

    /// A range cut at the bounds of buckets, each piece with its bucket.
    pub fn pieces_of(&self, range: &AddressRange) -> impl Iterator<Item = (AddressRange, &Bucket)> {
        let piece = move |start: Address| {
            let bucket = self.bucket_at(&start);
            (
                AddressRange { start, end: range.end.clone() }.until(self.range_of(bucket).end),
                bucket,
            )
        };
        std::iter::successors(Some(piece(range.start.clone())), move |(last, _)| {
            last.end.clone().filter(|next| range.contains(next)).map(piece)
        })
    }

    /// The buckets that a node owns.
    pub fn buckets_of(&self, node: NodeId) -> impl Iterator<Item = &Bucket> {
        self.buckets.iter().filter(move |bucket| bucket.owner == Some(node))
    }

    /// How many buckets a node owns, or is about to.
    pub fn share_of(&self, node: NodeId) -> usize {
        self.buckets
            .iter()
            .filter(|b| b.owner == Some(node) || b.targets().any(|target| target == node))
            .count()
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

    /// Adds a node, unless its name is taken or its log is sealed.
    pub fn admit(&mut self, member: Member) {
        if self.sealed.iter().any(|log| log.node == member.id) {
            return;
        }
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
        self.buckets.iter_mut().for_each(|bucket| bucket.forget(log.node));
    }

    /// Records that the owner has made the bucket, has flushed all that earlier owners logged,
    /// and has waited out their leases.
    pub fn mark_recovered(&mut self, tenancy: Tenancy) {
        if let Some(index) = self.position(tenancy) {
            self.buckets[index].mark_recovered();
        }
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;
    use crate::{Change, Epoch, Live, Loads, Stance};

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
}
