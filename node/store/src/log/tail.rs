//! The commits that follow a sealed log's last entry, which only its keepers had.
//!
//! A keeper writes what it holds once, and takes nothing more from that node. So either one's file
//! has all that was acknowledged. They may differ in what was not, so one is chosen for all buckets.

use atoll_core::stored::Tail;
use atoll_placement::{Loss, NodeId, SealedLog};
use bytes::Bytes;
use object_store::path::Path;
use prost::Message;

use super::files::{KEPT_PREFIX, folder, seal_entry};
use super::reading::End;
use crate::volume::{Claim, decode};
use crate::{StorageError, Volume};

/// How the search for a tail stands.
pub enum Search {
    /// The log has none, or it is on the volume.
    Whole,
    /// No keeper has written it, so acknowledged commits may be gone.
    Lost(Loss),
    /// None of these has written its file yet.
    Awaiting(Vec<NodeId>),
}

fn kept_path(owner: NodeId, keeper: NodeId) -> Path {
    folder(owner).join(format!("{KEPT_PREFIX}{keeper}"))
}

pub(super) fn tail_path(owner: NodeId) -> Path {
    folder(owner).join("tail")
}

/// Writes what a keeper holds, which is an encoded `LogEntry` with nothing but commits. After
/// an error, call it again with the same commits.
pub async fn write_kept(
    volume: &Volume,
    owner: NodeId,
    keeper: NodeId,
    commits: Bytes,
) -> Result<(), StorageError> {
    volume.create(&kept_path(owner, keeper), commits).await.map(drop)
}

/// Chooses the tail, unless that is done. If `gives_up` and there is no file, it is lost for good.
pub async fn search(
    volume: &Volume,
    log: SealedLog,
    gives_up: bool,
) -> Result<Search, StorageError> {
    let Some(keepers) = End::of(volume, log).await?.last.keepers else { return Ok(Search::Whole) };
    let (path, nodes) =
        (tail_path(log.node), Vec::from_iter(keepers.nodes.into_iter().map(NodeId)));
    let mut proposal = Tail::default();
    for &keeper in &nodes {
        match read_kept(volume, &kept_path(log.node, keeper), gives_up).await {
            Ok(None) => {}
            Ok(Some(content)) => {
                // Its writer may have died before the file was synced.
                volume.write(&kept_path(log.node, keeper), content).await?;
                proposal.keeper = Some(keeper.0);
                break;
            }
            // The other's may be sound.
            Err(StorageError::Damaged { .. }) if !gives_up => {}
            Err(error) => return Err(error),
        }
    }
    if proposal.keeper.is_none() && !gives_up && !volume.has(&path).await? {
        return Ok(Search::Awaiting(nodes));
    }
    if let Claim::Lost(found) = volume.create(&path, proposal.encode_to_vec().into()).await? {
        proposal = decode(&path, found.clone())?;
        volume.write(&path, found).await?;
    }
    Ok(match proposal.keeper {
        Some(_) => Search::Whole,
        None => Search::Lost(Loss {
            node: log.node,
            name: keepers.name,
            from_ms: keepers.complete_at_ms,
            until_ms: keepers.written_at_ms + log.lease.as_millis() as u64,
        }),
    })
}

/// A `NotFound` may be wrong, so whoever gives up on a keeper's file puts a seal in its place.
async fn read_kept(
    volume: &Volume,
    path: &Path,
    gives_up: bool,
) -> Result<Option<Bytes>, StorageError> {
    if !gives_up {
        return Ok(volume.read(path).await?.filter(|content| *content != seal_entry()));
    }
    Ok(match volume.create(path, seal_entry()).await? {
        Claim::Won => None,
        Claim::Lost(content) => Some(content),
    })
}

/// The file of the tail that was chosen, unless it is lost.
pub(super) async fn chosen(volume: &Volume, owner: NodeId) -> Result<Option<Path>, StorageError> {
    let path = tail_path(owner);
    let Tail { keeper } = decode(&path, volume.read_required(&path).await?)?;
    Ok(keeper.map(|keeper| kept_path(owner, NodeId(keeper))))
}
