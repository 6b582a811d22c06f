//! How a member writes: it commits at home by itself, and then updates the others' pages.

use std::collections::HashMap;
use std::sync::Arc;

use atoll_api::internal::home_client::HomeClient;
use atoll_api::internal::relay_request::Write;
use atoll_api::internal::{RelayRequest, RelayResponse};
use atoll_api::v1::commit_request::write::Action;
use atoll_api::{bad_message, headers};
use atoll_cache::Update;
use atoll_core::rows::RowValue;
use atoll_core::stored::Record;
use atoll_engine::batch::Trial;
use atoll_placement::directory_of;
use atoll_resp::Replies;
use atoll_runtime::Error;
use atoll_runtime::lease::Timing;
use atoll_runtime::pool::Pool;
use atoll_server::Session;
use atoll_server::access::{Credentials, Rights};
use bytes::Bytes;
use futures::future::join_all;
use tokio::time::timeout;
use tonic::{Code, Status};
use xxhash_rust::xxh3::xxh3_64;

use super::buddies::Buddies;
use super::link::Link;
use super::member_pages::MemberPages;
use crate::owner::digest;
use crate::transport::{Buddy, MAX_PEER_MESSAGE_BYTES, Work, all_from_wire, trial_from_wire};

/// Takes a member's writes and Redis commands to home.
pub(crate) struct Relay {
    pub(super) group: String,
    pub(super) timing: Timing,
    pub(super) credentials: Credentials,
    pub(super) link: Arc<Link>,
    pub(super) buddies: Arc<Buddies>,
    pub(super) pages: Arc<MemberPages>,
    /// The memory of the updates on their way to other members.
    pub(super) sharing: Pool,
}

impl Relay {
    /// The write must have a request id.
    pub(crate) async fn write(
        self: &Arc<Self>,
        write: Write,
        session: &Session,
        rights: &Rights,
    ) -> Result<RelayResponse, Status> {
        let values = values_of(&write);
        let directory = first_key(&write).map(|key| xxh3_64(directory_of(key)));
        let request = RelayRequest { group: self.group.clone(), write: Some(write) };
        let relay = async || {
            let mut request = self.credentials.request(request.clone());
            rights.attach(&mut request);
            request.metadata_mut().insert(headers::DIRECTORY, directory.unwrap_or_default().into());
            HomeClient::new(self.link.writes.clone()).write(request).await
        };
        let mut reply = self.link.write(&relay).await.inspect_err(|refusal| {
            // It tells the key's version.
            if refusal.code() == Code::FailedPrecondition {
                session.raise_floor();
            }
        })?;
        let mut updates: Vec<Update> =
            all_from_wire(std::mem::take(&mut reply.updates)).map_err(bad_message)?;
        for update in &mut updates {
            if let Some(Some(row)) = &update.content {
                let record = Record::from_row_value(row.clone()).map_err(bad_message)?;
                let value = values.get(&update.address.key).filter(|_| record.blob.is_none());
                let value = value.cloned().unwrap_or_default();
                let is_own = digest(&value) == record.value;
                update.content = is_own.then(|| Some(Record { value, ..record }.to_row_value()));
            }
        }
        self.share(&updates);
        // A key without content may be a link, whose target has changed.
        let known = updates.iter().filter(|update| update.content.is_some()).count();
        if !self.pages.apply(&updates, true).await || known < reply.versions.len() {
            session.raise_floor();
        }
        Ok(reply)
    }

    /// Sends updates to the other members. Nobody waits for that: one that gets none has holes.
    fn share(self: &Arc<Self>, updates: &[Update]) {
        let updates =
            Vec::from_iter(updates.iter().filter(|update| update.content.is_some()).cloned());
        let (buddies, relay) = (self.buddies.well(), self.clone());
        let bytes: usize =
            updates.iter().flat_map(|update| update.content.iter().flatten()).map(Bytes::len).sum();
        let room = self.sharing.try_reserve(bytes * buddies.len());
        let Some(room) = room.filter(|_| !updates.is_empty()) else { return };
        tokio::spawn(async move {
            let send = async |buddy: Arc<Buddy>| {
                if !matches!(
                    timeout(relay.timing.lease / 2, buddy.update(&updates)).await,
                    Ok(Ok(()))
                ) {
                    relay.buddies.pass_over(&buddy);
                }
            };
            join_all(buddies.into_iter().map(send)).await;
            drop(room);
        });
    }

    /// Has Redis commands run at home. Returns no replies if a watched key has changed.
    pub(crate) async fn execute(
        &self,
        work: &Work,
        session: &Session,
        rights: &Rights,
    ) -> Result<Option<Replies>, Error> {
        let relay = async || {
            let home = HomeClient::new(self.link.writes.clone());
            let mut request = self.credentials.request(work.into());
            rights.attach(&mut request);
            home.max_decoding_message_size(MAX_PEER_MESSAGE_BYTES).execute(request).await
        };
        let refusal = |status| Error::from_peer("home", &status);
        let reply = match work {
            Work::Batch(batch) if !batch.writes() => self.link.call(&relay).await.map_err(refusal),
            // Home keeps no receipt for the link, so a write crosses it once.
            _ => self.link.call_once(relay()).await.map_err(|status| refusal(status).of_write()),
        };
        session.raise_floor();
        Ok(match trial_from_wire(reply?)? {
            Trial::Replied(replies) => Some(replies),
            Trial::Interrupted | Trial::Declined => None,
        })
    }
}

fn first_key(write: &Write) -> Option<&Bytes> {
    match write {
        Write::Put(put) => Some(&put.key),
        Write::Delete(delete) => Some(&delete.key),
        Write::Commit(commit) => commit
            .reads
            .first()
            .map(|read| &read.key)
            .or(commit.writes.first().map(|write| &write.key)),
    }
}

fn values_of(write: &Write) -> HashMap<Bytes, Bytes> {
    match write {
        Write::Put(put) => [(put.key.clone(), put.value.clone())].into(),
        Write::Delete(_) => HashMap::new(),
        Write::Commit(commit) => {
            HashMap::from_iter(commit.writes.iter().filter_map(|write| match &write.action {
                Some(Action::Put(put)) => Some((write.key.clone(), put.value.clone())),
                _ => None,
            }))
        }
    }
}
