//! A driver's calls about Redis batches to one owner.

use atoll_api::internal::{self as wire, answer, call};
use atoll_core::{Ballot, Malformed};
use atoll_engine::batch::{Batch, Forwarded, Trial};
use atoll_engine::proposals::Vote;
use atoll_resp::Replies;
use atoll_runtime::Error;
use tonic::transport::Channel;

use super::addressee::Addressee;
use super::exchange::Exchange;
use super::messages::Share;
use super::wire::{
    batch_to_wire, commands_to_wire, convert_all, forwarded_to_wire, trial_from_wire,
    vote_from_wire,
};

/// What each word of a command takes beside its bytes.
const WORD_BYTES: usize = 64;
/// A call that takes more goes over a stream of its own kind, so that no small one waits behind it.
const SMALL_BYTES: usize = 16 << 10;
/// How many calls of each kind can be under way. Each is of another client's connection.
const SMALL_SEATS: usize = 1024;
const LARGE_SEATS: usize = 256;

pub(crate) struct Batches {
    small: Exchange,
    large: Exchange,
}

impl Batches {
    pub(super) fn new(to: &Addressee, channel: Channel) -> Self {
        Self {
            small: Exchange::new(to.clone(), channel.clone(), SMALL_SEATS),
            large: Exchange::new(to.clone(), channel, LARGE_SEATS),
        }
    }

    /// Returns nothing if the batch has to be proposed.
    pub(crate) async fn run(
        &self,
        batch: &Batch,
        forwarded: &Forwarded,
    ) -> Result<Option<Trial>, Error> {
        let forwarded = Some(forwarded_to_wire(forwarded));
        let run = |batch| call::Kind::Run(call::Run { batch: Some(batch), forwarded });
        Ok(trial_in(self.call_with(batch_to_wire(batch), run).await?)?)
    }

    /// Returns the replies of a batch that has changed anything. Otherwise it never will.
    pub(crate) async fn withdraw(&self, forwarded: &Forwarded) -> Result<Option<Replies>, Error> {
        let withdraw = call::Kind::Withdraw(forwarded_to_wire(forwarded));
        match trial_in(self.small.call(withdraw).await?)? {
            None => Ok(None),
            Some(Trial::Replied(replies)) => Ok(Some(replies)),
            Some(_) => Err(Malformed("answer").into()),
        }
    }

    pub(crate) async fn propose(
        &self,
        share: Share,
        ballot: Ballot,
        whole: bool,
    ) -> Result<Vote, Error> {
        let ballot = Some(ballot.into());
        let propose =
            |batch| call::Kind::Propose(call::Propose { batch: Some(batch), ballot, whole });
        match self.call_with(share_to_wire(share), propose).await? {
            answer::Kind::Vote(vote) => Ok(vote_from_wire(vote)?),
            _ => Err(Malformed("answer").into()),
        }
    }

    pub(crate) async fn decide(&self, commits: &[Ballot], aborts: &[Ballot]) -> Result<(), Error> {
        let [commits, aborts] = [commits, aborts].map(|ballots| convert_all(ballots.to_vec()));
        self.small.call(call::Kind::Decide(call::Decide { commits, aborts })).await.map(drop)
    }

    pub(crate) async fn await_turn(&self, share: Share) -> Result<(), Error> {
        self.call_with(share_to_wire(share), call::Kind::AwaitTurn).await.map(drop)
    }

    async fn call_with(
        &self,
        batch: wire::ExecuteRequest,
        kind: impl FnOnce(wire::ExecuteRequest) -> call::Kind,
    ) -> Result<answer::Kind, Error> {
        let words = batch.commands.iter().flat_map(|command| &command.args).map(|word| word.len());
        let watched = batch.watched.iter().map(prost::Message::encoded_len);
        let bytes = words.chain(watched).map(|bytes| bytes + WORD_BYTES).sum::<usize>();
        let exchange = if bytes <= SMALL_BYTES { &self.small } else { &self.large };
        exchange.call(kind(batch)).await
    }
}

fn share_to_wire(Share { commands, watched, terms }: Share) -> wire::ExecuteRequest {
    commands_to_wire(&commands, &watched, terms)
}

fn trial_in(answer: answer::Kind) -> Result<Option<Trial>, Malformed> {
    match answer {
        answer::Kind::Done(_) => Ok(None),
        answer::Kind::Trial(trial) => trial_from_wire(trial).map(Some),
        _ => Err(Malformed("answer")),
    }
}
