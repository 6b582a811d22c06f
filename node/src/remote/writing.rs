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
use atoll_placement::directory_of;
use atoll_server::Session;
use atoll_server::access::Rights;
use bytes::Bytes;
use futures::future::join_all;
use tokio::time::timeout;
use tonic::{Code, Status};
use xxhash_rust::xxh3::xxh3_64;

use super::RemoteNode;
use crate::objects::digest;
use crate::transport::{Buddy, all_from_wire};

impl RemoteNode {
    /// The write must have a request id.
    pub(crate) async fn write(
        self: &Arc<Self>,
        write: Write,
        session: &Session,
        rights: &Rights,
    ) -> Result<RelayResponse, Status> {
        let values = values_of(&write);
        let directory = first_key(&write).map(|key| xxh3_64(directory_of(key)));
        let request = RelayRequest { group: self.member.group.clone(), write: Some(write) };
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
        if !self.apply(&updates, true).await || known < reply.versions.len() {
            session.raise_floor();
        }
        Ok(reply)
    }

    /// Puts updates into the pages. Returns whether no page is then older than they are.
    pub(crate) async fn apply(&self, updates: &[Update], are_own: bool) -> bool {
        for update in updates {
            if !self.reach(&update.stamp).await {
                return false;
            }
            self.pages.lock().update(update, are_own);
        }
        true
    }

    /// Sends updates to the other members. Nobody waits for that: one that gets none has holes.
    fn share(self: &Arc<Self>, updates: &[Update]) {
        let updates =
            Vec::from_iter(updates.iter().filter(|update| update.content.is_some()).cloned());
        let (buddies, node) = (self.buddies.well(), self.clone());
        let bytes: usize =
            updates.iter().flat_map(|update| update.content.iter().flatten()).map(Bytes::len).sum();
        let room = self.sharing.try_reserve(bytes * buddies.len());
        let Some(room) = room.filter(|_| !updates.is_empty()) else { return };
        tokio::spawn(async move {
            let send = async |buddy: Arc<Buddy>| {
                if !matches!(
                    timeout(node.timing.lease / 2, buddy.update(&updates)).await,
                    Ok(Ok(()))
                ) {
                    node.buddies.pass_over(&buddy);
                }
            };
            join_all(buddies.into_iter().map(send)).await;
            drop(room);
        });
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
