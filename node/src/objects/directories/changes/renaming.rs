//! Renames objects, and begins to rename directories.

use atoll_api::Reason;
use atoll_core::stored::Record;
use atoll_placement::{Escape, Role, parent_of, path_of};
use atoll_runtime::Error;
use bytes::Bytes;

use super::{exists, not_empty};
use crate::objects::directories::markers::unlisted;
use crate::objects::directories::plan::{Plan, no_directory};

impl Plan<'_> {
    /// It moves the directory's entry alone. The new rules say that all else is to follow.
    pub(super) async fn rename_directory(&mut self, from: &Bytes, to: &Bytes) -> Result<(), Error> {
        let (from, to) = (&self.own_path(from, "renamed")?, &self.own_path(to, "replaced")?);
        let Some(entry) = self.read(&Role::Entry.of(from)).await? else {
            return Err(if self.has_marker(from).await? {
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
        self.rules.check_writable_below(from)?;
        self.rules.check_writable(to)?;

        self.imply_directory(parent_of(to)).await?;
        self.new_rules().rename(from, to);
        if entry.link.is_none() {
            self.create(&Role::Marker.of(to), Record::default());
        }
        self.place(&Role::Entry.of(from), None, true);
        self.place(&Role::Entry.of(to), Some(entry), false);
        Ok(())
    }

    pub(super) async fn rename_object(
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
        self.rules.check_writable(from)?;
        self.rules.check_writable(to)?;
        if let Some(link) = &record.link {
            self.check_ends(to, link).await?;
        }
        self.imply_directory(path_of(to)).await?;
        self.place(&Role::Object.of(from), None, true);
        self.place(&Role::Object.of(to), Some(record), false);
        Ok(())
    }
}
