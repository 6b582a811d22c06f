//! Makes links.

use atoll_api::limits::MAX_LINK_HOPS;
use atoll_core::stored::{Link, Record};
use atoll_placement::{Address, Role, parent_of, path_of};
use atoll_runtime::Error;
use bytes::Bytes;

use super::exists;
use crate::objects::directories::plan::Plan;

impl Plan<'_> {
    /// A loop is found when the new rules are checked.
    pub(super) async fn link_directory(
        &mut self,
        path: &Bytes,
        link: &Link,
        replace: bool,
    ) -> Result<(), Error> {
        Address::of(&link.target)?;
        let path = &self.own_path(path, "a link")?;
        let is_taken = match self.read(&Role::Entry.of(path)).await? {
            Some(entry) => entry.link.is_none() || !replace,
            None => self.has_marker(path).await? || !self.is_empty(path).await?,
        };
        if is_taken {
            return Err(exists(path));
        }
        self.rules.check_writable(path)?;
        self.new_rules().links.insert(path.clone(), link.clone());
        self.new_rules().follow(path)?;
        self.imply_directory(parent_of(path)).await?;
        self.create(
            &Role::Entry.of(path),
            Record { link: Some(link.clone()), ..Record::default() },
        );
        Ok(())
    }

    pub(super) async fn link_object(
        &mut self,
        key: &Bytes,
        link: &Link,
        replace: bool,
    ) -> Result<(), Error> {
        Address::of(&link.target)?;
        let key = &self.own_key(key)?;
        let old = self.read(&Role::Object.of(key)).await?;
        if old.is_some_and(|old| old.link.is_none() || !replace) {
            return Err(exists(key));
        }
        self.rules.check_writable(key)?;
        self.check_ends(key, link).await?;
        self.imply_directory(path_of(key)).await?;
        self.create(
            &Role::Object.of(key),
            Record { link: Some(link.clone()), ..Record::default() },
        );
        Ok(())
    }

    /// A key after following the links to directories in it.
    pub(super) fn own_key(&self, key: &Bytes) -> Result<Bytes, Error> {
        Ok(Address::of(&self.rules.follow(key)?)?.key)
    }

    /// Refuses a link at `key` that would never lead to an object. It reads each link on the way, so
    /// that two cannot close a loop at once.
    pub(super) async fn check_ends(&mut self, key: &Bytes, link: &Link) -> Result<(), Error> {
        let (mut at, mut link) = (key.clone(), link.clone());
        for _ in 0..MAX_LINK_HOPS {
            at = self.own_key(&self.rules.destination(path_of(&at), &link)?)?;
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
}
