//! The messages of an exchange between a driver and an owner.

use atoll_api::Reason;
use atoll_api::internal::{self as wire, answer, call, vote};
use atoll_core::{Malformed, stored};
use atoll_engine::batch::{Batch, Forwarded};
use atoll_engine::proposals::Vote;
use atoll_placement::NodeId;
use atoll_resp::Replies;
use atoll_runtime::Error;
use tonic::Status;

use crate::transport::messages::Work;

pub(crate) fn batch_from_wire(batch: Option<wire::ExecuteRequest>) -> Result<Batch, Error> {
    match batch.map(Work::try_from).transpose()? {
        Some(Work::Batch(batch)) => Ok(batch),
        _ => Err(Malformed("batch").into()),
    }
}

pub(crate) fn forwarded_to_wire(forwarded: &Forwarded) -> call::Forwarded {
    let Forwarded { address, sender, mailbox, number } = forwarded.clone();
    call::Forwarded { address: Some(address.into()), sender: sender.0, mailbox, number }
}

pub(crate) fn forwarded_from_wire(forwarded: call::Forwarded) -> Forwarded {
    let call::Forwarded { address, sender, mailbox, number } = forwarded;
    Forwarded {
        address: address.unwrap_or_default().into(),
        sender: NodeId(sender),
        mailbox,
        number,
    }
}

pub(crate) fn vote_to_wire(vote: Vote) -> wire::Vote {
    let kind = match vote {
        Vote::Yes { replies: Replies { bytes, ends }, bases } => {
            vote::Kind::Yes(vote::Yes { replies: Some(stored::Replies { bytes, ends }), bases })
        }
        Vote::Again(number) => vote::Kind::Again(number),
        Vote::Busy => vote::Kind::Busy(wire::Empty {}),
        Vote::Interrupted => vote::Kind::Interrupted(wire::Empty {}),
        Vote::Declined => vote::Kind::Declined(wire::Empty {}),
    };
    wire::Vote { kind: Some(kind) }
}

pub(crate) fn vote_from_wire(vote: wire::Vote) -> Result<Vote, Malformed> {
    Ok(match vote.kind.ok_or(Malformed("vote"))? {
        vote::Kind::Yes(vote::Yes { replies, bases }) => {
            let stored::Replies { bytes, ends } = replies.unwrap_or_default();
            Vote::Yes { replies: Replies { bytes, ends }, bases }
        }
        vote::Kind::Again(number) => Vote::Again(number),
        vote::Kind::Busy(_) => Vote::Busy,
        vote::Kind::Interrupted(_) => Vote::Interrupted,
        vote::Kind::Declined(_) => Vote::Declined,
    })
}

pub(crate) fn failure_to_wire(error: Error, table_version: u64) -> answer::Failure {
    let status = Status::from(error);
    let reason = Reason::of(&status).map(Reason::label).unwrap_or_default().into();
    answer::Failure {
        code: status.code().into(),
        message: status.message().into(),
        reason,
        table_version,
    }
}

/// The status that a call of its own would have ended with.
pub(crate) fn failure_from_wire(
    answer::Failure { code, message, reason, .. }: answer::Failure,
) -> Status {
    match Reason::named(&reason) {
        Some(reason) => reason.status(message),
        None => Status::new(code.into(), message),
    }
}
