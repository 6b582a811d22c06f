//! `Commit`: from its request to a transaction, and from the ending to its reply.

use std::collections::HashSet;

use atoll_api::v1::commit_request::{self, write};
use atoll_api::v1::{CommitRequest, CommitResponse};
use atoll_api::{headers, limits};
use atoll_core::stored::Record;
use atoll_engine::transaction::{Origin, Read, Span, Transaction};
use atoll_engine::write::{Action, Outcome, Write};
use atoll_placement::{Escape, Listing};
use atoll_runtime::Error;
use atoll_server::access::Rights;
use bytes::Bytes;
use tonic::Status;
use tonic::metadata::MetadataValue;

use super::api::{Reply, address};
use crate::objects::{Ending, Objects, in_order_of_name, request_id_or_new};

pub(super) async fn commit(
    objects: &Objects,
    rights: &Rights,
    request: CommitRequest,
) -> Reply<CommitResponse> {
    match objects.transactions.commit(rights, transaction(request)?).await? {
        Ending::Committed(outcomes) => {
            let version =
                |outcome| if let Outcome::Written { version } = outcome { version } else { 0 };
            Ok(CommitResponse { versions: outcomes.into_iter().map(version).collect() }.into())
        }
        Ending::Conflict(changed) => {
            let key = changed.key.escaped();
            let mut status = Status::aborted(format!(
                "`{key}` has changed since it was read; run the transaction again"
            ));
            status
                .metadata_mut()
                .insert_bin(headers::CHANGED_KEY, MetadataValue::from_bytes(&changed.key));
            Err(status)
        }
    }
}

fn transaction(request: CommitRequest) -> Result<Transaction, Error> {
    limits::check_commit(&request)?;
    let request_id = request_id_or_new(request.request_id)?;
    let mut written = HashSet::new();
    if let Some(twice) = request.writes.iter().find(|write| !written.insert(&write.key)) {
        return Err(Error::Invalid(format!(
            "the transaction writes `{}` twice",
            twice.key.escaped()
        )));
    }
    let read =
        |commit_request::Read { key, version }| Ok(Read { address: address(&key)?, version });
    Ok(Transaction {
        reads: request.reads.into_iter().map(read).collect::<Result<_, Error>>()?,
        spans: request.listed_directories.into_iter().map(span).collect::<Result<_, _>>()?,
        writes: request
            .writes
            .into_iter()
            .map(|one| write(one, &request_id))
            .collect::<Result<_, _>>()?,
        origin: Origin::Client,
    })
}

fn span(directory: Bytes) -> Result<Span, Error> {
    if directory.is_empty() {
        return Err(Error::Invalid(limits::NO_TOP_LEVEL.into()));
    }
    let listing = Listing::new(&directory, false)?;
    Ok(Span { range: listing.range().clone(), listing, is_fence: false })
}

fn write(
    commit_request::Write { key, action }: commit_request::Write,
    request_id: &Bytes,
) -> Result<Write, Error> {
    let action = match action {
        Some(write::Action::Put(commit_request::Put { value, attributes, ttl_ms })) => {
            Action::Put {
                content: Record {
                    value,
                    attributes: in_order_of_name(attributes)?,
                    ..Record::default()
                },
                ttl_ms,
            }
        }
        Some(write::Action::Delete(true)) => Action::Delete,
        _ => {
            return Err(Error::Invalid(format!(
                "the write of `{}` is neither a put nor a delete",
                key.escaped()
            )));
        }
    };
    Ok(Write { address: address(&key)?, request_id: request_id.clone(), if_version: None, action })
}
