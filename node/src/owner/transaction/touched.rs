//! The buckets that one owner's part of a transaction lies in.

use std::collections::BTreeMap;
use std::sync::Arc;

use atoll_core::Rejection;
use atoll_engine::transaction::{Span, Transaction};
use atoll_placement::Address;
use atoll_runtime::Error;

use crate::owner::buckets::Buckets;
use crate::owner::served::Served;

/// The buckets of a part, by their first address.
#[derive(Default)]
pub(super) struct Touched(BTreeMap<Address, Arc<Served>>);

impl Touched {
    fn find(&self, address: &Address) -> Option<&Arc<Served>> {
        let (_, bucket) = self.0.range(..=address).next_back()?;
        bucket.range.contains(address).then_some(bucket)
    }

    pub(super) fn buckets(&self) -> impl Iterator<Item = &Arc<Served>> {
        self.0.values()
    }

    pub(super) fn at(&self, address: &Address) -> Result<&Arc<Served>, Error> {
        Ok(self.find(address).ok_or(Rejection::Moved)?)
    }

    pub(super) async fn by(part: &Transaction, buckets: &Buckets) -> Result<Self, Error> {
        let mut touched = Self::default();
        let mut add = async |address: &Address, is_written: bool| {
            if let Some(bucket) = touched.find(address) {
                return Ok::<_, Error>(bucket.range.end.clone());
            }
            let bucket = match is_written {
                true => buckets.taking_writes(address).await?,
                false => buckets.serving(address).await?.0,
            };
            touched.0.insert(bucket.range.start.clone(), bucket.clone());
            Ok(bucket.range.end.clone())
        };
        for write in &part.writes {
            add(&write.address, true).await?;
        }
        for read in &part.reads {
            add(&read.address, false).await?;
        }
        for Span { range, .. } in &part.spans {
            let mut next = Some(range.start.clone());
            while let Some(start) = next.filter(|start| range.contains(start)) {
                next = add(&start, false).await?;
            }
        }
        Ok(touched)
    }
}
