//! An owner's hold on its part of a transaction: nothing that the part touches changes or moves.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use atoll_core::rows::{self, RowValue};
use atoll_core::sabotage::{self, Safeguard};
use atoll_core::stored::Record;
use atoll_engine::rules::Rules;
use atoll_engine::transaction::{Origin, Part, Read, Share, Span, Transaction, Verdict};
use atoll_engine::write::{Action, Before, Outcome, Write};
use atoll_engine::{Mode, Scope, is_token};
use atoll_placement::{Address, AddressRange};
use atoll_runtime::Error;
use atoll_runtime::clock::unix_ms;
use atoll_runtime::pool::{Lane, Reservation};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::sync::{OwnedRwLockReadGuard, RwLock};

use super::admission::{admit_part, prepare_part};
use super::touched::Touched;
use crate::commit::{Committer, Hold, LOOKUPS, Pins};
use crate::owner::buckets::Buckets;
use crate::record;

const SCAN_ROWS: usize = 1000;
const SCAN_BYTES: usize = 512 << 10;
/// Transactions keep their room while they wait for other owners, so they have a lane of the buffer
/// to themselves.
const LANE: Lane = Lane(1);

pub(super) struct HeldPart {
    pub(super) part: Part,
    /// For all that it will log, so that it never waits for a flush.
    pub(super) room: Reservation,
    _pins: Pins,
    _backup_barrier: Option<OwnedRwLockReadGuard<()>>,
    _hold: Hold,
}

impl HeldPart {
    /// Holds a part that lies in buckets which this node serves, and checks it. If there are other
    /// parts, it shares `backup_barrier`, and its writes will be logged twice.
    pub(super) async fn take(
        buckets: &Buckets,
        part: Transaction,
        backup_barrier: Option<&Arc<RwLock<()>>>,
    ) -> Result<(Self, Verdict), Error> {
        let (committer, touched) = (&buckets.committer, Touched::by(&part, buckets).await?);
        let (renamed_under, trees) = prepare_part(buckets, &part).await?;
        let hold = Hold::for_reading(committer, scope_of(&part, trees)).await;
        let rules = admit_part(buckets, &part, &renamed_under, &touched).await?;
        let room = match part.writes.iter().map(Write::max_weight_bytes).sum::<usize>() {
            0 => committer.buffer.nothing(),
            weight => {
                committer
                    .reserve(LANE, (1 + usize::from(backup_barrier.is_some())) * weight)
                    .await?
            }
        };
        let backup_barrier = match backup_barrier.filter(|_| !part.writes.is_empty()) {
            Some(backup_barrier) => Some(backup_barrier.clone().read_owned().await),
            None => None,
        };
        let pins =
            Pins::take(committer, touched.buckets().map(|own| own.store.key).collect()).await?;

        // What is written together with a purge comes after it.
        let next_rules = part.new_rules().unwrap_or(&rules);
        let befores =
            Vec::from_iter(part.writes.iter().map(|write| before(&touched, write, next_rules)));
        let befores: Vec<_> = stream::iter(befores).buffered(LOOKUPS).try_collect().await?;
        let verdict = match earlier_try(&part.writes, &befores)? {
            Some(verdict) => verdict,
            None => {
                part.check_under(&rules)?;
                check_links(&part, &befores)?;
                validate(committer, &touched, &part).await?
            }
        };
        let mut shares = BTreeMap::new();
        for (place, (write, before)) in part.writes.into_iter().zip(befores).enumerate() {
            let bucket = touched.at(&write.address)?;
            let new = || Share {
                bucket: bucket.store.key,
                writes: Vec::new(),
                intended: Default::default(),
            };
            shares
                .entry(&bucket.range.start)
                .or_insert_with(new)
                .writes
                .push((place, write, before));
        }
        committer.lease.check()?;
        let part = Part { shares: shares.into_values().collect() };
        Ok((
            Self { part, room, _pins: pins, _backup_barrier: backup_barrier, _hold: hold },
            verdict,
        ))
    }
}

fn scope_of(part: &Transaction, trees: Vec<Bytes>) -> Scope {
    let reads = part.reads.iter().map(|read| (Mode::Read, read.address.clone()));
    let writes = part.writes.iter().map(|write| (Mode::Exclusive, write.address.clone()));
    Scope {
        keys: reads.chain(writes).collect(),
        ranges: part.spans.iter().map(|span| (span.listing.role(), span.range.clone())).collect(),
        trees: trees.into_iter().map(|path| (Mode::Exclusive, path)).collect(),
    }
}

/// The rows that a held write depends on, without the old value, which it does not need.
async fn before(touched: &Touched, write: &Write, rules: &Rules) -> Result<Before, Error> {
    let (bucket, address) = (touched.at(&write.address)?, &write.address);
    let mut before = Before { inherited: rules.inherited(&address.key), ..Before::default() };
    if let Some(blob) = write.blob() {
        before.loose = bucket.published(&rows::loose_blob_key(address, blob.id)).await?;
    }
    if !write.request_id.is_empty() {
        before.receipt = bucket.published(&rows::receipt_key(address, &write.request_id)).await?;
    }
    let record = bucket.published_record(address).await?.map(Record::from_row_value).transpose()?;
    before.record = record.map(|Record { version, blob, expires_at_ms, link, .. }| Record {
        version,
        blob,
        expires_at_ms,
        link: link.map(|_| Default::default()),
        ..Record::default()
    });
    Ok(before)
}

/// The verdict, if an earlier try has left receipts.
fn earlier_try(writes: &[Write], befores: &[Before]) -> Result<Option<Verdict>, Error> {
    let now_ms = unix_ms();
    let outcomes = Vec::from_iter(befores.iter().map(|before| before.outcome(now_ms)));
    // A planned transaction has one receipt, whose note its driver goes on to read.
    let is_refusal = |o: &_| matches!(o, Some(Outcome::Conflict { .. } | Outcome::Noted));
    if let Some(refused) = outcomes.iter().position(is_refusal) {
        return Ok(Some(Verdict::Changed(vec![writes[refused].address.clone()])));
    }
    if outcomes.iter().all(Option::is_none) {
        return Ok(None);
    }
    let outcomes = outcomes.into_iter().collect::<Option<_>>();
    Ok(Some(Verdict::Committed(outcomes.ok_or_else(Error::reused_request_id)?)))
}

/// Refuses a put that would replace a link, unless its commands have deleted that first.
fn check_links(part: &Transaction, befores: &[Before]) -> Result<(), Error> {
    let is_seen = |write: &Write| {
        part.origin == Origin::Commands && part.reads.iter().any(|r| r.address == write.address)
    };
    let links = part.writes.iter().zip(befores).filter(|(_, before)| before.is_link());
    let mut puts = links.map(|(write, _)| write).filter(|w| matches!(w.action, Action::Put { .. }));
    puts.find(|put| !is_seen(put)).map_or(Ok(()), |put| Err(Error::linked(&put.address.key)))
}

async fn validate(
    committer: &Committer,
    touched: &Touched,
    part: &Transaction,
) -> Result<Verdict, Error> {
    let checks =
        Vec::from_iter(part.reads.iter().map(|read| if_changed(committer, touched, part, read)));
    let changed: Vec<_> = stream::iter(checks).buffered(LOOKUPS).try_collect().await?;
    let mut changed = Vec::from_iter(changed.into_iter().flatten());
    let known = HashSet::from_iter(part.reads.iter().map(|read| &read.address));
    for span in part.spans.iter().filter(|span| !span.is_fence) {
        changed.extend(newcomer(touched, span, &known).await?);
    }
    let is_valid = changed.is_empty() || sabotage::has_removed(Safeguard::Validation);
    Ok(if is_valid { Verdict::Valid } else { Verdict::Changed(changed) })
}

async fn if_changed(
    committer: &Committer,
    touched: &Touched,
    part: &Transaction,
    Read { address, version }: &Read,
) -> Result<Option<Address>, Error> {
    let bucket = touched.at(address)?;
    if part.origin == Origin::Commands && is_token(*version) {
        let has_lasted =
            committer.sequencer().has_stayed_absent(bucket.store.key, address, *version);
        return Ok((!has_lasted).then(|| address.clone()));
    }
    let record = record::live(bucket.published_record(address).await?)?.unwrap_or_default();
    // Only a listing gives a link's own version. Any other read has followed it.
    let is_listed =
        || record.version == *version && part.spans.iter().any(|span| span.range.contains(address));
    if part.origin == Origin::Client && record.link.is_some() && !is_listed() {
        return Err(Error::linked(&address.key));
    }
    Ok((record.version != *version).then(|| address.clone()))
}

/// The first object or entry in a span that was not read.
async fn newcomer(
    touched: &Touched,
    span: &Span,
    known: &HashSet<&Address>,
) -> Result<Option<Address>, Error> {
    let mut next = Some(span.range.start.clone());
    while let Some(start) = next {
        let bucket = touched.at(&start)?;
        let rest = AddressRange { start, end: span.range.end.clone() };
        let found;
        (found, next) =
            bucket.scan_records(span.listing.role(), rest, SCAN_ROWS, SCAN_BYTES).await?;
        for (key, row) in found.into_iter().filter(|(key, _)| span.listing.matches(key)) {
            let address = span.listing.role().of(&key).address();
            if !known.contains(&address) && record::version(Some(row))? != 0 {
                return Ok(Some(address));
            }
        }
    }
    Ok(None)
}
