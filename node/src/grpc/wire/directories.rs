//! The messages of directories and of queries.

use atoll_api::internal::{self as wire, examine_request, examine_response, snapshot_response};
use atoll_placement::Role;

use crate::cache::Source;
use crate::objects::{BatchEntry, Examined, Gathered};

pub(in crate::grpc) fn role_to_wire(role: Role) -> examine_request::Role {
    match role {
        Role::Object => examine_request::Role::Object,
        Role::Entry => examine_request::Role::Entry,
        Role::Marker => examine_request::Role::Marker,
    }
}

pub(in crate::grpc) fn role_from_wire(role: examine_request::Role) -> Role {
    match role {
        examine_request::Role::Object => Role::Object,
        examine_request::Role::Entry => Role::Entry,
        examine_request::Role::Marker => Role::Marker,
    }
}

impl From<Examined> for wire::ExamineResponse {
    fn from(Examined { rows, next, generation }: Examined) -> Self {
        let rows = rows.into_iter();
        let rows = rows
            .map(|(name, record)| examine_response::Row { path: name.path, record: Some(record) });
        Self { rows: rows.collect(), next: next.map(Into::into), generation }
    }
}

impl Examined {
    pub(in crate::grpc) fn from_wire(role: Role, reply: wire::ExamineResponse) -> Self {
        let row = |row: examine_response::Row| (role.of(&row.path), row.record.unwrap_or_default());
        let rows = reply.rows.into_iter().map(row).collect();
        Self { rows, next: reply.next.map(Into::into), generation: reply.generation }
    }
}

impl From<Source> for wire::Source {
    fn from(source: Source) -> Self {
        match source {
            Source::Local => Self::Local,
            Source::Peer => Self::Peer,
            Source::Volume | Source::Home => Self::Volume,
        }
    }
}

impl From<wire::Source> for Source {
    fn from(source: wire::Source) -> Self {
        match source {
            wire::Source::Local => Self::Local,
            wire::Source::Peer => Self::Peer,
            wire::Source::Volume => Self::Volume,
        }
    }
}

impl From<Gathered> for wire::GatherResponse {
    fn from(Gathered { objects, sources }: Gathered) -> Self {
        let sources = sources.into_iter().map(|source| wire::Source::from(source).into());
        Self { objects, sources: sources.collect(), jobs: 0 }
    }
}

impl From<wire::GatherResponse> for Gathered {
    fn from(reply: wire::GatherResponse) -> Self {
        Self { sources: reply.sources().map(Into::into).collect(), objects: reply.objects }
    }
}

impl From<BatchEntry> for snapshot_response::Entry {
    fn from(BatchEntry { version, record, source }: BatchEntry) -> Self {
        Self { version, record, source: wire::Source::from(source).into() }
    }
}

impl From<snapshot_response::Entry> for BatchEntry {
    fn from(entry: snapshot_response::Entry) -> Self {
        Self { version: entry.version, source: entry.source().into(), record: entry.record }
    }
}
