//! What an owner tells a `WATCH`.

use atoll_engine::{Mode, Scope};
use atoll_placement::Address;
use atoll_runtime::Error;

use super::buckets::Buckets;
use super::directories::finish_renames;
use crate::commit::Hold;
use crate::record;

/// The version of a key that this node owns, or a token if it has no object.
pub(crate) async fn version_or_token(buckets: &Buckets, address: &Address) -> Result<u64, Error> {
    let then = finish_renames(buckets, [address]).await?;
    let _hold = Hold::for_reading(&buckets.committer, Scope::of(Mode::Read, [address])).await;
    buckets.rules().check_renamed_under(&then, [&address.key])?;
    let (bucket, _) = buckets.serving(address).await?;
    Ok(match record::version(bucket.published_record(address).await?)? {
        0 => buckets.committer.sequencer().give_token(bucket.store.key, address, rand::random()),
        version => version,
    })
}
