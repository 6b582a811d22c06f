//! An owner's side of remote groups: it stamps the pages and the writes that they may keep.

use std::sync::Arc;

use atoll_cache::{Item, Parcel, Stamp, Update};
use atoll_core::rows::RowValue;
use atoll_core::stored::Record;
use atoll_engine::transaction::Read;
use atoll_runtime::Error;
use bytes::Bytes;
use futures::{StreamExt, stream};
use xxhash_rust::xxh3::xxh3_128;

use super::buckets::Buckets;
use crate::cache::{Loader, Manager, Upstream};

/// A reply takes no further page beyond this size.
pub(crate) const PARCEL_BYTES: usize = 512 << 10;

/// How many misses of one call are loaded at once.
const CONCURRENCY: usize = 16;

/// Lets a writer make sure that the stored value is its own. A repeated request id may carry
/// another.
pub(crate) fn digest(value: &[u8]) -> Bytes {
    Bytes::copy_from_slice(&xxh3_128(value).to_be_bytes())
}

/// Stamps what remote groups may keep of the buckets that this node serves.
pub(crate) struct Exporter {
    pub(super) buckets: Arc<Buckets>,
    pub(super) manager: Arc<Manager>,
    pub(super) loader: Arc<Loader>,
}

impl Exporter {
    /// Answers the misses that lie in the first one's bucket, as far as they fit one reply.
    pub(crate) async fn export(&self, group: &str, items: &[Item]) -> Result<Vec<Parcel>, Error> {
        let exports = Vec::from_iter(items.iter().map(|item| self.export_one(group, item)));
        let mut exports = stream::iter(exports).buffered(CONCURRENCY).zip(stream::iter(items));
        let (mut parcels, mut bytes) = (Vec::<Parcel>::new(), 0);
        while bytes < PARCEL_BYTES
            && let Some((parcel, item)) = exports.next().await
        {
            match parcel {
                Ok(_) if parcels.iter().any(|earlier| earlier.get(item).is_some()) => {}
                Ok(parcel) => {
                    bytes += parcel.bytes();
                    parcels.push(parcel);
                }
                Err(error) if parcels.is_empty() => return Err(error),
                Err(_) => break,
            }
        }
        Ok(parcels)
    }

    async fn export_one(&self, group: &str, item: &Item) -> Result<Parcel, Error> {
        // In this order, so that the end of the tenancy has a notice after `since`.
        let (since, _) = self.manager.mark(group, &item.address);
        let (bucket, _) = self.buckets.serving(&item.address).await?;
        let body = self.loader.export(item).await?;
        let (through, _) = self.manager.mark(group, &item.address);
        Ok(Parcel { stamp: Stamp { tenancy: bucket.tenancy, since, through }, body })
    }

    /// Stamps the keys that still have the given versions. Each record has its value's [`digest`]
    /// in place of the value.
    pub(crate) async fn stamp_writes(
        &self,
        group: &str,
        written: &[Read],
    ) -> Result<Vec<Update>, Error> {
        let mut updates = Vec::new();
        for Read { address, version } in written {
            self.buckets.until_key_decided(address).await?;
            let (since, is_being_written) = self.manager.mark(group, address);
            let (bucket, _) = self.buckets.serving(address).await?;
            let row = bucket.buffered_object(address).filter(|_| !is_being_written);
            let record = row.map(|row| row.map(Record::from_row_value).transpose()).transpose()?;
            let own = record.filter(|record| record.as_ref().map_or(0, |r| r.version) == *version);
            // A write through a link has changed another key.
            let own = own.filter(|own| own.as_ref().is_none_or(|record| record.link.is_none()));
            let own = own.filter(|_| self.buckets.is_cacheable(address));
            let without_value =
                |record: Record| Record { value: digest(&record.value), ..record }.to_row_value();
            let stamp = Stamp { tenancy: bucket.tenancy, since, through: since };
            updates.push(Update {
                address: address.clone(),
                stamp,
                content: own.map(|own| own.map(without_value)),
            });
        }
        Ok(updates)
    }
}
