//! Runs one job at a time, and turns what each has drafted into commits.

use atoll_core::log::{Durable, Ticket, encode_commit};
use atoll_core::rows::{self, BUFFERED_ROW_BYTES, Kind};
use atoll_core::{Ballot, RowRef};
use atoll_placement::Address;
use bytes::Bytes;

use crate::absences::Absences;
use crate::bucket::BucketKey;
use crate::buckets::Buckets;
use crate::buffer::{Frozen, Published};
use crate::fetches::{FetchId, Fetches};
use crate::filters::Filters;
use crate::holds::{HoldId, Holds};
use crate::proposals::resolve::Resolve;
use crate::proposals::table::{Draft, Proposals};
use crate::turn::{At, Attempt, Context, Job, Notes, Obstacle, Turn};
use crate::waits::Waits;

/// Addresses share this many entries of [`Sequencer::recent`].
const RECENT_SLOTS: usize = 4096;

/// The memory that it keeps for encoding the next job's commits.
const KEPT_ENTRY_BYTES: usize = 64 << 10;
/// Reading all of a bucket's directories pays only if new ones keep coming.
const LOOKUPS_BEFORE_A_SCAN: usize = 4096;

/// A job that has run.
pub struct Staged<T> {
    /// What the job has answered. Nobody may hear of it before the job's ticket is durable.
    pub output: T,
    /// That of its commits, if it has made any.
    pub ticket: Option<Ticket>,
    /// No later commit has touched the job's addresses before it.
    pub follows: Ticket,
}

/// All that decides a node's commits.
pub struct Sequencer {
    /// The buckets that the node has open.
    pub buckets: Buckets,
    /// The keys that transactions have to themselves.
    pub holds: Holds,
    /// Its parts of the batches with several owners that are under way.
    pub proposals: Proposals,
    absences: Absences,
    fetches: Fetches,
    filters: Filters,
    /// By an address's fingerprint, the last commit that a job without a hold has made there. Several
    /// addresses share each entry, so it may be a later commit.
    recent: Vec<Ticket>,
    last_ticket: Ticket,
    published: Durable,
    /// These two keep their memory from one turn to the next.
    notes: Notes,
    entry: Vec<u8>,
}

impl Sequencer {
    /// Its filters take another quarter of `buffer_bytes`. `seed` keeps clients from choosing keys that collide in its indexes.
    pub fn new(buffer_bytes: usize, seed: u64) -> Self {
        Self {
            buckets: Buckets::new(buffer_bytes, seed),
            holds: Holds::default(),
            proposals: Proposals::default(),
            absences: Absences::default(),
            fetches: Fetches::default(),
            filters: Filters::new(buffer_bytes / 4, seed),
            recent: vec![Ticket::default(); RECENT_SLOTS],
            last_ticket: Ticket::default(),
            published: Durable::default(),
            notes: Notes::default(),
            entry: Vec::new(),
        }
    }

    /// Gives a job a turn. If the job has drafted rows, `append` gets its commits for one entry of
    /// the log, and they are staged under the ticket that it returns.
    pub fn run<J: Job>(
        &mut self,
        job: &mut J,
        attempt: &mut Attempt,
        context: Context,
        append: impl FnOnce(&[u8]) -> Ticket,
    ) -> Result<Staged<J::Output>, Obstacle> {
        let mut turn = Turn {
            context,
            attempt,
            buckets: &mut self.buckets,
            absences: &self.absences,
            filters: &self.filters,
            holds: &self.holds,
            proposals: &self.proposals,
            fetched: attempt.fetch.and_then(|id| self.fetches.get(id)),
            notes: &mut self.notes,
        };
        let result = job.run(&mut turn);
        // Whatever the job has concluded from rows that it lacked is void, even a refusal.
        let result = turn.check_prepared().and(result);
        self.notes.drafts.sort_unstable_by_key(|at| at.0);
        self.notes.drafts.dedup();
        let result =
            result.and_then(|output| match J::WAITS_FOR_ROOM.then(|| self.drafted_bytes()) {
                Some(bytes) if bytes > context.free_bytes => Err(Obstacle::NeedsRoom(bytes)),
                _ => Ok(output),
            });
        let staged = result.map(|output| self.stage(output, context, append));
        if let Err(Obstacle::Lacks(rows)) = &staged {
            self.fetches.begin(&mut attempt.fetch, rows.iter().map(|(_, key)| key.clone()));
        }
        let Notes { drafts, entered, unmarked, marked, proposal, resolved, .. } = &mut self.notes;
        drafts.drain(..).for_each(|At(at)| self.buckets.all[at].buffer.discard_draft());
        entered.clear();
        unmarked.clear();
        marked.clear();
        resolved.clear();
        *proposal = None;
        staged
    }

    /// Ends proposals as their drivers have decided. It ignores those that are resolved already.
    pub fn resolve(
        &mut self,
        commits: &[Ballot],
        aborts: &[Ballot],
        context: Context,
        mut append: impl FnMut(&[u8]) -> Ticket,
    ) {
        let waves = self.proposals.waves(commits).into_iter().map(|places| (places, true));
        for (places, commits) in waves.chain([(self.proposals.with_followers(aborts), false)]) {
            let mut job = Resolve { places, commits };
            let staged = self.run(&mut job, &mut Attempt::default(), context, &mut append);
            let ticket =
                staged.expect("a proposal has pinned its buckets").ticket.unwrap_or_default();
            for place in job.places {
                match commits {
                    true => self.proposals.mark_committed(place, ticket),
                    false => self.proposals.mark_aborted(place, ticket, &mut self.holds),
                }
            }
        }
    }

    /// Removes the proposals whose resolution is both published and on the volume, which has the
    /// log up to `stored`. Returns their ballots, and whether a hand-over can now go on.
    pub fn retire(&mut self, stored: Ticket) -> (Vec<Ballot>, bool) {
        let (mut ballots, mut is_unpinned) = (Vec::new(), false);
        let through = stored.min(self.published.ticket());
        while let Some(draft) = self.proposals.retire(through, &mut self.holds) {
            is_unpinned |= self.buckets.unpin(&draft.buckets());
            ballots.push(draft.ballot);
        }
        (ballots, is_unpinned)
    }

    /// The way to a hold.
    pub fn waits(&mut self) -> Waits<'_> {
        Waits { holds: &mut self.holds, proposals: &mut self.proposals }
    }

    /// The memory of all buffered commits and all proposals.
    pub fn weight_bytes(&self) -> usize {
        self.buckets.weight_bytes() + self.proposals.weight_bytes()
    }

    /// A successor would need the log from this ticket on.
    pub fn first_needed(&self) -> Option<Ticket> {
        self.buckets.first_unflushed().into_iter().chain(self.proposals.first_ticket()).min()
    }

    fn drafted_bytes(&self) -> usize {
        let buffers = self.notes.drafts.iter().map(|At(at)| &self.buckets.all[*at].buffer);
        let drafts = buffers
            .map(|own| own.encoded_draft().len() + own.drafted().count() * BUFFERED_ROW_BYTES);
        drafts.chain(self.notes.proposal.as_ref().map(Draft::weight_bytes)).sum()
    }

    fn stage<T>(
        &mut self,
        output: T,
        context: Context,
        append: impl FnOnce(&[u8]) -> Ticket,
    ) -> Staged<T> {
        let Self { buckets, notes, entry, recent, absences, filters, proposals, .. } = self;
        let proposal = notes.proposal.take();
        let slots = || notes.entered.iter().map(|fingerprint| *fingerprint as usize % RECENT_SLOTS);
        let follows = slots().map(|slot| recent[slot]).max().unwrap_or_default();
        for (At(at), hash) in &notes.marked {
            buckets.all[*at].marked.insert(context.rules.generation, *hash);
        }
        notes.drafts.retain(|At(at)| !buckets.all[*at].buffer.encoded_draft().is_empty());
        if notes.drafts.is_empty() && notes.resolved.is_empty() && proposal.is_none() {
            return Staged { output, ticket: None, follows };
        }
        for bucket in notes.drafts.iter().map(|At(at)| &buckets.all[*at]) {
            encode_commit(
                entry,
                bucket.id,
                bucket.buffer.next_version(),
                bucket.buffer.encoded_draft(),
            );
        }
        notes.resolved.iter().for_each(|ballot| ballot.encode_resolved(entry));
        proposal.iter().for_each(|draft| encode_proposal(entry, draft, buckets));
        let ticket = append(entry);
        if let Some(draft) = proposal {
            let pinned = buckets.pin(&draft.buckets());
            debug_assert!(matches!(pinned, Ok(true)), "a job proposes only to open buckets");
            proposals.add(draft, ticket, context.now);
        }
        entry.clear();
        entry.shrink_to(KEPT_ENTRY_BYTES);
        for At(at) in &notes.drafts {
            let bucket = &mut buckets.all[*at];
            for RowRef { key, value } in bucket.buffer.drafted() {
                bucket.may_hold_blobs |= key[0] == Kind::HeldBlob as u8;
                match value {
                    Some(_) if key[0] == Kind::Object as u8 => {
                        absences.end(bucket.key, rows::key_in(key))
                    }
                    Some(_) => filters.insert(key, context.now_ms),
                    None => {}
                }
            }
            bucket.buffer.stage(ticket);
        }
        slots().for_each(|slot| recent[slot] = ticket);
        self.last_ticket = ticket;
        Staged { output, ticket: Some(ticket), follows }
    }

    /// Shows readers all commits that are durable, in all buckets at one instant.
    pub fn publish(&mut self, durable: Durable, mut observe: impl FnMut(BucketKey, &Published)) {
        if std::mem::replace(&mut self.published, durable) != durable {
            for bucket in &mut self.buckets.all {
                bucket.buffer.publish(durable, |published| observe(bucket.key, published));
            }
        }
    }

    /// A hold that has just been granted must also wait for this ticket to be durable. Writes that
    /// needed no hold may have staged commits to its keys until then.
    pub fn last_commit_within(&self, hold: HoldId) -> Ticket {
        match self.holds.scope(hold) {
            Some(scope) if scope.ranges.is_empty() && scope.trees.is_empty() => {
                let recent =
                    |(_, at): &(_, Address)| self.recent[at.fingerprint(0) as usize % RECENT_SLOTS];
                scope.keys.iter().map(recent).max().unwrap_or_default()
            }
            _ => self.last_ticket,
        }
    }

    /// Gives a job a row that it has lacked, as the bucket's store had it after that run.
    pub fn supply(&mut self, fetch: FetchId, key: &[u8], value: Option<Bytes>) {
        self.fetches.supply(fetch, key, value);
    }

    /// Frees the rows of a job that will not run again.
    pub fn end_fetch(&mut self, fetch: FetchId) {
        self.fetches.end(fetch);
    }

    /// The commits of a bucket that are to be flushed now: those of a flush that has failed, or else
    /// all that are published.
    pub fn begin_flush(&mut self, key: BucketKey) -> Option<Frozen> {
        let bucket = self.buckets.get_mut(key)?;
        bucket.is_flush_due = false;
        bucket.buffer.freeze(self.published.ticket());
        bucket.buffer.frozen().cloned()
    }

    /// Takes those commits out of the buffer, once the bucket's store has them.
    pub fn end_flush(&mut self, key: BucketKey) {
        if let Some(flushed) = self.buckets.get_mut(key).and_then(|own| own.buffer.take_frozen()) {
            self.fetches.update(&flushed);
        }
    }

    /// Whether so many of a bucket's markers and entries have been looked up that its caller should
    /// show it all of them.
    pub fn wants_directories(&self, key: BucketKey) -> bool {
        self.buckets
            .get(key)
            .is_some_and(|own| own.directory_lookups >= Some(LOOKUPS_BEFORE_A_SCAN))
    }

    /// Shows it keys of a bucket's stored markers and entries. With `is_last`, it has seen them all.
    pub fn show_directories<'a>(
        &mut self,
        key: BucketKey,
        keys: impl Iterator<Item = &'a Bytes>,
        is_last: bool,
    ) {
        keys.for_each(|key| self.filters.insert(key, 0));
        if let Some(bucket) = self.buckets.get_mut(key).filter(|_| is_last) {
            bucket.directory_lookups = None;
        }
    }

    /// A token for a key that has no object. The caller must hold the key.
    pub fn give_token(&mut self, bucket: BucketKey, address: &Address, random: u64) -> u64 {
        self.absences.give_token(bucket, &address.key, random)
    }

    /// Whether a key has had no object since it got a token.
    pub fn has_stayed_absent(&self, bucket: BucketKey, address: &Address, token: u64) -> bool {
        self.absences.has_lasted(bucket, &address.key, token)
    }
}

fn encode_proposal(entry: &mut Vec<u8>, draft: &Draft, buckets: &Buckets) {
    let mut commits = Vec::with_capacity(draft.rows.end() + 32 * draft.shares.len());
    for (bucket, offsets) in
        draft.shares.iter().filter_map(|(key, own)| Some((buckets.get(*key)?, own)))
    {
        let (last_version, rows) =
            (bucket.buffer.next_version() - 1, draft.rows.encoded(offsets.clone()));
        encode_commit(&mut commits, bucket.id, last_version, rows);
    }
    draft.ballot.encode_proposal(entry, &commits);
}
