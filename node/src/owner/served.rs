//! A bucket that this node serves, as its readers see it.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use atoll_cache::Content;
use atoll_core::rows::{self, RowValue};
use atoll_placement::{Address, AddressRange, Role, Tenancy};
use atoll_runtime::Error;
use atoll_store::bucket::BucketStore;
use bytes::Bytes;
use parking_lot::Mutex;

use super::directories::{Lengths, PruneProgress};
use super::history::History;
use crate::commit::{BufferedStore, Committer, Observer};

/// An open bucket. It is served once its former owners can no longer serve.
pub(crate) struct Served {
    pub(super) tenancy: Tenancy,
    pub(crate) range: AddressRange,
    pub(super) store: BufferedStore,
    /// Its latest changes, for those who watch them.
    pub(crate) history: Arc<History>,
    /// Its latest changes to the columns that can be searched, which other writes must not crowd
    /// out.
    pub(super) column_history: Arc<History>,
    /// False while any of its directories may lack an entry in its parent.
    pub(super) are_all_listed: AtomicBool,
    pub(crate) prune_progress: Mutex<PruneProgress>,
    pub(super) lengths: Arc<Lengths>,
    committer: Arc<Committer>,
}

/// These methods show an object that Redis has purged as one that has expired. They look at the
/// rules before the row, since later rules may have forgotten the purge that hid the row.
impl Served {
    pub(super) fn new(
        tenancy: Tenancy,
        range: AddressRange,
        store: BucketStore,
        committer: Arc<Committer>,
    ) -> Self {
        let history = Arc::new(History::after(store.version()));
        let column_history = Arc::new(History::of_columns_after(store.version()));
        let lengths = Arc::<Lengths>::default();
        let observers: Vec<Arc<dyn Observer>> =
            vec![history.clone(), column_history.clone(), lengths.clone()];
        let store = BufferedStore::new(committer.clone(), store, range.clone(), observers);
        let (are_all_listed, prune_progress) = Default::default();
        Self {
            tenancy,
            range,
            store,
            history,
            column_history,
            are_all_listed,
            prune_progress,
            lengths,
            committer,
        }
    }

    /// An object's published row, if the buffer knows it.
    pub(super) fn buffered_object(&self, address: &Address) -> Option<Content> {
        let rules = self.committer.rules();
        let row = self.store.buffered(&rows::object_key(address))?;
        Some(row.map(|row| rules.purges.apply_at(address, row)))
    }

    /// The published row of an object, an entry or a marker.
    pub(super) async fn published_record(&self, address: &Address) -> Result<Content, Error> {
        let rules = self.committer.rules();
        let row = self.store.published(&rows::record_key(address)).await?;
        Ok(row.map(|row| rules.purges.apply_at(address, row)))
    }

    /// A published row that no purge hides, decoded.
    pub(super) async fn published<T: RowValue>(&self, key: &[u8]) -> Result<Option<T>, Error> {
        Ok(self.store.published(key).await?.map(T::from_row_value).transpose()?)
    }

    /// The keys and records at the start of a range, and the address to go on from. It stops at
    /// the end of this bucket.
    pub(super) async fn scan_records(
        &self,
        role: Role,
        range: AddressRange,
        max_objects: usize,
        max_bytes: usize,
    ) -> Result<(Vec<(Bytes, Bytes)>, Option<Address>), Error> {
        let rules = self.committer.rules();
        let (mut rows, next) = self.scan_rows(role, range, max_objects, max_bytes).await?;
        if role == Role::Object && !rules.purges.is_empty() {
            rows.iter_mut().for_each(|(key, row)| *row = rules.purges.apply(key, row.clone()));
        }
        Ok((rows, next))
    }

    /// Like [`Self::scan_records`], with purged objects as they are stored.
    pub(super) async fn scan_rows(
        &self,
        role: Role,
        range: AddressRange,
        max_objects: usize,
        max_bytes: usize,
    ) -> Result<(Vec<(Bytes, Bytes)>, Option<Address>), Error> {
        let next_bucket = self.range.end.clone().filter(|end| range.contains(end));
        let rows = rows::record_range(role, &range.until(next_bucket.clone()));
        let scanned = self.store.scan(rows, max_objects, max_bytes).await?;
        let objects =
            scanned.rows.into_iter().map(|(key, record)| Ok((rows::address_in(&key)?.key, record)));
        let next = scanned.next.as_ref().map(rows::address_in).transpose()?;
        Ok((objects.collect::<Result<_, Error>>()?, next.or(next_bucket)))
    }
}
