//! An owner's answers to the calls that a driver makes over one stream.

use std::sync::Arc;

use atoll_api::internal::{
    self as wire, Answer, Answers, Call, Calls, answer, batches_server, call,
};
use atoll_core::Malformed;
use atoll_engine::batch::Trial;
use atoll_runtime::Error;
use futures::StreamExt;
use futures::stream::BoxStream;
use tokio::sync::mpsc;
use tokio::time::timeout;
use tonic::{Request, Response, Status, Streaming};

use super::api::{Api, Reply};
use crate::services::Services;
use crate::transport::{
    batch_from_wire, convert_all, failure_to_wire, forwarded_from_wire, in_bunches, trial_to_wire,
    vote_to_wire,
};

const DONE: answer::Kind = answer::Kind::Done(wire::Empty {});

#[tonic::async_trait]
impl batches_server::Batches for Api<Services> {
    type ExchangeStream = BoxStream<'static, Result<Answers, Status>>;

    async fn exchange(&self, request: Request<Streaming<Calls>>) -> Reply<Self::ExchangeStream> {
        // The driver's seats bound the calls under way, and so their answers.
        let (answers, queue) = mpsc::unbounded_channel();
        tokio::spawn(take_calls(self.0.clone(), request.into_inner(), answers));
        Ok(Response::new(in_bunches(queue).map(|answers| Ok(Answers { answers })).boxed()))
    }
}

/// A node that stops takes no further call. The stream ends once it has answered the earlier ones.
async fn take_calls(
    node: Arc<Services>,
    mut messages: Streaming<Calls>,
    answers: mpsc::UnboundedSender<Answer>,
) {
    let take_all = async {
        while let Ok(Some(Calls { table_version, calls })) = messages.message().await {
            for Call { id, kind } in calls {
                let (node, answers) = (node.clone(), answers.clone());
                tokio::spawn(async move {
                    let failed = |error| failure_to_wire(error, node.router.tables.version());
                    // By then its caller has given up, and the call would only keep a seat.
                    let limit = node.router.timing.request();
                    let kind = timeout(limit, answer(&node, table_version, kind))
                        .await
                        .unwrap_or_else(|_| Err(late()));
                    let kind = kind.unwrap_or_else(|error| answer::Kind::Failure(failed(error)));
                    let _ = answers.send(Answer { id, kind: Some(kind) });
                });
            }
        }
    };
    node.server.asked.run_until_cancelled(take_all).await;
}

fn late() -> Error {
    Error::Unavailable("the owner of the key did not answer in time".into())
}

async fn answer(
    node: &Services,
    table_version: u64,
    call: Option<call::Kind>,
) -> Result<answer::Kind, Error> {
    let (call, owner, tables) = (call.ok_or(Malformed("call"))?, &node.owner, &node.router.tables);
    // The driver may know before we do that we are an owner.
    if table_version > tables.version() && !matches!(call, call::Kind::Decide(_)) {
        Box::pin(tables.catch_up(table_version)).await?;
    }
    let in_answer =
        |trial: Option<Trial>| trial.map_or(DONE, |own| answer::Kind::Trial(trial_to_wire(own)));
    Ok(match call {
        call::Kind::Run(call::Run { batch, forwarded }) => {
            let forwarded = forwarded_from_wire(forwarded.ok_or(Malformed("call"))?);
            let batch = batch_from_wire(batch)?;
            let run = owner.writer.execute(&batch, Some(&forwarded));
            in_answer(owner.buckets.committer.lease.while_leased(run).await??)
        }
        call::Kind::Withdraw(forwarded) => {
            let replies = Box::pin(owner.writer.withdraw(&forwarded_from_wire(forwarded))).await?;
            in_answer(replies.map(Trial::Replied))
        }
        call::Kind::Propose(call::Propose { batch, ballot, whole }) => {
            let (batch, ballot) = (batch_from_wire(batch)?, ballot.ok_or(Malformed("call"))?);
            answer::Kind::Vote(vote_to_wire(
                owner.voter.propose(&batch, ballot.into(), whole).await?,
            ))
        }
        call::Kind::Decide(call::Decide { commits, aborts }) => {
            owner.resolver.decide(&convert_all(commits), &convert_all(aborts)).await?;
            DONE
        }
        call::Kind::AwaitTurn(batch) => {
            Box::pin(owner.voter.await_turn(&batch_from_wire(Some(batch))?)).await?;
            DONE
        }
    })
}
