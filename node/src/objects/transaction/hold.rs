//! An owner's hold on its part of a transaction: nothing that the part touches changes or moves.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use atoll_core::Malformed;
use atoll_core::sabotage::{self, Safeguard};
use atoll_core::stored::Record;
use atoll_placement::{Address, AddressRange};
use atoll_runtime::Error;
use atoll_runtime::clock::unix_ms;
use atoll_runtime::pool::{Lane, Reservation};
use futures::{StreamExt, TryStreamExt, stream};
use tokio::sync::OwnedRwLockReadGuard;

use super::{Origin, Read, Span, Transaction, Verdict};
use crate::objects::absences::is_token;
use crate::objects::buckets::Served;
use crate::objects::claims::{Claim, Mode};
use crate::objects::owner::{LOOKUPS, before};
use crate::objects::write::Before;
use crate::objects::{Action, Outcome, Owner, Rules, Write, record};

const SCAN_ROWS: usize = 1000;
const SCAN_BYTES: usize = 512 << 10;
/// Transactions span buckets, so they have a lane of the buffer to themselves.
const LANE: Lane = Lane(u64::MAX);

pub(super) struct Hold {
    /// In order of address.
    pub(super) shares: Vec<Share>,
    /// For all that it will log, so that it never waits for an install.
    pub(super) room: Reservation,
    _kept: Vec<OwnedRwLockReadGuard<bool>>,
    _spanning: Option<OwnedRwLockReadGuard<()>>,
    _claim: Claim,
}

/// The writes to one bucket, each with its place among those of the part.
pub(super) struct Share {
    pub(super) bucket: Arc<Served>,
    pub(super) writes: Vec<(usize, Write, Before)>,
}

impl Hold {
    /// Replaces the writes with others to the same keys, in the same order.
    pub(super) fn amend(&mut self, writes: &[Write]) -> Result<(), Error> {
        for (place, held, _) in self.shares.iter_mut().flat_map(|share| &mut share.writes) {
            let write = writes.get(*place).filter(|write| write.address == held.address);
            *held = write.ok_or(Malformed("amendment"))?.clone();
        }
        Ok(())
    }
}

/// The buckets of a part, by their first address.
#[derive(Default)]
pub(in crate::objects) struct Touched(BTreeMap<Address, Arc<Served>>);

impl Touched {
    fn find(&self, address: &Address) -> Option<&Arc<Served>> {
        let (_, bucket) = self.0.range(..=address).next_back()?;
        bucket.range.contains(address).then_some(bucket)
    }

    pub(in crate::objects) fn buckets(&self) -> impl Iterator<Item = &Arc<Served>> {
        self.0.values()
    }

    pub(in crate::objects) fn at(&self, address: &Address) -> Result<&Arc<Served>, Error> {
        self.find(address)
            .ok_or_else(|| Error::Unavailable("the key's bucket is changing owners".into()))
    }
}

impl Owner {
    /// Holds a part that lies in buckets which this node serves, and checks it. If there are other
    /// parts, its writes will be logged twice.
    pub(super) async fn take_hold(
        &self,
        part: Transaction,
        has_others: bool,
    ) -> Result<(Hold, Verdict), Error> {
        let touched = self.buckets_of(&part).await?;
        let (settled, trees) = self.settle_part(&part).await?;
        let keys = part.reads.iter().map(|read| (Mode::Read, read.address.clone()));
        let keys = keys.chain(part.writes.iter().map(|w| (Mode::Exclusive, w.address.clone())));
        let ranges =
            Vec::from_iter(part.spans.iter().map(|span| (span.listing.role(), span.range.clone())));
        let claims = &self.buckets.claims;
        let claim = claims.claim_with_trees(keys.collect(), &ranges, Mode::Exclusive, &trees).await;
        let rules = self.admit_part(&part, &settled, &touched).await?;
        let room = match part.writes.iter().map(Write::max_weight_bytes).sum::<usize>() {
            0 => self.buffer.nothing(),
            weight => self.room_for_write(LANE, (1 + usize::from(has_others)) * weight).await?,
        };
        let spanning = match has_others && !part.writes.is_empty() {
            true => Some(self.spanning.clone().read_owned().await),
            false => None,
        };
        let mut kept = Vec::new();
        for bucket in touched.0.values() {
            kept.push(bucket.keep().await?);
        }

        // What is written together with a flush comes after it.
        let next_rules = part.new_rules().unwrap_or(&rules);
        let befores = Vec::from_iter(
            part.writes.iter().map(|write| slim_before(&touched, write, next_rules)),
        );
        let befores: Vec<_> = stream::iter(befores).buffered(LOOKUPS).try_collect().await?;
        let verdict = match earlier_try(&part.writes, &befores)? {
            Some(verdict) => verdict,
            None => {
                rules.check_part(&part)?;
                check_links(&part, &befores)?;
                validate(&touched, &part).await?
            }
        };
        let mut shares = BTreeMap::<Address, Share>::new();
        for (place, (write, before)) in part.writes.into_iter().zip(befores).enumerate() {
            let bucket = touched.at(&write.address)?;
            let new = || Share { bucket: bucket.clone(), writes: Vec::new() };
            shares
                .entry(bucket.range.start.clone())
                .or_insert_with(new)
                .writes
                .push((place, write, before));
        }
        self.buckets.check_lease()?;
        let shares = shares.into_values().collect();
        Ok((Hold { shares, room, _kept: kept, _spanning: spanning, _claim: claim }, verdict))
    }

    async fn buckets_of(&self, part: &Transaction) -> Result<Touched, Error> {
        let mut touched = Touched::default();
        let mut add = async |address: &Address, is_written: bool| {
            if let Some(bucket) = touched.find(address) {
                return Ok::<_, Error>(bucket.range.end.clone());
            }
            let bucket = match is_written {
                true => self.buckets.taking_writes(address).await?,
                false => self.buckets.serving(address).await?.0,
            };
            touched.0.insert(bucket.range.start.clone(), bucket.clone());
            Ok(bucket.range.end.clone())
        };
        for write in &part.writes {
            add(&write.address, true).await?;
        }
        for read in &part.reads {
            add(&read.address, false).await?;
        }
        for Span { range, .. } in &part.spans {
            let mut next = Some(range.start.clone());
            while let Some(start) = next.filter(|start| range.contains(start)) {
                next = add(&start, false).await?;
            }
        }
        Ok(touched)
    }
}

/// Leaves out the old value, which the write does not need.
async fn slim_before(touched: &Touched, write: &Write, rules: &Rules) -> Result<Before, Error> {
    let before = before(touched.at(&write.address)?, write, rules).await?;
    let slim = |Record { version, blob, expires_at_ms, link, .. }| Record {
        version,
        blob,
        expires_at_ms,
        link: link.map(|_| Default::default()),
        ..Record::default()
    };
    Ok(Before { record: before.record.map(slim), ..before })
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

async fn validate(touched: &Touched, part: &Transaction) -> Result<Verdict, Error> {
    let checks = Vec::from_iter(part.reads.iter().map(|read| if_changed(touched, part, read)));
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
    touched: &Touched,
    part: &Transaction,
    Read { address, version }: &Read,
) -> Result<Option<Address>, Error> {
    let bucket = touched.at(address)?;
    if part.origin == Origin::Commands && is_token(*version) {
        let has_lasted = bucket.absences.has_lasted(bucket.tenancy, address, *version);
        return Ok((!has_lasted).then(|| address.clone()));
    }
    let record = record::live(bucket.latest_record(address).await?)?.unwrap_or_default();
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
