//! Puts and deletes of single objects.

use std::sync::Arc;

use atoll_api::limits::{self, MAX_INLINE_BYTES};
use atoll_api::v1::PutOptions;
use atoll_core::blobs::{Blob, BlobId};
use atoll_core::stored::Record;
use atoll_engine::receipts::{destination_in, note_of_destination};
use atoll_engine::write::{Action, Outcome, Write};
use atoll_placement::Address;
use atoll_runtime::Error;
use atoll_server::access::Right;
use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream};

use super::dispatcher::Dispatcher;
use super::large_values::{LargeValues, exactly};
use super::purge_guard::PurgeGuard;
use super::reader::{Follow, LINK_TRIES};
use super::request_fields::{in_order_of_name, request_id_or_new};
use super::sampled_cache::HomeReader;
use crate::owner::Owner;
use crate::router::Router;
use crate::usage::Usage;

/// Checks a client's put or delete, follows its links, and has it committed.
pub(crate) struct Writes {
    pub(super) router: Arc<Router>,
    pub(super) owner: Arc<Owner>,
    pub(super) dispatcher: Arc<Dispatcher>,
    pub(super) large_values: Arc<LargeValues>,
    pub(super) purge_guard: Arc<PurgeGuard>,
    pub(super) usage: Arc<Usage>,
}

impl Writes {
    /// Writes a value of `size` bytes that arrives in `pieces`.
    pub(crate) async fn put_stream(
        &self,
        reader: &HomeReader,
        address: Address,
        size: u64,
        pieces: impl Stream<Item = Result<Bytes, Error>> + Send + Unpin,
        options: PutOptions,
    ) -> Result<Outcome, Error> {
        self.put(reader, address, size, pieces, false, options).await
    }

    /// Writes a value that is at hand, in memory that admission has reserved.
    pub(crate) async fn put_value(
        &self,
        reader: &HomeReader,
        address: Address,
        value: Bytes,
        options: PutOptions,
    ) -> Result<Outcome, Error> {
        self.put(reader, address, value.len() as u64, stream::iter([value]).map(Ok), true, options)
            .await
    }

    async fn put(
        &self,
        reader: &HomeReader,
        address: Address,
        size: u64,
        pieces: impl Stream<Item = Result<Bytes, Error>> + Send + Unpin,
        is_paid_for: bool,
        options: PutOptions,
    ) -> Result<Outcome, Error> {
        let PutOptions { attributes, ttl_ms, if_version, request_id } = options;
        reader.rights.check(Right::Write, &address.key)?;
        limits::check_value(size)?;
        let attributes = in_order_of_name(attributes)?;
        let request_id = request_id_or_new(request_id)?;
        self.owner.space.admit(size + address.key.len() as u64)?;
        self.purge_guard.note_grpc_write().await?;
        let write = |action| Write { address: address.clone(), request_id, if_version, action };
        let put = |content| Action::Put { content: Record { attributes, ..content }, ttl_ms };

        self.usage.note_write(&address, size as usize);
        let pieces = exactly(size, pieces);
        if size <= MAX_INLINE_BYTES {
            let _room = if is_paid_for {
                None
            } else {
                Some(reader.transfers.reserve(self.router.lane(&address), 2 * size as usize).await)
            };
            let value = match &pieces.try_collect::<Vec<_>>().await?[..] {
                [whole] => whole.clone(),
                pieces => pieces.concat().into(),
            };
            let mut write = write(put(Record { value, ..Record::default() }));
            return self.write_through_links(reader, &mut write, Follow::All).await;
        }
        let blob = Blob::new(BlobId(rand::random()), size);
        let mut first = write(Action::BeginUpload(blob));
        match self.write_through_links(reader, &mut first, Follow::All).await? {
            Outcome::Noted => {}
            outcome => return Ok(outcome),
        }
        // The later steps go to the key that the first has reached.
        let step = |action| Write { action, ..first.clone() };
        let upload = self.large_values.fill(blob, pieces, is_paid_for, step).await?;
        let commit = step(put(Record { blob: Some(blob.into()), ..Record::default() }));
        self.dispatcher.write(commit).await.inspect(|_| upload.keep())
    }

    pub(crate) async fn delete(
        &self,
        reader: &HomeReader,
        address: Address,
        if_version: Option<u64>,
        request_id: Bytes,
    ) -> Result<Outcome, Error> {
        reader.rights.check(Right::Write, &address.key)?;
        let request_id = request_id_or_new(request_id)?;
        self.usage.note_write(&address, 0);
        let mut write = Write { address, request_id, if_version, action: Action::Delete };
        self.write_through_links(reader, &mut write, Follow::Directories).await
    }

    /// Sends a write to where its key leads, and leaves that address in it.
    async fn write_through_links(
        &self,
        reader: &HomeReader,
        write: &mut Write,
        follow: Follow,
    ) -> Result<Outcome, Error> {
        let asked = write.address.key.clone();
        let mut result = match self.owner.buckets.committer.may_be_linked(&asked) {
            true => Err(Error::linked(&asked)),
            false => self.dispatcher.write(write.clone()).await,
        };
        for _ in 0..LINK_TRIES {
            if result.as_ref().is_err_and(Error::is_linked) {
                write.address = self.destination_of(reader, write, follow).await?;
                reader.rights.check_via(Right::Write, &asked, &write.address.key)?;
                result = self.dispatcher.write(write.clone()).await;
            }
        }
        result
    }

    /// The first try of a write notes where the link led. A retry goes there too, where the receipt
    /// is, even if the link has been switched or removed since.
    async fn destination_of(
        &self,
        reader: &HomeReader,
        write: &Write,
        follow: Follow,
    ) -> Result<Address, Error> {
        let Write { address, request_id, .. } = write;
        let real = reader.resolve(address, follow, Right::Write).await?;
        let note = self.dispatcher.remember(address, request_id, note_of_destination(&real.key));
        // Any other receipt is that of a try from before there was a link.
        Ok(destination_in(&note.await?).map_or(Ok(address.clone()), Address::of)?)
    }
}
