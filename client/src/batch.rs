//! Reads of many objects at once.

use atoll_api::limits;
use atoll_api::v1::BatchGetRequest;
use atoll_api::v1::batch_get_response::{Entry, entry};
use atoll_placement::{Address, Escape};
use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::Instant;

use crate::error::Checked;
use crate::{Client, Error, Object};

/// How many of a batch's objects that were too large for its reply are read at once.
const OMITTED_CONCURRENCY: usize = 8;

impl Client {
    /// Reads up to 1,000 objects, in the order of their keys, as they all were at one instant.
    ///
    /// Values over 128 KiB, or beyond 1 MiB in all, are read afterwards. If one of those has been
    /// replaced by then, it starts again, and at the timeout fails with [`Error::Interrupted`].
    pub async fn batch_get(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<Vec<Option<Object>>, Error> {
        let addresses = keys
            .into_iter()
            .map(|key| Address::of(key.as_ref()).checked())
            .collect::<Result<Vec<_>, _>>()?;
        limits::check_batch(addresses.len()).checked()?;
        let began = Instant::now();
        loop {
            match self.try_batch(&addresses).await {
                Err(Error::Interrupted(_)) if began.elapsed() < self.router.timeout => {}
                result => return result,
            }
        }
    }

    /// Has the main connection see all that was written before now. A batch does that in a remote
    /// group, even one of no keys.
    pub(crate) async fn catch_up_session(&self) -> Result<(), Error> {
        self.try_batch(&[]).await.map(drop)
    }

    async fn try_batch(&self, addresses: &[Address]) -> Result<Vec<Option<Object>>, Error> {
        let keys = &Vec::from_iter(addresses.iter().map(|address| address.key.clone()));
        let reply = self.router.call(addresses.first(), |link| async move {
            link.objects().batch_get(link.request(BatchGetRequest { keys: keys.clone() })).await
        });
        let entries = reply.await?.entries.into_iter().zip(keys.clone());
        let objects = stream::iter(entries).map(|(Entry { result, version }, key)| async move {
            match result {
                None => Ok(None),
                Some(entry::Result::Object(object)) => Ok(Some(Object::from_wire(object))),
                Some(entry::Result::Omitted(_)) => match self.get(&key).await? {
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
}
