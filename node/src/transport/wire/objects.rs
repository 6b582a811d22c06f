//! The messages of writes, transactions, locks and watches.

use std::sync::Arc;

use atoll_api::internal::{
    self as wire, advance_request, hold_request, lock_request, write_request,
};
use atoll_core::Malformed;
use atoll_engine::locks::LockStep;
use atoll_engine::transaction::{Origin, Read, Span, Transaction, Verdict};
use atoll_engine::write::{Action, Write};
use atoll_placement::{Address, Listing, Role};
use atoll_store::decisions::TransactionId;

use super::convert::{FromWire, convert_all, required};
use crate::transport::messages::{Cursor, News, Step};

pub(crate) fn write_to_wire(
    Write { address, request_id, if_version, action }: Write,
) -> wire::WriteRequest {
    use write_request::Action as Wire;
    let action = match action {
        Action::Put { content, ttl_ms } => {
            Wire::Put(write_request::Put { content: Some(content), ttl_ms })
        }
        Action::Delete => Wire::Delete(wire::Empty {}),
        Action::BeginUpload(blob) => Wire::BeginUpload(blob.into()),
        Action::AbandonUpload(blob) => Wire::AbandonUpload(blob.into()),
        Action::CondemnBlob(blob) => Wire::CondemnBlob(blob.into()),
        Action::ForgetBlob(blob) => Wire::ForgetBlob(blob.into()),
        Action::Refuse => Wire::Refuse(wire::Empty {}),
        Action::Keep => Wire::Keep(wire::Empty {}),
        Action::Place { record, old_has_moved } => {
            Wire::Place(write_request::Place { record, old_has_moved })
        }
        Action::Imply { generation } => Wire::Imply(generation),
        Action::SetRules { rules, end } => Wire::SetRules(write_request::SetRules {
            rules: Some((&*rules).into()),
            end: end.map(Into::into),
        }),
        Action::Note => Wire::Note(wire::Empty {}),
    };
    wire::WriteRequest {
        address: Some(address.into()),
        request_id,
        if_version,
        action: Some(action),
    }
}

pub(crate) fn write_from_wire(request: wire::WriteRequest) -> Result<Write, Malformed> {
    use write_request::Action as Wire;
    let (address, action) = request.address.zip(request.action).ok_or(Malformed("write"))?;
    let action = match action {
        Wire::Put(put) => {
            Action::Put { content: put.content.unwrap_or_default(), ttl_ms: put.ttl_ms }
        }
        Wire::Delete(_) => Action::Delete,
        Wire::BeginUpload(blob) => Action::BeginUpload(blob.try_into()?),
        Wire::AbandonUpload(blob) => Action::AbandonUpload(blob.try_into()?),
        Wire::CondemnBlob(blob) => Action::CondemnBlob(blob.try_into()?),
        Wire::ForgetBlob(blob) => Action::ForgetBlob(blob.try_into()?),
        Wire::Refuse(_) => Action::Refuse,
        Wire::Keep(_) => Action::Keep,
        Wire::Place(write_request::Place { record, old_has_moved }) => {
            Action::Place { record, old_has_moved }
        }
        Wire::Imply(generation) => Action::Imply { generation },
        Wire::SetRules(write_request::SetRules { rules, end }) => Action::SetRules {
            rules: Arc::new(rules.ok_or(Malformed("rules"))?.into()),
            end: end.map(Into::into),
        },
        Wire::Note(_) => Action::Note,
    };
    Ok(Write {
        address: address.into(),
        request_id: request.request_id,
        if_version: request.if_version,
        action,
    })
}

fn writes_from_wire(writes: Vec<wire::WriteRequest>) -> Result<Vec<Write>, Malformed> {
    writes.into_iter().map(write_from_wire).collect()
}

pub(crate) fn part_to_wire(id: Option<TransactionId>, part: Transaction) -> wire::HoldRequest {
    let span = |Span { listing, range, is_fence }| hold_request::Span {
        directory: listing.directory().clone(),
        range: Some(range.into()),
        directories: listing.role() == Role::Entry,
        fence: is_fence,
    };
    let origin = match part.origin {
        Origin::Client => None,
        Origin::Commands => Some(hold_request::Origin::Commands(wire::Empty {})),
        Origin::Planned { generation } => Some(hold_request::Origin::Planned(generation)),
    };
    wire::HoldRequest {
        transaction: id.map(Into::into).unwrap_or_default(),
        reads: part.reads.into_iter().map(read_to_wire).collect(),
        spans: part.spans.into_iter().map(span).collect(),
        writes: part.writes.into_iter().map(write_to_wire).collect(),
        origin,
    }
}

pub(crate) fn part_from_wire(
    request: wire::HoldRequest,
) -> Result<(Option<TransactionId>, Transaction), Malformed> {
    let span = |hold_request::Span { directory, range, directories, fence }| Span {
        listing: Listing::of(directory, false, listed_role(directories)),
        range: range.unwrap_or_default().into(),
        is_fence: fence,
    };
    let origin = match request.origin {
        None => Origin::Client,
        Some(hold_request::Origin::Commands(_)) => Origin::Commands,
        Some(hold_request::Origin::Planned(generation)) => Origin::Planned { generation },
    };
    let id =
        (!request.transaction.is_empty()).then(|| request.transaction.try_into()).transpose()?;
    let spans = request.spans.into_iter().map(span).collect();
    Ok((
        id,
        Transaction {
            reads: reads_from_wire(request.reads)?,
            spans,
            writes: writes_from_wire(request.writes)?,
            origin,
        },
    ))
}

pub(crate) fn listed_role(is_of_directories: bool) -> Role {
    if is_of_directories { Role::Entry } else { Role::Object }
}

pub(crate) fn read_to_wire(Read { address, version }: Read) -> hold_request::Read {
    hold_request::Read { address: Some(address.into()), version }
}

pub(crate) fn reads_from_wire(reads: Vec<hold_request::Read>) -> Result<Vec<Read>, Malformed> {
    reads.into_iter().map(read_from_wire).collect()
}

fn read_from_wire(read: hold_request::Read) -> Result<Read, Malformed> {
    Ok(Read { address: read.address.ok_or(Malformed("read"))?.into(), version: read.version })
}

pub(crate) fn verdict_to_wire(verdict: Verdict) -> wire::Verdict {
    match verdict {
        Verdict::Valid => wire::Verdict::default(),
        Verdict::Changed(keys) => {
            wire::Verdict { changed: convert_all(keys), ..wire::Verdict::default() }
        }
        Verdict::Committed(outcomes) => {
            wire::Verdict { outcomes: convert_all(outcomes), ..wire::Verdict::default() }
        }
    }
}

pub(crate) fn verdict_from_wire(wire::Verdict { changed, outcomes }: wire::Verdict) -> Verdict {
    match (changed.is_empty(), outcomes.is_empty()) {
        (false, _) => Verdict::Changed(convert_all(changed)),
        (true, false) => Verdict::Committed(convert_all(outcomes)),
        (true, true) => Verdict::Valid,
    }
}

pub(crate) fn step_to_wire(id: TransactionId, step: Step) -> wire::AdvanceRequest {
    use advance_request::Step as Wire;
    let (step, writes) = match step {
        Step::Amend(writes) => (Wire::Amend, writes.into_iter().map(write_to_wire).collect()),
        Step::Prepare => (Wire::Prepare, Vec::new()),
        Step::Confirm => (Wire::Confirm, Vec::new()),
        Step::Commit => (Wire::Commit, Vec::new()),
        Step::Abort => (Wire::Abort, Vec::new()),
    };
    wire::AdvanceRequest { transaction: id.into(), step: step.into(), writes }
}

pub(crate) fn step_from_wire(
    request: wire::AdvanceRequest,
) -> Result<(TransactionId, Step), Malformed> {
    use advance_request::Step as Wire;
    let step = match request.step() {
        Wire::Amend => Step::Amend(writes_from_wire(request.writes)?),
        Wire::Prepare => Step::Prepare,
        Wire::Confirm => Step::Confirm,
        Wire::Commit => Step::Commit,
        Wire::Abort => Step::Abort,
    };
    Ok((request.transaction.try_into()?, step))
}

pub(crate) fn lock_to_wire(address: Address, step: LockStep) -> wire::LockRequest {
    let step = match step {
        LockStep::Acquire(entry) => Some(lock_request::Step::Acquire(entry)),
        LockStep::TryAcquire(entry) => Some(lock_request::Step::TryAcquire(entry)),
        LockStep::Renew(request_id) => Some(lock_request::Step::Renew(request_id)),
        LockStep::Release(request_id) => Some(lock_request::Step::Release(request_id)),
        LockStep::Inspect => None,
    };
    wire::LockRequest { address: Some(address.into()), step }
}

pub(crate) fn lock_from_wire(request: wire::LockRequest) -> Result<(Address, LockStep), Malformed> {
    let step = match request.step {
        Some(lock_request::Step::Acquire(entry)) => LockStep::Acquire(entry),
        Some(lock_request::Step::TryAcquire(entry)) => LockStep::TryAcquire(entry),
        Some(lock_request::Step::Renew(request_id)) => LockStep::Renew(request_id),
        Some(lock_request::Step::Release(request_id)) => LockStep::Release(request_id),
        None => LockStep::Inspect,
    };
    Ok((request.address.ok_or(Malformed("lock"))?.into(), step))
}

impl From<Cursor> for wire::Cursor {
    fn from(Cursor { tenancy, version, has_ended }: Cursor) -> Self {
        Self { tenancy: Some(tenancy.into()), version, ended: has_ended }
    }
}

impl FromWire<wire::Cursor> for Cursor {
    fn from_wire(
        wire::Cursor { tenancy, version, ended }: wire::Cursor,
    ) -> Result<Self, Malformed> {
        Ok(Self { tenancy: tenancy.ok_or(Malformed("cursor"))?.into(), version, has_ended: ended })
    }
}

impl From<News> for wire::ChangesResponse {
    fn from(News { changes, columns, missed, cursor }: News) -> Self {
        Self { changes, columns, missed, cursor: Some(cursor.into()) }
    }
}

impl TryFrom<wire::ChangesResponse> for News {
    type Error = Malformed;

    fn try_from(
        wire::ChangesResponse { changes, columns, missed, cursor }: wire::ChangesResponse,
    ) -> Result<Self, Malformed> {
        Ok(Self { changes, columns, missed, cursor: required(cursor)? })
    }
}
