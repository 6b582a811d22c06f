//! A transaction of a node's own, which rests on one generation of the rules.
//!
//! Owners check what it has read and that generation, and nothing else. All other checks are the
//! planner's.

use std::sync::Arc;

use atoll_api::Reason;
use atoll_api::limits::MAX_RULES_BYTES;
use atoll_core::stored::{self, Record};
use atoll_engine::rules::Rules;
use atoll_engine::transaction::{Origin, Read, Span, Transaction, Verdict};
use atoll_engine::write::{Action, Write};
use atoll_placement::{Escape, Listing, Name, Role};
use atoll_runtime::Error;
use atoll_runtime::clock::unix_ms;
use bytes::Bytes;
use prost::Message;

use super::examiner::Examiner;
use crate::objects::dispatcher::Dispatcher;
use crate::objects::transaction::Transactions;
use crate::owner::{rules_changed, try_again};

/// How many rows are looked at in one go, in search of one that has not expired.
pub(super) const ROWS_PER_LOOK: usize = 16;

/// What plans read from, and commit through.
pub(crate) struct Planner {
    pub(in crate::objects) examiner: Arc<Examiner>,
    pub(in crate::objects) dispatcher: Arc<Dispatcher>,
    pub(in crate::objects) transactions: Arc<Transactions>,
}

pub(super) struct Plan<'a> {
    planner: &'a Planner,
    pub(super) rules: Arc<Rules>,
    pub(super) transaction: Transaction,
    new_rules: Option<Rules>,
}

impl<'a> Plan<'a> {
    pub(super) fn new(planner: &'a Planner, rules: Arc<Rules>) -> Self {
        let origin = Origin::Planned { generation: rules.generation };
        let transaction = Transaction { origin, ..Transaction::default() };
        Self { planner, rules, transaction, new_rules: None }
    }

    /// Has the plan commit only while this record, or none, lies at a name.
    pub(super) fn expect(&mut self, name: &Name, record: Option<&Record>) {
        let version = record.map_or(0, |record| record.version);
        self.transaction.reads.push(Read { address: name.address(), version });
    }

    /// Whether a directory has a marker that no rename has left behind.
    pub(super) async fn has_marker(&mut self, path: &[u8]) -> Result<bool, Error> {
        let name = Role::Marker.of(path);
        let record = self.planner.examiner.peek(&self.rules, &name).await?;
        self.expect(&name, record.as_ref());
        Ok(record.is_some_and(|record| !self.rules.renames.is_stale(path, record.era)))
    }

    /// Has it commit only while a directory has its marker. One that is missing is implied first.
    pub(super) async fn imply_directory(&mut self, path: &[u8]) -> Result<(), Error> {
        if path.is_empty() || self.has_marker(path).await? {
            return Ok(());
        }
        self.transaction.reads.pop();
        self.planner
            .dispatcher
            .try_to_imply(self.rules.generation, &Role::Marker.of(path))
            .await
            .map_err(try_again)?;
        self.has_marker(path).await?.then_some(()).ok_or_else(rules_changed)
    }

    /// Gives a marker to a directory that a rename brings. Its entry comes with the same rename,
    /// since none begins while a directory below its source is unlisted.
    pub(super) async fn mark_directory(&mut self, path: &[u8]) -> Result<(), Error> {
        if !path.is_empty() && !self.has_marker(path).await? {
            self.create(&Role::Marker.of(path), Record::default());
        }
        Ok(())
    }

    /// Keeps writers out of a directory while it commits.
    pub(super) fn fence(&mut self, path: &Bytes) {
        self.add_spans(path, true);
    }

    /// Has it commit only while a directory has nothing that was not read, or as a fence only keeps
    /// writers out.
    pub(super) fn add_spans(&mut self, path: &Bytes, is_fence: bool) {
        for listing in [Role::Object, Role::Entry].map(|r| Listing::of(path.clone(), false, r)) {
            self.transaction.spans.push(Span { range: listing.range().clone(), listing, is_fence });
        }
    }

    /// Writes a new record at a name.
    pub(super) fn create(&mut self, name: &Name, record: Record) {
        self.place(name, Some(Record { modified_at_ms: unix_ms(), ..record }), false);
    }

    /// Puts a record at a name, or none. `old_has_moved` says that what lay there is put elsewhere.
    pub(super) fn place(&mut self, name: &Name, record: Option<Record>, old_has_moved: bool) {
        let action = Action::Place { record, old_has_moved };
        self.transaction.writes.push(Write::unrecorded(&name.address(), action));
    }

    /// The next generation, to be changed.
    pub(super) fn new_rules(&mut self) -> &mut Rules {
        let next = || Rules { generation: self.rules.generation + 1, ..Rules::clone(&self.rules) };
        self.new_rules.get_or_insert_with(next)
    }

    pub(super) fn changes_nothing(&self) -> bool {
        self.transaction.writes.is_empty() && self.new_rules.is_none()
    }

    /// Tries once.
    pub(super) async fn commit(mut self) -> Result<Verdict, Error> {
        let era = self.new_rules.as_ref().unwrap_or(&self.rules).generation;
        for write in &mut self.transaction.writes {
            if let Action::Place { record: Some(record), .. } = &mut write.action {
                record.era = era;
            }
        }
        if let Some(rules) = self.new_rules.take() {
            self.replicate(Arc::new(rules)).await?;
        }
        self.planner.transactions.try_once(&self.transaction).await
    }

    async fn replicate(&mut self, rules: Arc<Rules>) -> Result<(), Error> {
        let [old_bytes, bytes] =
            [&self.rules, &rules].map(|r| stored::Rules::from(&**r).encoded_len());
        if bytes > MAX_RULES_BYTES.max(old_bytes) {
            return Err(Error::Invalid(format!(
                "the attributes of directories, the links to directories and the unfinished \
                 renames would take {bytes} bytes; the limit is {MAX_RULES_BYTES} bytes"
            )));
        }
        rules.links.keys().try_for_each(|path| rules.follow(path).map(drop))?;
        self.transaction.writes.extend(self.planner.examiner.writes_of_rules(rules).await?);
        Ok(())
    }
}

pub(super) fn no_directory(path: &[u8]) -> Error {
    Error::Refused(Reason::NotFound, format!("there is no directory `{}`", path.escaped()))
}
