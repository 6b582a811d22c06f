//! Converts the data model to and from the messages of the protocol.

use atoll_core::{Malformed, stored};
use atoll_placement::{AddressRange, Loss, MoveReason, NodeId};
use tonic::Status;

use crate::{internal as wire, v1};

/// The refusal of a call whose message makes no sense.
pub fn bad_message(error: Malformed) -> Status {
    Status::invalid_argument(error.to_string())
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

impl wire::Drain {
    /// Why the node drains.
    pub fn move_reason(&self) -> MoveReason {
        self.reason().into()
    }
}

impl wire::SetDrainRequest {
    /// Gives the start `node` a reason to drain, or ends its drain.
    pub fn new(node: NodeId, reason: Option<MoveReason>) -> Self {
        Self { node: node.0, reason: reason.map(|reason| stored::MoveReason::from(reason).into()) }
    }
}

impl From<&Loss> for v1::Loss {
    fn from(loss: &Loss) -> Self {
        Self { node: loss.name.clone(), from_ms: loss.from_ms, until_ms: loss.until_ms }
    }
}

impl From<v1::Attribute> for stored::Attribute {
    fn from(v1::Attribute { name, value }: v1::Attribute) -> Self {
        Self { name, value }
    }
}

impl From<stored::Attribute> for v1::Attribute {
    fn from(stored::Attribute { name, value }: stored::Attribute) -> Self {
        Self { name, value }
    }
}

impl From<v1::Link> for stored::Link {
    fn from(v1::Link { target, relative }: v1::Link) -> Self {
        Self { target, relative }
    }
}

impl From<stored::Link> for v1::Link {
    fn from(stored::Link { target, relative }: stored::Link) -> Self {
        Self { target, relative }
    }
}
