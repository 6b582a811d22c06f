//! The changes to directories and links, each as one transaction that takes effect once.

mod linking;
mod permitting;
mod renaming;

use atoll_api::Reason;
use atoll_core::Malformed;
use atoll_core::stored::{Link, Record, SearchKey};
use atoll_engine::rules::Attributes;
use atoll_engine::transaction::Verdict;
use atoll_engine::write::{Action, Write};
use atoll_placement::{Address, Escape, Role, parent_of};
use atoll_runtime::Error;
use bytes::Bytes;

use super::plan::{Plan, no_directory};
use super::rules_changed;
use crate::objects::{Objects, request_id_or_new};

/// The note of a change that was made.
const DONE: Bytes = Bytes::new();
/// The label in the note of a change that can never succeed.
const INVALID: &str = "invalid";

/// A directory's path has its last `/`.
pub(crate) enum Change {
    Make {
        path: Bytes,
        parents: bool,
    },
    Remove {
        path: Bytes,
    },
    /// Removes a directory if it is empty, and was only implied.
    Prune {
        path: Bytes,
    },
    SetAttributes {
        path: Bytes,
        read_only: Option<bool>,
        expiry: Option<Expiry>,
    },
    RenameDirectory {
        from: Bytes,
        to: Bytes,
    },
    RenameObject {
        from: Bytes,
        to: Bytes,
        replace: bool,
    },
    LinkDirectory {
        path: Bytes,
        link: Link,
        replace: bool,
    },
    LinkObject {
        key: Bytes,
        link: Link,
        replace: bool,
    },
    SetSearchKeys(Vec<SearchKey>),
    /// Forgets the renames up to a generation, whose records have all moved.
    EndRenames {
        through: u64,
    },
    /// The same for flushes, whose objects have all been deleted.
    EndFlushes {
        through: u64,
    },
    EndSurvey,
}

#[derive(Clone, Copy)]
pub(crate) enum Expiry {
    Inherited,
    /// 0 is never.
    After {
        ttl_ms: u64,
    },
}

impl Change {
    /// Where its receipt lies: at the owner of what it changes, under a key that names nothing.
    fn receipt_address(&self) -> Address {
        let name = match self {
            Self::Make { path, .. }
            | Self::Remove { path }
            | Self::Prune { path }
            | Self::SetAttributes { path, .. }
            | Self::RenameDirectory { from: path, .. }
            | Self::LinkDirectory { path, .. } => Role::Entry.of(path),
            Self::RenameObject { from: key, .. } | Self::LinkObject { key, .. } => {
                Role::Object.of(key)
            }
            Self::SetSearchKeys(_)
            | Self::EndRenames { .. }
            | Self::EndFlushes { .. }
            | Self::EndSurvey => Role::Entry.of(b""),
        };
        Address { key: [&name.path, &b"/\0"[..]].concat().into(), ..name.address() }
    }
}

impl Objects {
    /// A repeated request id gets the first answer, also if that was a refusal.
    pub(crate) async fn change(&self, change: Change, request_id: Bytes) -> Result<(), Error> {
        let (address, request_id) = (change.receipt_address(), request_id_or_new(request_id)?);
        let attempt = |()| Box::pin(self.try_change(&change, &address, &request_id));
        let note = self.router.keep_writing(|_| (), attempt).await?;
        if note == DONE {
            return Ok(());
        }
        let note = String::from_utf8_lossy(&note);
        let (label, message) = note.split_once(' ').ok_or(Malformed("receipt"))?;
        Err(match Reason::named(label) {
            Some(reason) => Error::Refused(reason, message.into()),
            None => Error::Invalid(message.into()),
        })
    }

    /// Returns the note that stands in the receipt.
    async fn try_change(&self, change: &Change, at: &Address, id: &Bytes) -> Result<Bytes, Error> {
        let mut plan = Plan::new(self, self.rules(at).await?);
        // This refusal leaves no receipt, which would be a write where the user has no right.
        change.check_rights(self.rights(), &plan.rules)?;
        let is_settled = async {
            plan.build(change).await?;
            if plan.changes_nothing() {
                // Nobody repeats a pruning, and its receipt would set off the next.
                return Ok(matches!(change, Change::Prune { .. }));
            }
            let note = Write { request_id: id.clone(), ..Write::unrecorded(at, Action::Note) };
            plan.transaction.writes.push(note);
            match plan.commit().await? {
                Verdict::Changed(keys) if keys.contains(at) => Ok(false),
                Verdict::Changed(_) => Err(rules_changed()),
                Verdict::Valid | Verdict::Committed(_) => Ok(true),
            }
        };
        let note = match is_settled.await {
            Ok(true) => return Ok(DONE),
            Ok(false) => DONE,
            Err(Error::Refused(reason, why)) => format!("{} {why}", reason.label()).into(),
            Err(Error::Invalid(why)) => format!("{INVALID} {why}").into(),
            Err(other) => return Err(other),
        };
        self.remember(at, id, note).await
    }
}

impl Plan<'_> {
    async fn build(&mut self, change: &Change) -> Result<(), Error> {
        match change {
            Change::Make { path, parents } => self.make(path, *parents).await?,
            Change::Remove { path } => self.remove(path).await?,
            Change::Prune { path } => self.prune(path).await?,
            Change::SetAttributes { path, read_only, expiry } => {
                self.set_attributes(path, *read_only, *expiry).await?;
            }
            Change::RenameDirectory { from, to } => self.rename_directory(from, to).await?,
            Change::RenameObject { from, to, replace } => {
                self.rename_object(from, to, *replace).await?;
            }
            Change::LinkDirectory { path, link, replace } => {
                self.link_directory(path, link, *replace).await?;
            }
            Change::LinkObject { key, link, replace } => {
                self.link_object(key, link, *replace).await?
            }
            Change::SetSearchKeys(keys) if *keys == self.rules.search_keys => {}
            Change::SetSearchKeys(keys) => self.new_rules().search_keys = keys.clone(),
            Change::EndRenames { through } => {
                self.new_rules().renames.0.retain(|rename| rename.generation > *through);
            }
            Change::EndFlushes { through } => {
                self.new_rules().flushes.0.retain(|_, generation| *generation > *through);
            }
            Change::EndSurvey => self.new_rules().is_surveyed = true,
        }
        Ok(())
    }

    /// The path of a directory other than the top level, after following the links above it.
    fn own_path(&self, path: &Bytes, verb: &str) -> Result<Bytes, Error> {
        if path.is_empty() {
            return Err(Error::Invalid(format!(
                "the top level cannot be {verb}; name a directory"
            )));
        }
        let path = self.rules.follow_parent(path)?;
        Address::of(&path)?;
        Ok(path)
    }

    async fn make(&mut self, path: &Bytes, parents: bool) -> Result<(), Error> {
        if parents && path.is_empty() {
            return Ok(());
        }
        let path = &self.own_path(path, "made")?;
        let entry = self.read(&Role::Entry.of(path)).await?;
        if self.has_marker(path).await? || entry.is_some() {
            let is_lasting = entry.is_some_and(|entry| entry.made || entry.link.is_some());
            match parents {
                false => return Err(exists(path)),
                true if is_lasting || self.rules.read_only_by(path).is_some() => return Ok(()),
                true => {}
            }
        }
        self.rules.check_writable(path)?;
        match parents {
            true => self.imply_directory(parent_of(path)).await?,
            false => self.require_directory(parent_of(path)).await?,
        }
        self.create(&Role::Entry.of(path), Record { made: true, ..Record::default() });
        self.create(&Role::Marker.of(path), Record::default());
        Ok(())
    }

    async fn remove(&mut self, path: &Bytes) -> Result<(), Error> {
        let path = &self.own_path(path, "removed")?;
        let entry = self.read(&Role::Entry.of(path)).await?;
        if entry.is_none() && !self.has_marker(path).await? {
            return Err(no_directory(path));
        }
        self.rules.check_writable(path)?;
        if self.rules.links.contains_key(path) {
            self.new_rules().links.remove(path);
            self.place(&Role::Entry.of(path), None, false);
            return Ok(());
        }
        self.objects.check_listed(path).await?;
        if !self.is_empty(path).await? {
            return Err(not_empty(path));
        }
        if self.rules.attributes.contains_key(path) {
            self.new_rules().attributes.remove(path);
        }
        self.erase(path);
        Ok(())
    }

    async fn prune(&mut self, path: &Bytes) -> Result<(), Error> {
        if !self.rules.attributes.contains_key(path)
            && !self.rules.is_linked(path)
            && self.read(&Role::Entry.of(path)).await?.is_none_or(|entry| !entry.made)
            && self.is_empty(path).await?
        {
            self.erase(path);
        }
        Ok(())
    }

    fn erase(&mut self, path: &Bytes) {
        self.place(&Role::Entry.of(path), None, false);
        self.place(&Role::Marker.of(path), None, false);
    }

    async fn set_attributes(
        &mut self,
        path: &Bytes,
        read_only: Option<bool>,
        expiry: Option<Expiry>,
    ) -> Result<(), Error> {
        let path = self.rules.follow(path)?;
        self.require_directory(&path).await?;
        if read_only == Some(false)
            && self.rules.read_only_by(&path).is_some_and(|above| *above != path)
            && self.rules.attributes.get(&path).is_none_or(|own| !own.is_read_only)
        {
            return Err(self.rules.read_only(&path).into());
        }
        let old = self.rules.attributes.get(&path).copied().unwrap_or_default();
        let ttl_ms = match expiry {
            None => old.ttl_ms,
            Some(Expiry::Inherited) => None,
            Some(Expiry::After { ttl_ms }) => Some(ttl_ms),
        };
        match (Attributes { is_read_only: read_only.unwrap_or(old.is_read_only), ttl_ms }) {
            new if new == old => {}
            new if new == Attributes::default() => _ = self.new_rules().attributes.remove(&path),
            new => _ = self.new_rules().attributes.insert(path, new),
        }
        Ok(())
    }
}

fn exists(path: &[u8]) -> Error {
    Error::Refused(Reason::Exists, format!("`{}` exists already", path.escaped()))
}

fn not_empty(path: &[u8]) -> Error {
    let message = format!("the directory `{}` is not empty", path.escaped());
    Error::Refused(Reason::NotEmpty, message)
}
