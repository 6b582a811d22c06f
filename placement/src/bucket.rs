//! One row of the ownership table.

use crate::{Address, BucketId, Epoch, MoveReason, NodeId};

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
    /// What its owner is to let go of it for.
    pub change: Option<Change>,
    /// Why it is to change, or else why it was handed to its owner.
    pub move_reason: Option<MoveReason>,
    /// Evicted owners, oldest first, whose logs must be replayed and whose leases must pass.
    pub recover_from: Vec<NodeId>,
    /// Whether its data has been made. From then on, finding none means damage.
    pub created: bool,
    /// Until then: the buckets that it was split or merged from. They never change again.
    pub made_from: Vec<BucketId>,
    /// Those who let go of its addresses last. Nobody has written to them in between, so its owner
    /// may take over their pages.
    pub predecessors: Vec<Tenancy>,
    /// What its owner says of it.
    pub condition: Condition,
}

/// Whether a bucket is fit to be split or merged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Condition {
    /// It is.
    #[default]
    Sound,
    /// Its pages are still following it, and a merge would leave the rest behind.
    Warming,
    /// It cannot be opened, or cannot flush, so neither would ever finish.
    Stuck,
}

/// A planned change. The owner carries it out, and the table's next version is its commit point.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// The whole bucket goes to this node.
    Move(NodeId),
    /// It is replaced by these pieces, of which the first starts where it does.
    Split(Vec<Piece>),
    /// It and this neighbour, which has the same owner, are replaced by one.
    Merge(BucketId),
}

/// A part of a bucket that is to split.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Piece {
    /// Its first address.
    pub start: Address,
    /// Who gets it. Unset: it stays.
    pub target: Option<NodeId>,
}

/// The time that one node owned one bucket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tenancy {
    /// The owner.
    pub node: NodeId,
    /// The bucket.
    pub bucket: BucketId,
    /// The epoch that it had.
    pub epoch: Epoch,
}

impl Bucket {
    pub(crate) fn new(id: BucketId, start: Address) -> Self {
        Self {
            id,
            start,
            owner: None,
            epoch: Epoch::default(),
            change: None,
            move_reason: None,
            recover_from: Vec::new(),
            created: false,
            made_from: Vec::new(),
            predecessors: Vec::new(),
            condition: Condition::Sound,
        }
    }

    /// The node that the whole of it is to go to.
    pub fn moving_to(&self) -> Option<NodeId> {
        match self.change {
            Some(Change::Move(target)) => Some(target),
            _ => None,
        }
    }

    /// The nodes that all or part of it is to go to.
    pub fn targets(&self) -> impl Iterator<Item = NodeId> {
        let pieces = match &self.change {
            Some(Change::Split(pieces)) => &pieces[..],
            _ => &[],
        };
        self.moving_to().into_iter().chain(pieces.iter().filter_map(|piece| piece.target))
    }

    /// Whether its owner has all its data flushed or logged, and nothing is planned for it.
    pub fn is_settled(&self) -> bool {
        self.owner.is_some()
            && self.created
            && self.recover_from.is_empty()
            && self.change.is_none()
            && self.condition != Condition::Stuck
    }

    /// Its owner's present tenancy.
    pub fn tenancy(&self) -> Option<Tenancy> {
        Some(Tenancy { node: self.owner?, bucket: self.id, epoch: self.epoch })
    }

    pub(crate) fn plan(&mut self, change: Change, reason: MoveReason) {
        (self.change, self.move_reason) = (Some(change), Some(reason));
    }

    pub(crate) fn cancel(&mut self) {
        (self.change, self.move_reason) = (None, None);
    }

    pub(crate) fn mark_recovered(&mut self) {
        (self.recover_from, self.made_from, self.created) = (Vec::new(), Vec::new(), true);
    }

    /// Takes an evicted node out of it.
    pub(crate) fn forget(&mut self, node: NodeId) {
        if self.owner.take_if(|owner| *owner == node).is_some() {
            self.cancel();
            self.recover_from.push(node);
            self.predecessors.clear();
        } else if self.targets().any(|target| target == node) {
            self.cancel();
        }
    }

    pub(crate) fn give_to(&mut self, node: NodeId) {
        self.owner = Some(node);
        self.epoch.0 += 1;
        (self.change, self.condition) = (None, Condition::Sound);
    }
}
