//! The messages of directories and of queries.

use atoll_api::internal::{self as wire, examine_request, examine_response, snapshot_response};
use atoll_cache::Source;
use atoll_placement::Role;

use super::convert::IntoWire;
use crate::transport::messages::{BatchEntry, Examined, Gathered};

pub(crate) fn role_to_wire(role: Role) -> examine_request::Role {
    match role {
        Role::Object => examine_request::Role::Object,
        Role::Entry => examine_request::Role::Entry,
        Role::Marker => examine_request::Role::Marker,
    }
}

pub(crate) fn role_from_wire(role: examine_request::Role) -> Role {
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

pub(crate) fn examined_from_wire(role: Role, reply: wire::ExamineResponse) -> Examined {
    let row = |row: examine_response::Row| (role.of(&row.path), row.record.unwrap_or_default());
    let rows = reply.rows.into_iter().map(row).collect();
    Examined { rows, next: reply.next.map(Into::into), generation: reply.generation }
}

impl IntoWire for Source {
    type Message = wire::Source;

    fn into_wire(self) -> wire::Source {
        match self {
            Source::Local => wire::Source::Local,
            Source::Peer => wire::Source::Peer,
            Source::Volume | Source::Home => wire::Source::Volume,
        }
    }
}

pub(crate) fn source_from_wire(source: wire::Source) -> Source {
    match source {
        wire::Source::Local => Source::Local,
        wire::Source::Peer => Source::Peer,
        wire::Source::Volume => Source::Volume,
    }
}

impl From<Gathered> for wire::GatherResponse {
    fn from(Gathered { objects, sources }: Gathered) -> Self {
        let sources = sources.into_iter().map(|source| source.into_wire().into());
        Self { objects, sources: sources.collect(), jobs: 0 }
    }
}

impl From<wire::GatherResponse> for Gathered {
    fn from(reply: wire::GatherResponse) -> Self {
        Self { sources: reply.sources().map(source_from_wire).collect(), objects: reply.objects }
    }
}

impl From<BatchEntry> for snapshot_response::Entry {
    fn from(BatchEntry { version, record, source }: BatchEntry) -> Self {
        Self { version, record, source: source.into_wire().into() }
    }
}

impl From<snapshot_response::Entry> for BatchEntry {
    fn from(entry: snapshot_response::Entry) -> Self {
        Self {
            version: entry.version,
            source: source_from_wire(entry.source()),
            record: entry.record,
        }
    }
}
