//! How an owner applies the rules to its part of a transaction.
//!
//! It finishes the renames of the part's keys first, since that takes transactions on them. Then it
//! holds the keys, which keeps their rules from changing, and makes sure that no rename has come in
//! between.

use std::sync::Arc;

use atoll_engine::rules::Rules;
use atoll_engine::transaction::{Origin, Span, Transaction};
use atoll_engine::write::Action;
use atoll_runtime::Error;
use bytes::Bytes;
use futures::future::join_all;
use tokio::time::Instant;

use super::touched::Touched;
use crate::owner::buckets::Buckets;
use crate::owner::directories::{
    LengthCheck, check_listed, finish_renames, imply_directories, rules_changed, try_again,
};

/// Returns the rules under which the part's renames are finished, and the directories whose rules
/// the part changes.
pub(super) async fn prepare_part(
    buckets: &Buckets,
    part: &Transaction,
) -> Result<(Arc<Rules>, Vec<Bytes>), Error> {
    let mut changed = Vec::new();
    if let Some(generation) = part.generation() {
        let rules = buckets.decided_rules(|_| true).await?;
        if rules.generation != generation {
            return Err(rules_changed());
        }
        changed = part.new_rules().map(|new| new.changed_since(&rules)).unwrap_or_default();
        if let Origin::Planned { .. } = part.origin {
            return Ok((rules, changed));
        }
    }
    let rules = finish_renames(buckets, part.keys()).await?;
    let is_moving = |span: &&Span| rules.renames.touch(span.listing.directory());
    for Span { listing, range, .. } in Vec::from_iter(part.spans.iter().filter(is_moving)) {
        let mut next = Some(range.start.clone());
        while let Some(start) = next.filter(|start| range.contains(start)) {
            next = buckets.directory_requests.move_window(&rules, listing, &start).await?;
        }
    }
    Ok((rules, changed))
}

/// Gets ready for a part that is held. Returns the rules that hold for it.
pub(super) async fn admit_part(
    buckets: &Buckets,
    part: &Transaction,
    renamed_under: &Rules,
    touched: &Touched,
) -> Result<Arc<Rules>, Error> {
    let (rules, is_planned) = (buckets.rules(), matches!(part.origin, Origin::Planned { .. }));
    if !is_planned {
        rules.check_renamed_under(renamed_under, part.paths())?;
    }
    if part.generation().is_some_and(|generation| generation != rules.generation) {
        return Err(rules_changed());
    }
    admit_rules(buckets, part, &rules, touched).await?;
    if is_planned {
        let all = &mut buckets.committer.sequencer().buckets;
        for Span { range, .. } in &part.spans {
            touched.buckets().for_each(|bucket| all.forget_marked(bucket.store.key, &range.start));
        }
    } else {
        let new = part.writes.iter().filter(|write| write.may_create(&rules));
        let new = Vec::from_iter(new.map(|write| write.address.clone()));
        imply_directories(buckets, &rules, &new).await.map_err(try_again)?;
    }
    Ok(rules)
}

/// Checks that each bucket can take the rules that a part brings in place of `old`.
async fn admit_rules(
    buckets: &Buckets,
    part: &Transaction,
    old: &Rules,
    touched: &Touched,
) -> Result<(), Error> {
    let deadline = Instant::now() + buckets.router.timing.renewal();
    let (mut checks, has_index) = (Vec::new(), buckets.volume.indexes_long_keys);
    for write in &part.writes {
        let Action::SetRules { rules: new, end } = &write.action else { continue };
        let bucket = touched.at(&write.address)?;
        if (&bucket.range.start, &bucket.range.end) != (&write.address, end) {
            return Err(Error::Unavailable("a bucket has been split or merged".into()));
        }
        check_listed(buckets, bucket, &new.meanings_changed_since(old)).await?;
        let rename = new.renames.0.last().filter(|rename| rename.generation > old.generation);
        let check = |rename| LengthCheck { buckets, bucket, rules: old, rename };
        checks.extend(rename.map(|rename| check(rename).run(has_index, deadline)));
    }
    // A bucket that is out of time must not cut the others short.
    join_all(checks).await.into_iter().collect()
}
