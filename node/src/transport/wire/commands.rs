//! The messages of Redis commands.

use atoll_api::internal::execute_response::Ending;
use atoll_api::internal::{self as wire, execute_request};
use atoll_core::{Malformed, stored};
use atoll_engine::batch::{Batch, Terms, Trial};
use atoll_engine::transaction::Read;
use atoll_resp::{Command, Protocol, Replies};
use atoll_runtime::Error;

use super::objects::{read_to_wire, reads_from_wire};
use crate::transport::messages::Work;

pub(crate) fn commands_to_wire(
    commands: &[Command],
    watched: &[Read],
    terms: Terms,
) -> wire::ExecuteRequest {
    let command = |command: &Command| execute_request::Command { args: command.args.to_vec() };
    wire::ExecuteRequest {
        commands: commands.iter().map(command).collect(),
        watched: watched.iter().cloned().map(read_to_wire).collect(),
        resp3: terms.protocol == Protocol::Resp3,
        max_bytes: terms.max_bytes as u64,
        transaction: terms.is_transaction,
        ..wire::ExecuteRequest::default()
    }
}

pub(crate) fn batch_to_wire(batch: &Batch) -> wire::ExecuteRequest {
    commands_to_wire(&batch.commands, &batch.watched, batch.terms)
}

impl From<&Work> for wire::ExecuteRequest {
    fn from(work: &Work) -> Self {
        match work {
            Work::Batch(batch) => batch_to_wire(batch),
            Work::Pipeline(commands, terms) => {
                Self { pipeline: true, ..commands_to_wire(commands, &[], *terms) }
            }
        }
    }
}

impl TryFrom<wire::ExecuteRequest> for Work {
    type Error = Error;

    fn try_from(request: wire::ExecuteRequest) -> Result<Self, Error> {
        let commands = request.commands.into_iter().map(|command| Command::new(command.args));
        let commands = commands.collect::<Result<_, _>>();
        let commands = commands.map_err(|refusal| Error::Invalid(refusal.cause().into()))?;
        let protocol = if request.resp3 { Protocol::Resp3 } else { Protocol::Resp2 };
        let terms = Terms {
            protocol,
            max_bytes: request.max_bytes as usize,
            is_transaction: request.transaction,
        };
        Ok(match request.pipeline {
            true => Self::Pipeline(commands, terms),
            false => Self::Batch(Batch::new(commands, reads_from_wire(request.watched)?, terms)),
        })
    }
}

pub(crate) fn trial_to_wire(trial: Trial) -> wire::ExecuteResponse {
    let ending = match trial {
        Trial::Replied(Replies { bytes, ends }) => Ending::Replied(stored::Replies { bytes, ends }),
        Trial::Interrupted => Ending::Interrupted(wire::Empty {}),
        Trial::Declined => Ending::Declined(wire::Empty {}),
    };
    wire::ExecuteResponse { ending: Some(ending) }
}

pub(crate) fn trial_from_wire(response: wire::ExecuteResponse) -> Result<Trial, Malformed> {
    Ok(match response.ending.ok_or(Malformed("ending"))? {
        Ending::Replied(stored::Replies { bytes, ends }) => Trial::Replied(Replies { bytes, ends }),
        Ending::Interrupted(_) => Trial::Interrupted,
        Ending::Declined(_) => Trial::Declined,
    })
}
