//! How an owner runs a batch: on its latest rows, into one entry of its log.
//!
//! Batches share their keys as plain writes do. So those on one hot key share appends, and none
//! meets a conflict.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use atoll_core::rows::{self, Row, RowValue};
use atoll_core::stored::{Receipt, Record};
use atoll_placement::Address;
use atoll_runtime::Error;
use atoll_runtime::clock::unix_ms;
use atoll_runtime::pool::{Lane, Reservation};
use atoll_store::bucket::BucketStore;
use atoll_store::log::Ticket;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use prost::Message;

use super::workspace::{Workspace, oversized};
use super::{Batch, Key, Trial, receipts};
use crate::cache::Afterwards;
use crate::objects::buckets::Served;
use crate::objects::claims::Mode;
use crate::objects::directories::try_again;
use crate::objects::owner::{LOOKUPS, latest};
use crate::objects::write::{Before, max_weight_bytes};
use crate::objects::{Action, Owner, Read, Rules, Write};

/// An owner declines a batch that brings, reads, writes or answers more.
pub(super) const MAX_BYTES: usize = 512 << 10;
/// Batches span buckets. Their lane of the buffer is not that of transactions, which wait for others.
const LANE: Lane = Lane(u64::MAX - 1);

/// The keys of a batch that lie in one bucket.
struct Share {
    bucket: Arc<Served>,
    keys: Range<usize>,
}

struct Run {
    owner: Arc<Owner>,
    batch: Arc<Batch>,
    request_id: Bytes,
    shares: Vec<Share>,
    rules: Arc<Rules>,
    /// What `room` was asked for with.
    weight_bytes: usize,
}

enum Ending {
    Tried(Trial),
    /// Nothing was done, since it takes this much of the buffer.
    NeedsRoom(usize),
}

impl Owner {
    /// Runs a batch whose keys this node owns all of. After an error nothing was done. With a
    /// request id, a batch that changes anything leaves a receipt at its first key.
    pub(crate) async fn execute(
        self: &Arc<Self>,
        batch: Arc<Batch>,
        request_id: Bytes,
    ) -> Result<Trial, Error> {
        let written = batch.keys.iter().filter(|key| key.is_written);
        let mut weight_bytes = written.map(|key| max_weight_bytes(&key.address, key.bytes)).sum();
        loop {
            let shares = self.shares_of(&batch).await?;
            let settled = self.buckets.settle(batch.keys.iter().map(|key| &key.address)).await?;
            let keys = batch.keys.iter().map(|key| (Mode::Plain, key.address.clone()));
            let claim = self.buckets.claims.claim(keys.collect(), &[]).await;
            let rules =
                self.buckets.still_settled(&settled, batch.keys.iter().map(|k| &k.address.key))?;
            self.admit_batch(&batch, &shares, &rules).await?;
            let room = self.room_for_write(LANE, weight_bytes).await?;
            let (owner, batch, request_id) = (self.clone(), batch.clone(), request_id.clone());
            let run = Run { owner, batch, request_id, shares, rules, weight_bytes };
            // A task of its own, so that a caller who goes away cannot leave it half done.
            let ending = tokio::spawn(async move {
                let _claim = claim;
                run.invalidate_and_commit(room).await
            });
            match ending.await.map_err(|_| Error::Aborted("the node is stopping".into()))?? {
                Ending::Tried(trial) => return Ok(trial),
                Ending::NeedsRoom(bytes) => weight_bytes = bytes,
            }
        }
    }

    /// Refuses a batch that the rules forbid, and sees to the directories that it may imply.
    async fn admit_batch(
        &self,
        batch: &Batch,
        shares: &[Share],
        rules: &Rules,
    ) -> Result<(), Error> {
        let mut places = Vec::new();
        for Share { bucket, keys } in shares {
            for Key { address, is_written, may_be_new, .. } in &batch.keys[keys.clone()] {
                if rules.is_linked(&address.key) {
                    return Err(Error::linked(&address.key));
                } else if *is_written {
                    rules.check_writable(&address.key)?;
                }
                places.extend(
                    (*may_be_new && address.key.contains(&b'/')).then_some((&**bucket, address)),
                );
            }
        }
        self.imply_directories(rules, places).await.map_err(try_again)
    }

    async fn shares_of(&self, batch: &Batch) -> Result<Vec<Share>, Error> {
        let mut shares = Vec::<Share>::new();
        for (index, key) in batch.keys.iter().enumerate() {
            match shares.last_mut().filter(|share| share.bucket.range.contains(&key.address)) {
                Some(share) => share.keys.end += 1,
                None => {
                    let bucket = self.buckets.taking_writes(&key.address).await?;
                    shares.push(Share { bucket, keys: index..index + 1 });
                }
            }
        }
        Ok(shares)
    }
}

impl Run {
    async fn invalidate_and_commit(&self, room: Reservation) -> Result<Ending, Error> {
        let mut kept = Vec::with_capacity(self.shares.len());
        for share in &self.shares {
            kept.push(share.bucket.keep().await?);
        }
        let written = self.batch.keys.iter().filter(|key| key.is_written);
        let written = Vec::from_iter(written.map(|key| &key.address));
        let published = |address: &Address| {
            let share = self.shares.iter().find(|share| share.bucket.range.contains(address))?;
            share.bucket.buffered_object(address)
        };
        let commit = async {
            let (ending, ticket) = self.stage(room).await?;
            if let Some(ticket) = ticket {
                let durable = self.owner.log.until_durable(ticket).await;
                self.shares.iter().for_each(|share| share.bucket.store.publish(durable));
            }
            Ok(ending)
        };
        self.owner.manager.write(&written, commit, published, Afterwards::CachedIfRoom).await
    }

    /// Returns the ticket to wait for. Also a batch that changes nothing may rest on staged commits.
    async fn stage(&self, mut room: Reservation) -> Result<(Ending, Option<Ticket>), Error> {
        let (owner, keys) = (&self.owner, &self.batch.keys);
        let locks = BTreeSet::from_iter(keys.iter().map(|key| owner.key_lock_of(&key.address)));
        let mut turns = Vec::with_capacity(locks.len());
        for lock in locks {
            turns.push(owner.key_locks[lock].lock().await);
        }
        if self.was_refused().await? {
            return Err(Error::Unavailable("the batch came after its sender gave it up".into()));
        }
        if !self.batch.absences().all(|read| self.has_stayed_absent(read)) {
            return Ok((Ending::Tried(Trial::Interrupted), None));
        }
        let mut workspace = Workspace::new(&self.batch).under(&self.rules);
        let fits = self.look_up(&mut workspace).await?;
        let replies = match if fits { workspace.run(MAX_BYTES) } else { Trial::Declined } {
            Trial::Replied(replies) => replies,
            other => return Ok((Ending::Tried(other), None)),
        };
        let mut writes =
            Vec::from_iter(workspace.writes().filter(|(_, w)| w.action != Action::Keep));
        if writes.iter_mut().any(|(_, write)| oversized(write).is_some()) {
            return Ok((Ending::Tried(Trial::Declined), None));
        }
        let receipt = (!writes.is_empty() && !self.request_id.is_empty()).then(|| {
            receipts::row(&keys[0].address, &self.request_id, receipts::note_of(&replies))
        });

        let receipt_bytes = receipt.as_ref().map_or(0, |_| 2 * replies.bytes.len());
        let needed =
            writes.iter().map(|(_, w)| w.max_weight_bytes()).sum::<usize>() + receipt_bytes;
        if let Some(more @ 1..) = needed.checked_sub(self.weight_bytes) {
            match owner.buffer.try_reserve(more) {
                Some(more) => room.merge(more),
                None => return Ok((Ending::NeedsRoom(needed), None)),
            }
        }
        let ticket = self.log(&mut workspace, &writes, receipt, &mut room);
        Ok((Ending::Tried(Trial::Replied(replies)), Some(ticket)))
    }

    fn has_stayed_absent(&self, Read { address, version }: &Read) -> bool {
        let mut buckets = self.shares.iter().map(|share| &share.bucket);
        let own = buckets.find(|bucket| bucket.range.contains(address));
        own.is_some_and(|bucket| bucket.absences.has_lasted(bucket.tenancy, address, *version))
    }

    async fn was_refused(&self) -> Result<bool, Error> {
        let Some(first) = self.batch.keys.first().filter(|_| !self.request_id.is_empty()) else {
            return Ok(false);
        };
        let key = rows::receipt_key(&first.address, &self.request_id);
        Ok(latest::<Receipt>(&self.shares[0].bucket.store, &key).await?.is_some())
    }

    /// Fills in the records that matter. Returns whether they are few enough.
    async fn look_up(&self, workspace: &mut Workspace<'_>) -> Result<bool, Error> {
        let mut wanted = Vec::new();
        for Share { bucket, keys } in &self.shares {
            // A large value that is overwritten has to be given up, and a link to be followed.
            let may_hold_blobs = bucket.store.may_hold_blobs();
            let keys = keys.clone().filter(|at| may_hold_blobs || self.batch.keys[*at].is_read);
            wanted.extend(keys.map(|index| self.find(bucket, index)));
        }
        let (mut found, mut bytes) = (stream::iter(wanted).buffered(LOOKUPS), 0);
        while bytes <= MAX_BYTES
            && let Some((index, record)) = found.try_next().await?
        {
            bytes += record.as_ref().map_or(0, Message::encoded_len);
            workspace.fill(index, record)?;
        }
        Ok(bytes <= MAX_BYTES)
    }

    async fn find(&self, bucket: &Served, index: usize) -> Result<(usize, Option<Record>), Error> {
        let row = bucket.latest_record(&self.batch.keys[index].address).await?;
        Ok((index, row.map(Record::from_row_value).transpose()?))
    }

    fn log(
        &self,
        workspace: &mut Workspace<'_>,
        mut writes: &[(usize, Write)],
        mut receipt: Option<Row>,
        room: &mut Reservation,
    ) -> Ticket {
        let (mut stores, mut parts) = (Vec::new(), Vec::new());
        for Share { bucket, keys } in &self.shares {
            let own;
            (own, writes) = writes.split_at(writes.partition_point(|(at, _)| *at < keys.end));
            if !own.is_empty() || (keys.start == 0 && receipt.is_some()) {
                stores.push(&bucket.store);
                parts.push((bucket, own));
            }
        }
        let now_ms = unix_ms();
        BucketStore::stage_together(&self.owner.log, &stores, room, |part, version| {
            let mut rows = Vec::from_iter(receipt.take());
            let (bucket, writes) = parts[part];
            for (index, write) in writes {
                let (record, inherited) = (
                    workspace.slots[*index].record.take(),
                    self.rules.inherited(&write.address.key),
                );
                let before = Before { record, inherited, ..Before::default() };
                // Only a write that brings a new blob can fail.
                rows.extend(bucket.decide(write, before, version, now_ms).0);
            }
            rows
        })
    }
}
