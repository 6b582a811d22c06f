//! The files that settle transactions with several owners. The first to be created counts.

use atoll_core::{Malformed, stored};
use bytes::Bytes;
use object_store::path::Path;
use prost::Message;

use crate::volume::{Claim, decode};
use crate::{StorageError, Volume};

/// One try to commit a transaction. The next try draws a new one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct TransactionId(u128);

/// How a transaction ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    /// Every owner applies its part.
    Commit,
    /// None does.
    Abort,
}

impl TransactionId {
    /// A new one, at random.
    pub fn draw() -> Self {
        Self(rand::random())
    }

    fn path(self) -> Path {
        format!("decisions/{:032x}", self.0).into()
    }
}

impl From<TransactionId> for Bytes {
    fn from(id: TransactionId) -> Self {
        Self::copy_from_slice(&id.0.to_be_bytes())
    }
}

impl TryFrom<Bytes> for TransactionId {
    type Error = Malformed;

    fn try_from(bytes: Bytes) -> Result<Self, Malformed> {
        let bytes = bytes[..].try_into().map_err(|_| Malformed("transaction id"))?;
        Ok(Self(u128::from_be_bytes(bytes)))
    }
}

/// Decides a transaction, unless that is done. Returns the decision that counts.
pub async fn decide(
    volume: &Volume,
    id: TransactionId,
    proposal: Decision,
) -> Result<Decision, StorageError> {
    let path = id.path();
    let content = stored::Decision { commit: proposal == Decision::Commit }.encode_to_vec();
    let Claim::Lost(found) = volume.create(&path, content.into()).await? else {
        return Ok(proposal);
    };
    let stored::Decision { commit } = decode(&path, found.clone())?;
    // Its writer may have died before the file was synced.
    volume.write(&path, found).await?;
    Ok(if commit { Decision::Commit } else { Decision::Abort })
}

/// Deletes the decision of a transaction that every owner has committed. One to abort stays for
/// good, since its driver may only be paused, and would decide to commit.
pub async fn forget(volume: &Volume, id: TransactionId) -> Result<(), StorageError> {
    volume.delete(vec![id.path()]).await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_first_decision_counts() {
        let volume = Volume::in_memory().await;
        for first in [Decision::Commit, Decision::Abort] {
            let id = TransactionId::draw();
            for proposal in [first, Decision::Abort, Decision::Commit] {
                assert_eq!(decide(&volume, id, proposal).await.unwrap(), first);
            }
        }
    }
}
