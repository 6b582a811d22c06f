//! Deletes the objects that a [purge](atoll_engine::rules::Purges) has hidden.

use atoll_engine::transaction::{Origin, Read, Transaction, Verdict};
use atoll_engine::write::{Action, Write};
use atoll_placement::{Address, AddressRange, Role};
use atoll_runtime::Error;

use super::retries::rules_changed;
use crate::owner::parts::Owner;

/// About how much one step of a sweep reads, and so deletes in one commit.
const SWEPT_ROWS: usize = 512;
const SWEPT_BYTES: usize = 512 << 10;

/// Deletes the purged objects at the start of a range whose first bucket this node serves. Returns
/// where to go on.
pub(crate) async fn sweep(owner: &Owner, range: AddressRange) -> Result<Option<Address>, Error> {
    let bucket = owner.buckets.taking_writes(&range.start).await?;
    let rules = owner.buckets.decided_rules(|_| true).await?;
    let (rows, next) = bucket.scan_rows(Role::Object, range, SWEPT_ROWS, SWEPT_BYTES).await?;
    let origin = Origin::Planned { generation: rules.generation };
    let mut deletes = Transaction { origin, ..Transaction::default() };
    for (key, _) in rows.into_iter().filter(|(key, row)| rules.purges.purged(key, row).is_some()) {
        let address = Role::Object.with_key(key).address();
        let delete = Action::Place { record: None, old_has_moved: false };
        deletes.writes.push(Write::unrecorded(&address, delete));
        // A client may have written the key again since the scan.
        deletes.reads.push(Read { address, version: 0 });
    }
    match owner.participant.commit_alone(deletes).await? {
        Verdict::Changed(_) => Err(rules_changed()),
        Verdict::Valid | Verdict::Committed(_) => Ok(next),
    }
}
