//! Converts the placement types to and from their messages.

use std::time::Duration;

use atoll_placement::{
    Address, AddressRange, Bucket, BucketId, Contact, Coordinator, CoordinatorId, Epoch, Member,
    MoveReason, NodeId, SealedLog, Table,
};
use bytes::Bytes;

use crate::internal::{self as wire, table};

/// A message that decodes but makes no sense. It names the part at fault.
#[derive(Debug, thiserror::Error)]
#[error("malformed {0}")]
pub struct Malformed(pub &'static str);

impl From<Malformed> for tonic::Status {
    fn from(error: Malformed) -> Self {
        Self::invalid_argument(error.to_string())
    }
}

impl From<Address> for wire::Address {
    fn from(Address { hash, key }: Address) -> Self {
        Self { hash, key }
    }
}

impl From<wire::Address> for Address {
    fn from(address: wire::Address) -> Self {
        // The copy lets the buffer of the whole message go.
        Self { hash: address.hash, key: Bytes::copy_from_slice(&address.key) }
    }
}

impl From<AddressRange> for wire::AddressRange {
    fn from(range: AddressRange) -> Self {
        Self { start: Some(range.start.into()), end: range.end.map(Into::into) }
    }
}

impl From<wire::AddressRange> for AddressRange {
    fn from(range: wire::AddressRange) -> Self {
        Self { start: range.start.unwrap_or_default().into(), end: range.end.map(Into::into) }
    }
}

impl From<Contact> for wire::Contact {
    fn from(Contact { name, grpc, metrics, pid }: Contact) -> Self {
        Self { name, grpc, metrics, pid }
    }
}

impl From<wire::Contact> for Contact {
    fn from(wire::Contact { name, grpc, metrics, pid }: wire::Contact) -> Self {
        Self { name, grpc, metrics, pid }
    }
}

impl From<Member> for wire::Member {
    fn from(member: Member) -> Self {
        Self {
            id: member.id.0,
            contact: Some(member.contact.into()),
            group: member.group,
            lease_ms: millis(member.lease),
        }
    }
}

impl From<wire::Member> for Member {
    fn from(member: wire::Member) -> Self {
        Self {
            id: NodeId(member.id),
            contact: member.contact.unwrap_or_default().into(),
            group: member.group,
            lease: Duration::from_millis(member.lease_ms),
        }
    }
}

impl From<MoveReason> for wire::MoveReason {
    fn from(reason: MoveReason) -> Self {
        match reason {
            MoveReason::Rebalance => Self::Rebalance,
            MoveReason::Drain => Self::Drain,
            MoveReason::ScaleIn => Self::ScaleIn,
            MoveReason::Roll => Self::Roll,
            MoveReason::Stop => Self::Stop,
        }
    }
}

impl From<wire::MoveReason> for MoveReason {
    fn from(reason: wire::MoveReason) -> Self {
        match reason {
            wire::MoveReason::Rebalance => Self::Rebalance,
            wire::MoveReason::Drain => Self::Drain,
            wire::MoveReason::ScaleIn => Self::ScaleIn,
            wire::MoveReason::Roll => Self::Roll,
            wire::MoveReason::Stop => Self::Stop,
        }
    }
}

impl wire::Drain {
    /// Why the node drains.
    pub fn move_reason(&self) -> MoveReason {
        self.reason().into()
    }
}

impl wire::SetDrainRequest {
    /// Gives the start `node` a reason to drain, or ends its drain.
    pub fn new(node: NodeId, reason: Option<MoveReason>) -> Self {
        Self { node: node.0, reason: reason.map(|reason| wire::MoveReason::from(reason).into()) }
    }
}

impl From<Bucket> for table::Bucket {
    fn from(bucket: Bucket) -> Self {
        Self {
            id: bucket.id.0,
            start: Some(bucket.start.into()),
            owner: bucket.owner.map(|node| node.0),
            epoch: bucket.epoch.0,
            moving_to: bucket.moving_to.map(|node| node.0),
            move_reason: bucket.move_reason.map(|reason| wire::MoveReason::from(reason).into()),
            recover_from: bucket.recover_from.iter().map(|node| node.0).collect(),
            created: bucket.created,
        }
    }
}

impl From<table::Bucket> for Bucket {
    fn from(bucket: table::Bucket) -> Self {
        Self {
            id: BucketId(bucket.id),
            move_reason: bucket.move_reason.map(|_| bucket.move_reason().into()),
            start: bucket.start.unwrap_or_default().into(),
            owner: bucket.owner.map(NodeId),
            epoch: Epoch(bucket.epoch),
            moving_to: bucket.moving_to.map(NodeId),
            recover_from: bucket.recover_from.into_iter().map(NodeId).collect(),
            created: bucket.created,
        }
    }
}

impl From<Table> for wire::Table {
    fn from(table: Table) -> Self {
        let coordinator =
            |c: Coordinator| table::Coordinator { id: c.id.0, contact: Some(c.contact.into()) };
        let sealed = |log: SealedLog| table::SealedLog {
            node: log.node.0,
            seal_slot: log.seal_slot,
            lease_ms: millis(log.lease),
        };
        Self {
            version: table.version,
            term: table.term,
            leader: table.leader.map(|leader| leader.0),
            coordinators: table.coordinators.into_iter().map(coordinator).collect(),
            members: table.members.into_iter().map(Into::into).collect(),
            buckets: table.buckets.into_iter().map(Into::into).collect(),
            sealed: table.sealed.into_iter().map(sealed).collect(),
        }
    }
}

impl TryFrom<wire::Table> for Table {
    type Error = Malformed;

    fn try_from(table: wire::Table) -> Result<Self, Malformed> {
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
        Ok(Self {
            version: table.version,
            term: table.term,
            leader: table.leader.map(CoordinatorId),
            coordinators: table.coordinators.into_iter().map(coordinator).collect(),
            members: table.members.into_iter().map(Into::into).collect(),
            buckets,
            sealed: table.sealed.into_iter().map(sealed).collect(),
        })
    }
}

/// Rounds up, so that a successor never waits less than the lease that was served under.
fn millis(lease: Duration) -> u64 {
    lease.as_nanos().div_ceil(1_000_000) as u64
}
