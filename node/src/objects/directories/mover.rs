//! Takes stale records to their real names.
//!
//! A name is *up to date* once no stale record lies there and none belongs there. No write makes a
//! stale record, so a name stays up to date until the next rename.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use atoll_core::stored::Record;
use atoll_engine::rules::Rules;
use atoll_engine::transaction::Verdict;
use atoll_placement::{Address, Listing, Name, Role, contents_of};
use atoll_runtime::Error;
use bytes::Bytes;
use futures::future::try_join_all;

use super::examiner::Examiner;
use super::plan::{Plan, Planner, no_directory};
use crate::owner::rules_changed;

/// How many records one transaction sets out to move.
const WINDOW: usize = 128;
/// How often others may get in the way before the caller is to try again later.
const TRIES: usize = 4;
/// Renames can lengthen a key past its limit. This is what storage still holds.
const MAX_NAME_BYTES: usize = 16 << 10;

/// Carries out what renames have yet to do.
pub(crate) struct Mover {
    pub(in crate::objects) examiner: Arc<Examiner>,
    pub(in crate::objects) planner: Planner,
}

impl Mover {
    pub(super) fn plan(&self, rules: Arc<Rules>) -> Plan<'_> {
        Plan::new(&self.planner, rules)
    }

    /// The object or the entry that really has a name. The plan commits only while that stays so.
    pub(super) async fn read(
        &self,
        plan: &mut Plan<'_>,
        name: &Name,
    ) -> Result<Option<Record>, Error> {
        self.move_name(&plan.rules, name).await?;
        let record = self.examiner.peek(&plan.rules, name).await?;
        plan.expect(name, record.as_ref());
        Ok(record)
    }

    /// Has a plan commit only while a directory exists, and has its marker.
    pub(super) async fn require_directory(
        &self,
        plan: &mut Plan<'_>,
        path: &[u8],
    ) -> Result<(), Error> {
        if path.is_empty() || plan.has_marker(path).await? {
            return Ok(());
        }
        self.read(plan, &Role::Entry.of(path)).await?.ok_or_else(|| no_directory(path))?;
        plan.create(&Role::Marker.of(path), Record::default());
        Ok(())
    }

    /// Brings the name of an object or of an entry up to date.
    pub(super) async fn move_name(&self, rules: &Arc<Rules>, name: &Name) -> Result<(), Error> {
        if !rules.renames.touch(&name.path) {
            return Ok(());
        }
        for tries in 0..TRIES {
            let mut stale = Vec::new();
            for path in rules.renames.places_of(&name.path) {
                let place = Name { role: name.role, path };
                let Some(record) = self.examiner.peek(rules, &place).await? else { continue };
                let is_stale = rules.renames.is_stale(&place.path, record.era);
                if place == *name && !is_stale {
                    return Ok(());
                }
                if place == *name || rules.renames.name_of(&place.path, record.era) == name.path {
                    stale.push((place, record));
                }
            }
            if self.relocate(rules, stale, tries > 0).await? {
                return Ok(());
            }
        }
        Err(rules_changed())
    }

    /// Brings a part of one directory up to date, from `start` on. Returns where the rest begins.
    pub(super) async fn move_window(
        &self,
        rules: &Arc<Rules>,
        listing: &Listing,
        start: &Address,
    ) -> Result<Option<Address>, Error> {
        let directory = listing.directory();
        if !rules.renames.touch(directory) {
            return Ok(None);
        }
        let first = start.key.strip_prefix(&directory[..]).unwrap_or_default();
        let mut ends = Vec::new();
        for place in rules.renames.places_of(directory) {
            ends.extend(self.move_out(rules, listing.role(), &place, first).await?);
        }
        let address =
            |end: Bytes| Address { key: [directory.clone(), end].concat().into(), ..*start };
        Ok(ends.into_iter().min().map(address))
    }

    /// Moves the stale records among some in a directory, from the name `first` within it on.
    /// Returns the name to go on from.
    pub(super) async fn move_out(
        &self,
        rules: &Arc<Rules>,
        role: Role,
        directory: &[u8],
        first: &[u8],
    ) -> Result<Option<Bytes>, Error> {
        let hash = contents_of(directory).start.hash;
        let mut next = Some(Address { hash, key: [directory, first].concat().into() });
        // It goes on past the end of a bucket, so that a small directory is listed in one step
        // even if it was split under an earlier name.
        let mut room = WINDOW;
        while let Some(start) = next.as_ref().filter(|_| room > 0) {
            let (rows, rest) = self.move_out_of_bucket(rules, role, start).await?;
            room = room.saturating_sub(rows.max(WINDOW / 8));
            next = rest.filter(|rest| rest.key.starts_with(directory));
        }
        Ok(next.map(|next| next.key.slice(directory.len()..)))
    }

    /// Returns how many records it has looked at, and where to go on.
    async fn move_out_of_bucket(
        &self,
        rules: &Arc<Rules>,
        role: Role,
        start: &Address,
    ) -> Result<(usize, Option<Address>), Error> {
        for tries in 0..TRIES {
            let mut found =
                self.examiner.examine(rules, role, &start.rest_of_directory(), WINDOW).await?;
            let rows = found.rows.len();
            found.rows.retain(|(name, record)| rules.renames.is_stale(&name.path, record.era));
            if self.relocate(rules, found.rows, tries > 0).await? {
                return Ok((rows, found.next));
            }
        }
        Err(rules_changed())
    }

    /// Moves stale records in one transaction, and with them those that lie in their way. Returns
    /// whether it did. Unless it `is_wary`, it looks only where a stale record can lie.
    async fn relocate(
        &self,
        rules: &Arc<Rules>,
        mut stale: Vec<(Name, Record)>,
        is_wary: bool,
    ) -> Result<bool, Error> {
        if stale.is_empty() {
            return Ok(true);
        }
        let (mut plan, renames) = (self.plan(rules.clone()), &rules.renames);
        // What is to lie at each name, and whether what lies there now goes elsewhere.
        let mut placed = HashMap::<Name, (Option<Record>, bool)>::new();
        while !stale.is_empty() {
            for (name, record) in &stale {
                plan.expect(name, Some(record));
                placed.entry(name.clone()).or_default().1 = true;
            }
            let arrivals = Vec::from_iter(stale.drain(..).map(|(name, record)| {
                (Name { path: renames.name_of(&name.path, record.era), ..name }, record, name.path)
            }));
            let looks = arrivals.iter().map(async |(target, ..)| {
                check_length(target)?;
                let may_be_taken = is_wary || renames.is_stale(&target.path, 0);
                match may_be_taken && !placed.contains_key(target) {
                    true => self.examiner.peek(rules, target).await,
                    false => Ok(None),
                }
            });
            let occupants = try_join_all(Vec::from_iter(looks)).await?;
            for ((target, record, source), occupant) in arrivals.into_iter().zip(occupants) {
                match occupant {
                    Some(other) if renames.is_stale(&target.path, other.era) => {
                        stale.push((target.clone(), other));
                    }
                    // Either it has just been moved, which the commit will tell, or a clock that
                    // went back has revived it after it was written over.
                    Some(newer) => {
                        plan.expect(&target, Some(&newer));
                        placed.entry(Name { path: source, ..target }).or_default().1 = false;
                        continue;
                    }
                    None if placed.contains_key(&target) => {}
                    None => plan.expect(&target, None),
                }
                placed.entry(target).or_default().0 = Some(record);
            }
        }

        let filled = placed.iter().filter(|(_, (record, _))| record.is_some());
        for (directory, is_of_entry) in BTreeSet::from_iter(
            filled.map(|(name, _)| (name.directory(), name.role == Role::Entry)),
        ) {
            // Implying a directory moves its entry, and that entry may be one of those that are
            // moving here. The move would then wait for itself, and start itself again without end.
            match is_of_entry {
                true => plan.mark_directory(directory).await?,
                false => plan.imply_directory(directory).await?,
            }
        }
        let in_order = BTreeMap::from_iter(placed.into_iter().map(|one| (one.0.address(), one)));
        for (name, (record, old_has_moved)) in in_order.into_values() {
            plan.place(&name, record, old_has_moved);
        }
        Ok(!matches!(Box::pin(plan.commit()).await?, Verdict::Changed(_)))
    }
}

fn check_length(name: &Name) -> Result<(), Error> {
    if name.path.len() > MAX_NAME_BYTES {
        return Err(Error::Invalid(format!(
            "renames would make a key longer than {MAX_NAME_BYTES} bytes; shorten its directory"
        )));
    }
    Ok(())
}
