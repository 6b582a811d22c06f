//! The ownership table, and every change to it.

use std::time::Duration;

use crate::balance::Balancer;
use crate::{
    Address, AddressRange, Bucket, BucketId, Change, Condition, CoordinatorId, Live, Loads,
    MoveReason, NodeId, Piece, Tenancy,
};

/// How many buckets a new volume has.
pub const INITIAL_BUCKETS: u64 = 16;
const INITIAL_WIDTH: u64 = u64::MAX / INITIAL_BUCKETS + 1;
/// Every version of the table repeats all losses, so their number is bounded.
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

/// Lookups, and changes of membership.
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

    /// Whether a node that was a member has left, and no bucket has yet to replay its log.
    pub fn has_recovered_from(&self, node: NodeId) -> bool {
        self.member(node).is_none()
            && self.buckets.iter().all(|own| !own.recover_from.contains(&node))
    }

    /// Records that the owner has made the bucket, has flushed all that earlier owners logged,
    /// and has waited out their leases.
    pub fn mark_recovered(&mut self, tenancy: Tenancy) {
        if let Some(index) = self.position(tenancy) {
            self.buckets[index].mark_recovered();
        }
    }
}

/// Planning and committing moves, splits and merges.
impl Table {
    /// Gives away buckets without an owner, and plans the moves of drains and of first shares.
    /// Members that are not `live` neither give nor take. If all drain, those that are not stopping
    /// take buckets after all.
    pub fn balance(&mut self, live: &Live, loads: &Loads) {
        let loads = self.buckets.iter().map(|bucket| loads.of(&self.range_of(bucket))).collect();
        let members = self.members.iter().map(|member| member.id).collect();
        Balancer { buckets: &mut self.buckets, loads, members, live }.run();
        self.cancel_lone_merges();
    }

    /// Plans that what `source` owns of each range goes to the range's node, which splits the
    /// buckets that a range ends in. Buckets that are not settled are left for a later call.
    pub fn plan_moves(
        &mut self,
        source: NodeId,
        moves: &[(AddressRange, NodeId)],
        reason: MoveReason,
    ) {
        let is_valid =
            |(_, target): &&(_, NodeId)| *target != source && self.member(*target).is_some();
        let moves = Vec::from_iter(moves.iter().filter(is_valid));
        for index in 0..self.buckets.len() {
            let bucket = &self.buckets[index];
            if bucket.owner != Some(source) || !bucket.is_settled() {
                continue;
            }
            let own = self.range_of(bucket);
            let ends =
                moves.iter().flat_map(|(range, _)| [&range.start].into_iter().chain(&range.end));
            let mut starts =
                Vec::from_iter(ends.filter(|end| own.contains(end)).chain([&own.start]));
            starts.sort();
            let piece = |start: &Address| {
                let target = moves.iter().find(|(range, _)| range.contains(start));
                Piece { start: start.clone(), target: target.map(|(_, target)| *target) }
            };
            let mut pieces = Vec::from_iter(starts.into_iter().map(piece));
            pieces.dedup_by_key(|piece| piece.target);
            match pieces[..] {
                [Piece { target: None, .. }] => {}
                [Piece { target: Some(node), .. }] => {
                    self.buckets[index].plan(Change::Move(node), reason)
                }
                _ => self.buckets[index].plan(Change::Split(pieces), reason),
            }
        }
    }

    /// Plans that neighbours with one owner for which `is_live` holds merge, in pairs. The first
    /// buckets' bounds stay, so that a failover or a newcomer always finds enough to share out.
    pub fn plan_merges(&mut self, is_live: impl Fn(NodeId) -> bool) {
        for index in 1..self.buckets.len() {
            let [left, right] = &mut self.buckets[index - 1..=index] else { continue };
            let is_first_bound =
                right.start.hash.is_multiple_of(INITIAL_WIDTH) && right.start.key.is_empty();
            let have_one_owner = left.owner == right.owner && left.owner.is_some_and(&is_live);
            let is_fit = |b: &Bucket| b.is_settled() && b.condition == Condition::Sound;
            if have_one_owner && is_fit(left) && is_fit(right) && !is_first_bound {
                (left.change, right.change) =
                    (Some(Change::Merge(right.id)), Some(Change::Merge(left.id)));
            }
        }
    }

    /// Calls off the change that is planned for a bucket.
    pub fn call_off(&mut self, tenancy: Tenancy) {
        self.position(tenancy).into_iter().for_each(|index| self.buckets[index].cancel());
        self.cancel_lone_merges();
    }

    /// Commits the move or the split of a bucket that its owner has let go of. If there is none any
    /// more, the owner gets the bucket again.
    pub fn hand_over(&mut self, tenancy: Tenancy) {
        let Some(index) = self.position(tenancy) else { return };
        let bucket = &mut self.buckets[index];
        bucket.predecessors = vec![tenancy];
        match bucket.change.take() {
            Some(Change::Move(target)) => bucket.give_to(target),
            Some(Change::Split(pieces)) => {
                let reason = bucket.move_reason;
                let child = |Piece { start, target }| Bucket {
                    move_reason: target.and(reason),
                    ..self.successor(start, target.unwrap_or(tenancy.node), &[tenancy])
                };
                let children = Vec::from_iter(pieces.into_iter().map(child));
                self.buckets.splice(index..=index, children);
            }
            Some(Change::Merge(_)) | None => {
                bucket.cancel();
                bucket.give_to(tenancy.node);
            }
        }
        self.cancel_lone_merges();
    }

    /// Commits the merge of two buckets that their owner has let go of, if it is still planned.
    pub fn merge(&mut self, tenancies: [Tenancy; 2]) {
        let [Some(a), Some(b)] = tenancies.map(|tenancy| self.position(tenancy)) else { return };
        let (left, right) = (a.min(b), a.max(b));
        if self.buckets[left].change == Some(Change::Merge(self.buckets[right].id)) {
            let merged =
                self.successor(self.buckets[left].start.clone(), tenancies[0].node, &tenancies);
            self.buckets.splice(left..=right, [merged]);
        }
    }

    /// Records an owner's word on its bucket. One that is stuck can still move whole.
    pub fn set_condition(&mut self, tenancy: Tenancy, condition: Condition) {
        let Some(index) = self.position(tenancy) else { return };
        let bucket = &mut self.buckets[index];
        bucket.condition = condition;
        if condition == Condition::Stuck && bucket.moving_to().is_none() {
            bucket.cancel();
            self.cancel_lone_merges();
        }
    }

    /// Whether a bucket was split or merged, and those that replaced it have all been made.
    pub fn is_retired(&self, id: BucketId) -> bool {
        id < self.next_bucket
            && self.buckets.iter().all(|b| b.id != id && !b.made_from.contains(&id))
    }

    /// Calls off each merge whose other half has been given something else to do.
    fn cancel_lone_merges(&mut self) {
        for index in 0..self.buckets.len() {
            let Some(Change::Merge(other)) = self.buckets[index].change else { continue };
            let mutual = Some(Change::Merge(self.buckets[index].id));
            let mut neighbours = self.buckets.iter().skip(index.saturating_sub(1)).take(3);
            if !neighbours.any(|neighbour| neighbour.id == other && neighbour.change == mutual) {
                self.buckets[index].change = None;
            }
        }
    }

    fn successor(&mut self, start: Address, owner: NodeId, of: &[Tenancy]) -> Bucket {
        let mut bucket = Bucket::new(self.next_bucket, start);
        self.next_bucket.0 += 1;
        bucket.give_to(owner);
        bucket.made_from = of.iter().map(|tenancy| tenancy.bucket).collect();
        Bucket { predecessors: of.to_vec(), ..bucket }
    }

    fn position(&self, tenancy: Tenancy) -> Option<usize> {
        self.buckets.iter().position(|bucket| bucket.tenancy() == Some(tenancy))
    }

    /// Carries out every planned change at once, as its owners would. For simulations.
    pub fn carry_out_changes(&mut self) {
        let planned = self.buckets.iter().filter(|bucket| bucket.change.is_some());
        for tenancy in Vec::from_iter(planned.filter_map(Bucket::tenancy)) {
            let change =
                self.position(tenancy).and_then(|index| self.buckets[index].change.clone());
            if let Some(Change::Merge(other)) = change
                && let Some(other) = self.bucket(other).and_then(Bucket::tenancy)
            {
                self.merge([tenancy, other]);
            }
            self.hand_over(tenancy);
        }
        self.buckets
            .iter_mut()
            .filter(|bucket| bucket.owner.is_some())
            .for_each(Bucket::mark_recovered);
    }
}

#[cfg(test)]
mod change_tests;
#[cfg(test)]
pub(crate) mod tests;
