//! A successor's wait for the keepers of a sealed log.

use atoll_api::v1;
use atoll_placement::SealedLog;
use atoll_runtime::lease::Timing;
use atoll_store::log::tail::{self, Search};
use atoll_store::tables::Tables;
use atoll_store::{StorageError, Volume};
use tokio::time::{Instant, sleep};

/// How many leases it waits once both keepers have been evicted. One that is alive finds its seal
/// within a quarter of one, and then writes what it holds.
const GRACE_LEASES: u32 = 2;

/// Returns once the log's tail is on the volume, or the table says that it may be lost.
pub(crate) async fn recover_tail(
    volume: &Volume,
    tables: &Tables,
    log: SealedLog,
) -> Result<(), StorageError> {
    let mut last_hope = Instant::now();
    loop {
        match tail::search(volume, log, last_hope.elapsed() > log.lease * GRACE_LEASES).await? {
            Search::Whole => return Ok(()),
            Search::Lost(loss) => {
                if tables.update(|table| table.add_loss(loss.clone())).await? {
                    tracing::error!(loss = %v1::Loss::from(&loss), "a node and both its keepers have died");
                }
                return Ok(());
            }
            Search::Awaiting(keepers) => {
                sleep(Timing { lease: log.lease }.retry()).await;
                if keepers.iter().any(|keeper| tables.current().member(*keeper).is_some()) {
                    last_hope = Instant::now();
                }
            }
        }
    }
}
