//! What an owner tells a query, so that the query sees every acknowledged write.

use atoll_core::stored::SearchKey;
use atoll_placement::AddressRange;
use atoll_runtime::Error;

use super::buckets::Buckets;

/// For each range of a bucket that this node serves, the commit through which a replica must
/// have it to have every write that has been acknowledged.
pub(crate) async fn marks(
    buckets: &Buckets,
    key: &SearchKey,
    ranges: &[AddressRange],
) -> Result<Vec<u64>, Error> {
    let mut commits = Vec::with_capacity(ranges.len());
    for range in ranges {
        let (bucket, _) = buckets.serving(&range.start).await?;
        if range.clone().until(bucket.range.end.clone()) != *range {
            return Err(Error::Unavailable("a bucket has been split".into()));
        }
        buckets.until_decided(range).await?;
        let history = &bucket.column_history;
        commits.push(history.covers(key).max(history.last_edit()));
    }
    Ok(commits)
}
