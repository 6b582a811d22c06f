//! What an owner tells those who watch its buckets.

use std::sync::Arc;
use std::time::Duration;

use atoll_api::v1::watch_response::Change;
use atoll_core::rows::{self, RowValue};
use atoll_core::stored::Record;
use atoll_placement::{AddressRange, Tenancy};
use atoll_runtime::Error;
use atoll_runtime::budget::Budget;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout_at};

use super::history::{Edit, History};
use super::served::Served;
use crate::transport::{Cursor, Interest, News};

/// A bucket's changes are kept for this long after it opened, or after a watcher last asked.
const LINGER: Duration = Duration::from_secs(15);
/// How long a watcher's call waits for a change.
const PATIENCE: Duration = Duration::from_secs(2);
/// About how many edits are looked at for one reply.
const EDITS: usize = 256;
/// How many are looked at for a replica of columns, which has to start anew if it falls behind.
const COLUMN_EDITS: usize = 1024;

/// The histories of the buckets that this node serves or has just let go of. Those that are wanted
/// share one amount of memory.
struct Histories {
    total_bytes: usize,
    all: Mutex<Vec<Kept>>,
}

#[derive(Clone)]
struct Kept {
    tenancy: Tenancy,
    predecessors: Vec<Tenancy>,
    history: Arc<History>,
    wanted_at: Option<Instant>,
}

impl Histories {
    fn new(total_bytes: usize) -> Self {
        Self { total_bytes, all: Mutex::default() }
    }

    fn add(&self, tenancy: Tenancy, predecessors: &[Tenancy], history: Arc<History>) {
        let mut all = self.all.lock();
        all.push(Kept {
            tenancy,
            predecessors: predecessors.into(),
            history,
            wanted_at: Some(Instant::now()),
        });
        self.share_out(&all);
    }

    /// Takes the room from the histories that nobody has asked for lately. Never returns.
    async fn keep_tidying(&self) {
        loop {
            sleep(LINGER / 4).await;
            let mut all = self.all.lock();
            all.iter_mut().for_each(|kept| _ = kept.wanted_at.take_if(|at| at.elapsed() > LINGER));
            all.retain(|kept| kept.wanted_at.is_some() || !kept.history.has_ended());
            self.share_out(&all);
        }
    }

    fn want(&self, tenancy: Tenancy) -> Option<Kept> {
        let mut all = self.all.lock();
        let kept = all.iter_mut().find(|kept| kept.tenancy == tenancy)?;
        let (was_wanted, kept) = (kept.wanted_at.replace(Instant::now()).is_some(), kept.clone());
        if !was_wanted {
            self.share_out(&all);
        }
        Some(kept)
    }

    fn share_out(&self, all: &[Kept]) {
        let share = self.total_bytes / all.iter().flat_map(|kept| kept.wanted_at).count().max(1);
        all.iter().for_each(|kept| kept.history.set_room(kept.wanted_at.map_or(0, |_| share)));
    }
}

/// The changes that an owner keeps for watches, and those that it keeps for replicas of columns.
pub(crate) struct Watchers {
    histories: Histories,
    column_histories: Histories,
}

impl Watchers {
    pub(crate) fn new(budget: &Budget) -> Self {
        let [histories, column_histories] =
            [budget.history_bytes, budget.column_history_bytes()].map(Histories::new);
        Self { histories, column_histories }
    }

    pub(crate) fn add(&self, bucket: &Served, predecessors: &[Tenancy]) {
        self.histories.add(bucket.tenancy, predecessors, bucket.history.clone());
        self.column_histories.add(bucket.tenancy, predecessors, bucket.column_history.clone());
    }

    /// Takes the room from the histories that nobody has asked for lately. Never returns.
    pub(crate) async fn keep_tidying(&self) {
        tokio::join!(self.histories.keep_tidying(), self.column_histories.keep_tidying());
    }

    /// The changes in a range of one of this node's tenancies. It waits a while for one.
    pub(crate) async fn changes(
        &self,
        tenancy: Tenancy,
        range: &AddressRange,
        Interest { listing, search_key, is_hurried }: Interest<'_>,
        after: Option<Cursor>,
    ) -> Result<News, Error> {
        let changing =
            || Error::Unavailable(format!("bucket {} is changing owners", tenancy.bucket));
        let histories = if search_key.is_some() { &self.column_histories } else { &self.histories };
        let Kept { history, predecessors, .. } = histories.want(tenancy).ok_or_else(changing)?;
        let kept_after = search_key.map_or(0, |key| history.covers(key));
        let mut news = News {
            changes: Vec::new(),
            columns: Vec::new(),
            missed: false,
            cursor: Cursor { tenancy, version: history.last_commit(), has_ended: false },
        };
        news.cursor.version = match after {
            None => return Ok(news),
            // A merge goes on from the higher of two versions.
            Some(after) if after.has_ended && predecessors.contains(&after.tenancy) => {
                history.began_after
            }
            Some(after) => after.version,
        };
        // Queries wait for a replica's cursor, so it hears of every step that one takes.
        let is_new = after.is_some_and(|after| after.tenancy != tenancy);
        let is_hurried = is_hurried || (search_key.is_some() && is_new);
        let deadline = Instant::now() + if is_hurried { Duration::ZERO } else { PATIENCE };
        loop {
            let more = history.news();
            let excerpt =
                history.excerpt(news.cursor.version, search_key.map_or(EDITS, |_| COLUMN_EDITS));
            let is_idle = excerpt.edits.is_empty();
            for Edit { commit, row_key, version, columns } in excerpt.edits {
                let address = rows::address_in(&row_key)?;
                if range.contains(&address) && listing.matches(&address.key) {
                    let (key, deleted) = (address.key, version.is_none());
                    news.changes.push(Change { key, version: version.unwrap_or(commit), deleted });
                    if search_key.is_some() {
                        let record = (!deleted).then(|| Record::from_row_value(columns));
                        news.columns.push(record.transpose()?.unwrap_or_default());
                    }
                }
            }
            news.missed = excerpt.missed || news.cursor.version < kept_after;
            news.cursor = Cursor { tenancy, version: excerpt.through, has_ended: excerpt.is_last };
            if news.missed
                || excerpt.is_last
                || !news.changes.is_empty()
                || (search_key.is_some() && !is_idle)
                || Instant::now() >= deadline
            {
                return Ok(news);
            }
            if is_idle {
                let _ = timeout_at(deadline, more).await;
            }
        }
    }
}
