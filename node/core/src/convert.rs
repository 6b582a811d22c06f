//! Converts the placement types to and from the messages that store them.

use std::time::Duration;

use atoll_placement::{
    Address, Bucket, BucketId, Change, Condition, Contact, Coordinator, CoordinatorId, Epoch,
    INITIAL_BUCKETS, Loss, Member, MoveReason, NodeId, Piece, SealedLog, Table, Tenancy,
};
use bytes::Bytes;

use crate::Malformed;
use crate::stored::{self, table};

impl From<Address> for stored::Address {
    fn from(Address { hash, key }: Address) -> Self {
        Self { hash, key }
    }
}

impl From<stored::Address> for Address {
    fn from(address: stored::Address) -> Self {
        // The copy lets the buffer of the whole message go.
        Self { hash: address.hash, key: Bytes::copy_from_slice(&address.key) }
    }
}

impl From<Contact> for stored::Contact {
    fn from(Contact { name, grpc, resp, metrics, pid }: Contact) -> Self {
        Self { name, grpc, resp, metrics, pid }
    }
}

impl From<stored::Contact> for Contact {
    fn from(stored::Contact { name, grpc, resp, metrics, pid }: stored::Contact) -> Self {
        Self { name, grpc, resp, metrics, pid }
    }
}

impl From<Member> for stored::Member {
    fn from(member: Member) -> Self {
        Self {
            id: member.id.0,
            contact: Some(member.contact.into()),
            group: member.group,
            lease_ms: millis(member.lease),
        }
    }
}

impl From<stored::Member> for Member {
    fn from(member: stored::Member) -> Self {
        Self {
            id: NodeId(member.id),
            contact: member.contact.unwrap_or_default().into(),
            group: member.group,
            lease: Duration::from_millis(member.lease_ms),
        }
    }
}

impl From<MoveReason> for stored::MoveReason {
    fn from(reason: MoveReason) -> Self {
        match reason {
            MoveReason::Rebalance => Self::Rebalance,
            MoveReason::Drain => Self::Drain,
            MoveReason::ScaleIn => Self::ScaleIn,
            MoveReason::Roll => Self::Roll,
            MoveReason::Stop => Self::Stop,
            MoveReason::Memory => Self::Memory,
            MoveReason::Cpu => Self::Cpu,
            MoveReason::Use => Self::Use,
        }
    }
}

impl From<stored::MoveReason> for MoveReason {
    fn from(reason: stored::MoveReason) -> Self {
        match reason {
            stored::MoveReason::Rebalance => Self::Rebalance,
            stored::MoveReason::Drain => Self::Drain,
            stored::MoveReason::ScaleIn => Self::ScaleIn,
            stored::MoveReason::Roll => Self::Roll,
            stored::MoveReason::Stop => Self::Stop,
            stored::MoveReason::Memory => Self::Memory,
            stored::MoveReason::Cpu => Self::Cpu,
            stored::MoveReason::Use => Self::Use,
        }
    }
}

impl From<Tenancy> for stored::Tenancy {
    fn from(Tenancy { node, bucket, epoch }: Tenancy) -> Self {
        Self { node: node.0, bucket: bucket.0, epoch: epoch.0 }
    }
}

impl From<stored::Tenancy> for Tenancy {
    fn from(stored::Tenancy { node, bucket, epoch }: stored::Tenancy) -> Self {
        Self { node: NodeId(node), bucket: BucketId(bucket), epoch: Epoch(epoch) }
    }
}

impl From<Bucket> for table::Bucket {
    fn from(bucket: Bucket) -> Self {
        let mut row = Self {
            id: bucket.id.0,
            start: Some(bucket.start.into()),
            owner: bucket.owner.map(|node| node.0),
            epoch: bucket.epoch.0,
            move_reason: bucket.move_reason.map(|reason| stored::MoveReason::from(reason).into()),
            recover_from: bucket.recover_from.iter().map(|node| node.0).collect(),
            created: bucket.created,
            made_from: bucket.made_from.iter().map(|parent| parent.0).collect(),
            predecessors: bucket.predecessors.into_iter().map(Into::into).collect(),
            condition: match bucket.condition {
                Condition::Sound => table::Condition::Sound,
                Condition::Warming => table::Condition::Warming,
                Condition::Stuck => table::Condition::Stuck,
            } as i32,
            ..Self::default()
        };
        let piece = |p: Piece| table::Piece {
            start: Some(p.start.into()),
            target: p.target.map(|node| node.0),
        };
        match bucket.change {
            Some(Change::Move(target)) => row.moving_to = Some(target.0),
            Some(Change::Split(pieces)) => {
                row.splitting_into = pieces.into_iter().map(piece).collect()
            }
            Some(Change::Merge(other)) => row.merging_with = Some(other.0),
            None => {}
        }
        row
    }
}

impl From<table::Bucket> for Bucket {
    fn from(row: table::Bucket) -> Self {
        let move_reason = row.move_reason.map(|_| row.move_reason().into());
        let piece = |p: table::Piece| Piece {
            start: p.start.unwrap_or_default().into(),
            target: p.target.map(NodeId),
        };
        let change = match (row.moving_to, row.merging_with, row.splitting_into) {
            (Some(target), ..) => Some(Change::Move(NodeId(target))),
            (_, Some(other), _) => Some(Change::Merge(BucketId(other))),
            (.., pieces) if pieces.is_empty() => None,
            (.., pieces) => Some(Change::Split(pieces.into_iter().map(piece).collect())),
        };
        Self {
            id: BucketId(row.id),
            start: row.start.unwrap_or_default().into(),
            owner: row.owner.map(NodeId),
            epoch: Epoch(row.epoch),
            change,
            move_reason,
            recover_from: row.recover_from.into_iter().map(NodeId).collect(),
            created: row.created,
            made_from: row.made_from.into_iter().map(BucketId).collect(),
            predecessors: row.predecessors.into_iter().map(Into::into).collect(),
            condition: match row.condition.try_into().unwrap_or_default() {
                table::Condition::Sound => Condition::Sound,
                table::Condition::Warming => Condition::Warming,
                table::Condition::Stuck => Condition::Stuck,
            },
        }
    }
}

impl From<Table> for stored::Table {
    fn from(table: Table) -> Self {
        let coordinator =
            |c: Coordinator| table::Coordinator { id: c.id.0, contact: Some(c.contact.into()) };
        let sealed = |log: SealedLog| table::SealedLog {
            node: log.node.0,
            seal_slot: log.seal_slot,
            lease_ms: millis(log.lease),
        };
        let loss = |Loss { node, name, from_ms, until_ms }| table::Loss {
            node: node.0,
            name,
            from_ms,
            until_ms,
        };
        Self {
            version: table.version,
            term: table.term,
            losses: table.losses.into_iter().map(loss).collect(),
            leader: table.leader.map(|leader| leader.0),
            coordinators: table.coordinators.into_iter().map(coordinator).collect(),
            members: table.members.into_iter().map(Into::into).collect(),
            buckets: table.buckets.into_iter().map(Into::into).collect(),
            sealed: table.sealed.into_iter().map(sealed).collect(),
            next_bucket: Some(table.next_bucket.0).filter(|next| *next != INITIAL_BUCKETS),
        }
    }
}

impl TryFrom<stored::Table> for Table {
    type Error = Malformed;

    fn try_from(table: stored::Table) -> Result<Self, Malformed> {
        let buckets: Vec<Bucket> = table.buckets.into_iter().map(Into::into).collect();
        let covers_all = buckets.first().is_some_and(|first| first.start == Address::default());
        if !covers_all || !buckets.is_sorted_by(|a, b| a.start < b.start) {
            return Err(Malformed("ownership table"));
        }
        let coordinator = |c: table::Coordinator| Coordinator {
            id: CoordinatorId(c.id),
            contact: c.contact.unwrap_or_default().into(),
        };
        let sealed = |log: table::SealedLog| SealedLog {
            node: NodeId(log.node),
            seal_slot: log.seal_slot,
            lease: Duration::from_millis(log.lease_ms),
        };
        let loss = |table::Loss { node, name, from_ms, until_ms }| Loss {
            node: NodeId(node),
            name,
            from_ms,
            until_ms,
        };
        Ok(Self {
            version: table.version,
            term: table.term,
            losses: table.losses.into_iter().map(loss).collect(),
            leader: table.leader.map(CoordinatorId),
            coordinators: table.coordinators.into_iter().map(coordinator).collect(),
            members: table.members.into_iter().map(Into::into).collect(),
            buckets,
            next_bucket: BucketId(table.next_bucket.unwrap_or(INITIAL_BUCKETS)),
            sealed: table.sealed.into_iter().map(sealed).collect(),
        })
    }
}

/// Rounds up, so that a successor never waits less than the lease that was served under.
fn millis(lease: Duration) -> u64 {
    lease.as_nanos().div_ceil(1_000_000) as u64
}
