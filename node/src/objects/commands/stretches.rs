//! Cuts a pipeline into the batches that run one after the other.

use atoll_placement::{Address, NodeId, Place, Table};
use atoll_resp::Command;
use bytes::Bytes;

/// A batch with several owners waits for two appends in a row. So a pipeline that changes owners more
/// often is quicker as one batch.
const MAX_STRETCHES: usize = 2;
/// A batch with one owner waits only for that one's keepers, and one with several for the volume.
const MAX_STRETCHES_WITH_KEEPERS: usize = 8;

/// The node that owns some keys, if any does yet. Unset if they have several owners.
pub(super) fn sole(mut owners: impl Iterator<Item = Option<NodeId>>) -> Option<Option<NodeId>> {
    owners.next().filter(|first| owners.all(|owner| owner == *first))
}

/// Cuts a pipeline wherever the owner changes, unless that is too often. The first stretch comes last.
pub(super) fn stretches(
    table: &Table,
    commands: Vec<Command>,
    has_keepers: bool,
) -> Vec<Vec<Command>> {
    if table.members.len() == 1 || commands.len() == 1 {
        return vec![commands];
    }
    let most = if has_keepers { MAX_STRETCHES_WITH_KEEPERS } else { MAX_STRETCHES };
    let owner_of = |key: &Bytes| {
        table.bucket_at(&Address { hash: Place::unchecked(key).hash, key: key.clone() }).owner
    };
    let (mut starts, mut last) = (Vec::new(), None);
    for (index, command) in commands.iter().enumerate() {
        let owner = sole(command.keys().map(owner_of));
        if last.replace(owner) != Some(owner) {
            starts.push(index);
        }
        if starts.len() > most {
            return vec![commands];
        }
    }
    let mut rest = commands;
    starts.into_iter().rev().map(|start| rest.split_off(start)).collect()
}
