//! Deletes the chunks of values that were replaced, have expired, or never committed, and the
//! locks that their holders have left behind.

use std::time::Duration;

use atoll_core::Malformed;
use atoll_core::blobs::Blob;
use atoll_core::rows::{self, Kind, RowValue};
use atoll_core::stored::{LockQueue, LooseBlob};
use atoll_engine::locks::LockStep;
use atoll_engine::write::{Action, Outcome, Write};
use atoll_placement::Address;
use atoll_runtime::Error;
use atoll_runtime::clock::{first_wait, unix_ms};
use atoll_store::{blobs, pins};
use tokio::time::sleep;

use super::locks::take_lock_step;
use super::served::Served;
use super::writer::Writer;

const INTERVAL: Duration = Duration::from_secs(60);
const ROWS_PER_SCAN: usize = 256;
const BYTES_PER_SCAN: usize = 256 << 10;

pub(super) struct Reaper(pub(super) Writer);

impl Reaper {
    /// Makes a pass over a bucket once a minute. Never returns.
    pub(super) async fn run(&self, bucket: &Served) {
        let mut wait = first_wait(INTERVAL);
        loop {
            sleep(std::mem::replace(&mut wait, INTERVAL)).await;
            if let Err(error) = self.reap(bucket).await {
                tracing::warn!(%error, "cannot delete loose blobs");
            }
            if let Err(error) = self.reap_locks(bucket).await {
                tracing::warn!(%error, "cannot delete lapsed locks");
            }
        }
    }

    async fn reap(&self, bucket: &Served) -> Result<(), Error> {
        let (mut range, now_ms, mut is_free) = (rows::all_of(Kind::LooseBlob), unix_ms(), false);
        loop {
            let scanned = bucket.store.scan(range.clone(), ROWS_PER_SCAN, BYTES_PER_SCAN).await?;
            for (_, row) in scanned.rows {
                let loose = LooseBlob::from_row_value(row)?;
                if loose.due_at_ms <= now_ms {
                    if !std::mem::replace(&mut is_free, true)
                        && pins::any(&self.0.buckets.volume).await?
                    {
                        return Ok(());
                    }
                    let (address, blob) =
                        loose.address.zip(loose.blob).ok_or(Malformed("loose blob"))?;
                    self.delete_blob(address.into(), blob.try_into()?).await?;
                }
            }
            let Some(next) = scanned.next else { return Ok(()) };
            range.start = next;
        }
    }

    async fn reap_locks(&self, bucket: &Served) -> Result<(), Error> {
        let mut range = rows::all_of(Kind::Lock);
        loop {
            let scanned = bucket.store.scan(range.clone(), ROWS_PER_SCAN, BYTES_PER_SCAN).await?;
            for (_, row) in scanned.rows {
                // Only the head of a queue has an address. Any step drops the entries that have
                // lapsed.
                if let Some(address) = LockQueue::from_row_value(row)?.address {
                    take_lock_step(&self.0.buckets, &address.into(), &LockStep::Inspect).await?;
                }
            }
            let Some(next) = scanned.next else { return Ok(()) };
            range.start = next;
        }
    }

    /// A crash between the steps leaves the blob listed, and the next pass repeats them.
    async fn delete_blob(&self, address: Address, blob: Blob) -> Result<(), Error> {
        let step = |action| Write::unrecorded(&address, action);
        if self.0.write(step(Action::CondemnBlob(blob))).await?
            == (Outcome::Deleted { existed: true })
        {
            blobs::delete(&self.0.buckets.volume, blob).await?;
            self.0.write(step(Action::ForgetBlob(blob))).await?;
        }
        Ok(())
    }
}
