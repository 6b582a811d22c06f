//! Reads of many objects at once.

use atoll_api::limits;
use atoll_api::v1::BatchGetRequest;
use atoll_api::v1::batch_get_response::{Entry, entry};
use atoll_placement::{Address, Escape};
use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::Instant;

use crate::error::Checked;
use crate::routing::Router;
use crate::{Error, Object, read};

/// How many of a batch's objects that were too large for its reply are read at once.
const OMITTED_CONCURRENCY: usize = 8;

/// Reads objects as they all were at one instant.
pub(crate) async fn get(
    router: &Router,
    keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
) -> Result<Vec<Option<Object>>, Error> {
    let addresses = keys
        .into_iter()
        .map(|key| Address::of(key.as_ref()).checked())
        .collect::<Result<Vec<_>, _>>()?;
    limits::check_batch(addresses.len()).checked()?;
    let began = Instant::now();
    loop {
        match try_batch(router, &addresses).await {
            Err(Error::Interrupted(_)) if began.elapsed() < router.timeout => {}
            result => return result,
        }
    }
}

/// Makes later reads on the main connection show all that was written before now. A member of a
/// remote group catches up with home before it answers any batch, so an empty one will do.
pub(crate) async fn catch_up_session(router: &Router) -> Result<(), Error> {
    try_batch(router, &[]).await.map(drop)
}

async fn try_batch(router: &Router, addresses: &[Address]) -> Result<Vec<Option<Object>>, Error> {
    let keys = &Vec::from_iter(addresses.iter().map(|address| address.key.clone()));
    let reply = router.call(addresses.first(), |link| async move {
        link.objects().batch_get(link.request(BatchGetRequest { keys: keys.clone() })).await
    });
    let entries = reply.await?.entries.into_iter().zip(keys.clone());
    let objects = stream::iter(entries).map(|(Entry { result, version }, key)| async move {
        match result {
            None => Ok(None),
            Some(entry::Result::Object(object)) => Ok(Some(Object::from_wire(object))),
            Some(entry::Result::Omitted(_)) => match read::get(router, &key, ..).await? {
                Some(now) if now.info.version.0 == version => Ok(Some(now)),
                _ => Err(Error::Interrupted(format!(
                    "`{}` keeps being replaced while the batch is read",
                    key.escaped()
                ))),
            },
        }
    });
    objects.buffered(OMITTED_CONCURRENCY).try_collect().await
}
