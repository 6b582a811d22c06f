//! The latest changes to a bucket's objects, for those who watch them or replicate their columns.

use std::collections::VecDeque;

use atoll_core::RowRef;
use atoll_core::rows::{self, Kind, RowValue};
use atoll_core::stored::{Record, SearchKey};
use atoll_engine::Published;
use bytes::Bytes;
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::Notify;

use crate::commit::Observer;

/// What an edit costs beside its key.
const EDIT_BYTES: usize = 2 * size_of::<Edit>();

/// One object's part of a commit.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Edit {
    /// The number of that commit.
    pub(crate) commit: u64,
    /// The key of the object's row.
    pub(super) row_key: Bytes,
    /// The object's new version, unless it was deleted.
    pub(crate) version: Option<u64>,
    /// In a history of columns: an encoded record with those and the expiry.
    pub(crate) columns: Bytes,
}

impl Edit {
    fn weight_bytes(&self) -> usize {
        EDIT_BYTES + self.row_key.len() + self.columns.len()
    }
}

/// The edits of one bucket, since this node has owned it and as far back as there is room.
pub(crate) struct History {
    /// The last commit of the owners before.
    pub(crate) began_after: u64,
    state: Mutex<State>,
    news: Notify,
}

#[derive(Default)]
struct State {
    edits: VecDeque<Edit>,
    bytes: usize,
    max_bytes: usize,
    /// The last commit with an edit that is not kept.
    forgotten: u64,
    last_commit: u64,
    has_ended: bool,
    /// Set if it keeps only the edits of these, each from after a commit on.
    search_keys: Option<Vec<(SearchKey, u64)>>,
    /// The last commit with an edit that it would keep.
    last_edit: u64,
}

/// What followed a commit.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Excerpt {
    /// In the order of their commits.
    pub(super) edits: Vec<Edit>,
    /// Whether edits before these are no longer kept.
    pub(crate) missed: bool,
    /// The last commit that it covers.
    pub(crate) through: u64,
    /// Whether no commit will follow that one.
    pub(crate) is_last: bool,
}

impl History {
    /// A history that begins after a commit. It keeps nothing until it is given room.
    pub(crate) fn after(commit: u64) -> Self {
        let (forgotten, last_commit, last_edit) = (commit, commit, commit);
        let state = State { forgotten, last_commit, last_edit, ..State::default() };
        Self { began_after: commit, state: Mutex::new(state), news: Notify::new() }
    }

    /// A history of columns, which also keeps nothing until it [`Self::covers`] a search key.
    pub(super) fn of_columns_after(commit: u64) -> Self {
        let mut history = Self::after(commit);
        history.state.get_mut().search_keys = Some(Vec::new());
        history
    }

    /// Has it keep the columns of a search key. Returns the commit after which it has done so.
    pub(crate) fn covers(&self, key: &SearchKey) -> u64 {
        let State { search_keys, last_commit, .. } = &mut *self.state.lock();
        let known = search_keys.get_or_insert_default();
        let mut wider = known.iter().filter(|(other, _)| other.includes(key));
        wider.next().map(|(_, since)| *since).unwrap_or_else(|| {
            known.push((key.clone(), *last_commit));
            *last_commit
        })
    }

    /// Whoever has followed it through this commit has every edit so far.
    pub(super) fn last_edit(&self) -> u64 {
        self.state.lock().last_edit
    }

    /// Sets how much it keeps, and forgets the oldest edits beyond that.
    pub(super) fn set_room(&self, max_bytes: usize) {
        let mut state = self.state.lock();
        state.max_bytes = max_bytes;
        state.trim();
        state.edits.shrink_to(max_bytes / EDIT_BYTES);
    }

    /// Takes commits, oldest first.
    fn record<'a>(
        &self,
        commits: impl DoubleEndedIterator<Item = (u64, impl Iterator<Item = RowRef<'a>>)>,
    ) {
        let mut state = self.state.lock();
        let last_edit = state.last_edit;
        match state.max_bytes == 0 && state.search_keys.is_none() {
            true => state.pass_over(commits.rev()),
            false => commits.for_each(|(version, rows)| state.record(version, rows)),
        }
        if state.last_edit != last_edit {
            self.news.notify_waiters();
        }
    }

    /// Says that this owner commits no more.
    pub(crate) fn end(&self) {
        self.state.lock().has_ended = true;
        self.news.notify_waiters();
    }

    /// Whether this owner commits no more.
    pub(crate) fn has_ended(&self) -> bool {
        self.state.lock().has_ended
    }

    /// The number of the last commit that it has seen.
    pub(crate) fn last_commit(&self) -> u64 {
        self.state.lock().last_commit
    }

    /// Resolves at the first change after this call.
    pub(crate) fn news(&self) -> impl Future<Output = ()> {
        self.news.notified()
    }

    /// The edits of whole commits after one. It stops at the first commit beyond `enough` edits.
    pub(super) fn excerpt(&self, after: u64, enough: usize) -> Excerpt {
        let state = self.state.lock();
        let first = state.edits.partition_point(|edit| edit.commit <= after);
        let through = state.edits.get(first + enough).map_or(state.last_commit, |edit| edit.commit);
        let edits = state.edits.range(first..).take_while(|edit| edit.commit <= through);
        Excerpt {
            edits: edits.cloned().collect(),
            missed: after < state.forgotten,
            through,
            is_last: state.has_ended && through == state.last_commit,
        }
    }
}

/// The one field of a `Record` that every edit needs. Decoding it copies no value.
#[derive(Message)]
struct Versioned {
    #[prost(uint64, tag = "1")]
    version: u64,
}

fn version_in(row: &[u8]) -> u64 {
    Versioned::decode(&row[1..]).map_or(0, |record| record.version)
}

impl Observer for History {
    fn observe(&self, published: &Published) {
        self.record(published.commits());
    }
}

impl State {
    /// While nobody watches, only the last edit matters. The commits come newest first.
    fn pass_over<'a>(
        &mut self,
        commits: impl Iterator<Item = (u64, impl Iterator<Item = RowRef<'a>>)>,
    ) {
        for (commit, mut rows) in commits {
            self.last_commit = commit.max(self.last_commit);
            if rows.any(|row| row.key[0] == Kind::Object as u8) {
                (self.forgotten, self.last_edit) = (commit, commit);
                return;
            }
        }
    }

    fn record<'a>(&mut self, commit: u64, rows: impl Iterator<Item = RowRef<'a>>) {
        self.last_commit = commit;
        if self.search_keys.as_ref().is_some_and(Vec::is_empty) {
            return;
        }
        for row in rows.filter(|row| row.key[0] == Kind::Object as u8) {
            let key = rows::key_in(row.key);
            let keys = self.search_keys.iter().flatten().map(|(search_key, _)| search_key);
            let keys =
                Vec::from_iter(keys.filter(|search_key| key.starts_with(&search_key.directory)));
            if keys.is_empty() && self.search_keys.is_some() {
                continue;
            }
            if self.max_bytes == 0 {
                (self.forgotten, self.last_edit) = (commit, commit);
                break;
            }
            let version = row.value.map(version_in);
            let row_with_columns =
                row.value.filter(|_| !keys.is_empty()).map(Bytes::copy_from_slice);
            let record = row_with_columns.and_then(|row| Record::from_row_value(row).ok());
            let columns = record.map(|record| {
                let Record { attributes, expires_at_ms, link, .. } = record;
                let attributes = SearchKey::columns_among(&keys, attributes);
                Record { attributes, expires_at_ms, link, ..Record::default() }.to_row_value()
            });
            let (row_key, columns) = (Bytes::copy_from_slice(row.key), columns.unwrap_or_default());
            let edit = Edit { commit, row_key, version, columns };
            (self.bytes, self.last_edit) = (self.bytes + edit.weight_bytes(), commit);
            self.edits.push_back(edit);
            self.trim();
        }
    }

    fn trim(&mut self) {
        while self.bytes > self.max_bytes
            && let Some(edit) = self.edits.pop_front()
        {
            self.bytes -= edit.weight_bytes();
            self.forgotten = edit.commit;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Commits 11 to 14 delete two objects each.
    fn history(room_for_edits: usize) -> History {
        let history = History::after(10);
        history.set_room(room_for_edits * (EDIT_BYTES + 2));
        let rows = ["oa", "ra", "ob"].map(|key| RowRef { key: key.as_bytes(), value: None });
        history.record((11..=14).map(|version| (version, rows.into_iter())));
        history
    }

    #[test]
    fn an_excerpt_has_whole_commits_and_the_last_one_says_so() {
        let history = history(8);
        history.end();
        let first = history.excerpt(10, 2);
        assert_eq!((first.edits.len(), first.through, first.is_last), (4, 12, false));
        let rest = history.excerpt(12, 9);
        assert_eq!((rest.edits.len(), rest.through, rest.is_last), (4, 14, true));
        assert!(!first.missed && !rest.missed && history.excerpt(9, 9).missed);
    }

    #[test]
    fn whoever_is_behind_what_is_kept_has_missed_some() {
        assert!(history(3).excerpt(12, 9).missed && !history(3).excerpt(13, 9).missed);
        assert!(history(0).excerpt(13, 9).missed && !history(0).excerpt(14, 9).missed);
    }
}
