//! Turns a change to a directory or a link into the reads and writes of a plan, or refuses it.

use atoll_api::Reason;
use atoll_api::limits::MAX_LINK_HOPS;
use atoll_core::stored::{Link, Record};
use atoll_engine::rules::Attributes;
use atoll_placement::{Address, Escape, Listing, Name, Role, parent_of, path_of};
use atoll_runtime::Error;
use bytes::Bytes;

use super::change::{Change, Expiry};
use super::mover::Mover;
use super::plan::{Plan, ROWS_PER_LOOK, no_directory};
use crate::owner::unlisted;

pub(super) struct ChangeBuilder<'a, 'p> {
    pub(super) mover: &'a Mover,
    pub(super) plan: &'a mut Plan<'p>,
}

impl ChangeBuilder<'_, '_> {
    pub(super) async fn build(&mut self, change: &Change) -> Result<(), Error> {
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
            Change::SetSearchKeys(keys) if *keys == self.plan.rules.search_keys => {}
            Change::SetSearchKeys(keys) => self.plan.new_rules().search_keys = keys.clone(),
            Change::EndRenames { through } => {
                self.plan.new_rules().renames.0.retain(|rename| rename.generation > *through);
            }
            Change::EndPurges { through } => {
                self.plan.new_rules().purges.0.retain(|_, generation| *generation > *through);
            }
            Change::EndSurvey => self.plan.new_rules().is_surveyed = true,
        }
        Ok(())
    }

    async fn read(&mut self, name: &Name) -> Result<Option<Record>, Error> {
        self.mover.read(self.plan, name).await
    }

    /// The path of a directory other than the top level, after following the links above it.
    fn own_path(&self, path: &Bytes, verb: &str) -> Result<Bytes, Error> {
        if path.is_empty() {
            return Err(Error::Invalid(format!(
                "the top level cannot be {verb}; name a directory"
            )));
        }
        let path = self.plan.rules.follow_parent(path)?;
        Address::of(&path)?;
        Ok(path)
    }

    async fn make(&mut self, path: &Bytes, parents: bool) -> Result<(), Error> {
        if parents && path.is_empty() {
            return Ok(());
        }
        let path = &self.own_path(path, "made")?;
        let entry = self.read(&Role::Entry.of(path)).await?;
        if self.plan.has_marker(path).await? || entry.is_some() {
            let is_lasting = entry.is_some_and(|entry| entry.made || entry.link.is_some());
            match parents {
                false => return Err(exists(path)),
                true if is_lasting || self.plan.rules.read_only_by(path).is_some() => return Ok(()),
                true => {}
            }
        }
        self.plan.rules.check_writable(path)?;
        match parents {
            true => self.plan.imply_directory(parent_of(path)).await?,
            false => self.mover.require_directory(self.plan, parent_of(path)).await?,
        }
        self.plan.create(&Role::Entry.of(path), Record { made: true, ..Record::default() });
        self.plan.create(&Role::Marker.of(path), Record::default());
        Ok(())
    }

    async fn remove(&mut self, path: &Bytes) -> Result<(), Error> {
        let path = &self.own_path(path, "removed")?;
        let entry = self.read(&Role::Entry.of(path)).await?;
        if entry.is_none() && !self.plan.has_marker(path).await? {
            return Err(no_directory(path));
        }
        self.plan.rules.check_writable(path)?;
        if self.plan.rules.links.contains_key(path) {
            self.plan.new_rules().links.remove(path);
            self.plan.place(&Role::Entry.of(path), None, false);
            return Ok(());
        }
        self.mover.examiner.check_listed(path).await?;
        if !self.is_empty(path).await? {
            return Err(not_empty(path));
        }
        if self.plan.rules.attributes.contains_key(path) {
            self.plan.new_rules().attributes.remove(path);
        }
        self.erase(path);
        Ok(())
    }

    async fn prune(&mut self, path: &Bytes) -> Result<(), Error> {
        if !self.plan.rules.attributes.contains_key(path)
            && !self.plan.rules.is_linked(path)
            && self.read(&Role::Entry.of(path)).await?.is_none_or(|entry| !entry.made)
            && self.is_empty(path).await?
        {
            self.erase(path);
        }
        Ok(())
    }

    fn erase(&mut self, path: &Bytes) {
        self.plan.place(&Role::Entry.of(path), None, false);
        self.plan.place(&Role::Marker.of(path), None, false);
    }

    async fn set_attributes(
        &mut self,
        path: &Bytes,
        read_only: Option<bool>,
        expiry: Option<Expiry>,
    ) -> Result<(), Error> {
        let path = self.plan.rules.follow(path)?;
        self.mover.require_directory(self.plan, &path).await?;
        if read_only == Some(false)
            && self.plan.rules.read_only_by(&path).is_some_and(|above| *above != path)
            && self.plan.rules.attributes.get(&path).is_none_or(|own| !own.is_read_only)
        {
            return Err(self.plan.rules.read_only(&path).into());
        }
        let old = self.plan.rules.attributes.get(&path).copied().unwrap_or_default();
        let ttl_ms = match expiry {
            None => old.ttl_ms,
            Some(Expiry::Inherited) => None,
            Some(Expiry::After { ttl_ms }) => Some(ttl_ms),
        };
        match (Attributes { is_read_only: read_only.unwrap_or(old.is_read_only), ttl_ms }) {
            new if new == old => {}
            new if new == Attributes::default() => {
                _ = self.plan.new_rules().attributes.remove(&path)
            }
            new => _ = self.plan.new_rules().attributes.insert(path, new),
        }
        Ok(())
    }

    /// The plan moves only the directory's entry. The new rules say that all records below are to
    /// follow.
    async fn rename_directory(&mut self, from: &Bytes, to: &Bytes) -> Result<(), Error> {
        let (from, to) = (&self.own_path(from, "renamed")?, &self.own_path(to, "replaced")?);
        let Some(entry) = self.read(&Role::Entry.of(from)).await? else {
            return Err(if self.plan.has_marker(from).await? {
                unlisted(from)
            } else {
                no_directory(from)
            });
        };
        if to.starts_with(from) {
            let (from, to) = (from.escaped(), to.escaped());
            return Err(Error::Invalid(format!("`{from}` cannot move into itself, as `{to}`")));
        }
        let taken = self.read(&Role::Entry.of(to)).await?;
        if taken.is_some_and(|taken| taken.link.is_some() || entry.link.is_some()) {
            return Err(exists(to));
        }
        if from.starts_with(to) || !self.is_empty(to).await? {
            return Err(not_empty(to));
        }
        self.plan.rules.check_writable_below(from)?;
        self.plan.rules.check_writable(to)?;

        self.plan.imply_directory(parent_of(to)).await?;
        self.plan.new_rules().rename(from, to);
        if entry.link.is_none() {
            self.plan.create(&Role::Marker.of(to), Record::default());
        }
        self.plan.place(&Role::Entry.of(from), None, true);
        self.plan.place(&Role::Entry.of(to), Some(entry), false);
        Ok(())
    }

    async fn rename_object(
        &mut self,
        from: &Bytes,
        to: &Bytes,
        replace: bool,
    ) -> Result<(), Error> {
        let (from, to) = (&self.own_key(from)?, &self.own_key(to)?);
        let record = self.read(&Role::Object.of(from)).await?.ok_or_else(|| {
            let message = format!("there is no object `{}`", from.escaped());
            Error::Refused(Reason::NotFound, message)
        })?;
        if from == to {
            return Ok(());
        }
        if self.read(&Role::Object.of(to)).await?.is_some() && !replace {
            return Err(exists(to));
        }
        self.plan.rules.check_writable(from)?;
        self.plan.rules.check_writable(to)?;
        if let Some(link) = &record.link {
            self.check_ends(to, link).await?;
        }
        self.plan.imply_directory(path_of(to)).await?;
        self.plan.place(&Role::Object.of(from), None, true);
        self.plan.place(&Role::Object.of(to), Some(record), false);
        Ok(())
    }

    /// A loop is found when the new rules are checked.
    async fn link_directory(
        &mut self,
        path: &Bytes,
        link: &Link,
        replace: bool,
    ) -> Result<(), Error> {
        Address::of(&link.target)?;
        let path = &self.own_path(path, "a link")?;
        let is_taken = match self.read(&Role::Entry.of(path)).await? {
            Some(entry) => entry.link.is_none() || !replace,
            None => self.plan.has_marker(path).await? || !self.is_empty(path).await?,
        };
        if is_taken {
            return Err(exists(path));
        }
        self.plan.rules.check_writable(path)?;
        self.plan.new_rules().links.insert(path.clone(), link.clone());
        self.plan.new_rules().follow(path)?;
        self.plan.imply_directory(parent_of(path)).await?;
        self.plan.create(
            &Role::Entry.of(path),
            Record { link: Some(link.clone()), ..Record::default() },
        );
        Ok(())
    }

    async fn link_object(&mut self, key: &Bytes, link: &Link, replace: bool) -> Result<(), Error> {
        Address::of(&link.target)?;
        let key = &self.own_key(key)?;
        let old = self.read(&Role::Object.of(key)).await?;
        if old.is_some_and(|old| old.link.is_none() || !replace) {
            return Err(exists(key));
        }
        self.plan.rules.check_writable(key)?;
        self.check_ends(key, link).await?;
        self.plan.imply_directory(path_of(key)).await?;
        self.plan.create(
            &Role::Object.of(key),
            Record { link: Some(link.clone()), ..Record::default() },
        );
        Ok(())
    }

    /// A key after following the links to directories in it.
    fn own_key(&self, key: &Bytes) -> Result<Bytes, Error> {
        Ok(Address::of(&self.plan.rules.follow(key)?)?.key)
    }

    /// Refuses a link at `key` that would never lead to an object. It reads each link on the way,
    /// so that two cannot close a loop at once.
    async fn check_ends(&mut self, key: &Bytes, link: &Link) -> Result<(), Error> {
        let (mut at, mut link) = (key.clone(), link.clone());
        for _ in 0..MAX_LINK_HOPS {
            at = self.own_key(&self.plan.rules.destination(path_of(&at), &link)?)?;
            if at == key {
                break;
            }
            match self.read(&Role::Object.of(&at)).await?.and_then(|record| record.link) {
                Some(next) => link = next,
                None => return Ok(()),
            }
        }
        Err(Error::link_loop(key))
    }

    /// Whether a directory has neither objects nor entries. If so, it commits only while that
    /// holds.
    async fn is_empty(&mut self, path: &Bytes) -> Result<bool, Error> {
        for listing in [Role::Object, Role::Entry].map(|r| Listing::of(path.clone(), false, r)) {
            let mut next = Some(listing.range().start.clone());
            while let Some(start) = next {
                let rest = self.mover.move_window(&self.plan.rules, &listing, &start).await?;
                let range = start.rest_of_directory().until(rest.clone());
                let found = self
                    .mover
                    .examiner
                    .examine(&self.plan.rules, listing.role(), &range, ROWS_PER_LOOK)
                    .await?;
                if found.rows.iter().any(|(name, _)| listing.matches(&name.path)) {
                    return Ok(false);
                }
                next = found.next.or(rest);
            }
        }
        self.plan.add_spans(path, false);
        Ok(true)
    }
}

fn exists(path: &[u8]) -> Error {
    Error::Refused(Reason::Exists, format!("`{}` exists already", path.escaped()))
}

fn not_empty(path: &[u8]) -> Error {
    let message = format!("the directory `{}` is not empty", path.escaped());
    Error::Refused(Reason::NotEmpty, message)
}
