//! Gives a directory its marker, and its entry in its parent, no later than its first record.
//!
//! If this node owns the parent too, the write that implies the directory makes both rows in its own
//! turn. Otherwise its caller asks the parent's owner for the entry, and then runs [`SetMarker`].

use atoll_core::rows::{self, Kind};
use atoll_core::sabotage::{self, Safeguard};
use atoll_core::stored::Record;
use atoll_core::{Malformed, RowList};
use atoll_placement::{Address, Name, Role};

use crate::turn::{At, Job, Obstacle, Turn};

/// Sees to the directory of an address that the job has entered, and to those above it.
pub(crate) fn imply_directory(turn: &mut Turn, at: At, address: &Address) -> Result<(), Malformed> {
    let is_done =
        turn.attempt.marked.contains(&address.hash) || sabotage::has_removed(Safeguard::Markers);
    if !is_done && !is_marked(turn, at, address) && !mark_upwards(turn, at, address)? {
        turn.notes.unmarked.push(address.clone());
    }
    Ok(())
}

fn is_marked(turn: &Turn, at: At, address: &Address) -> bool {
    turn.bucket(at).marked.contains(turn.context.rules.generation, address.hash)
        || turn.notes.marked.contains(&(at, address.hash))
}

/// Returns false if that takes another owner, a key that is held, or finishing a rename.
fn mark_upwards(turn: &mut Turn, mut at: At, address: &Address) -> Result<bool, Malformed> {
    let (rules, now_ms, mut address) = (turn.context.rules, turn.context.now_ms, address.clone());
    while !is_marked(turn, at, &address) {
        let marker = Role::Marker.of(Name::at(&address).directory());
        let marker_address = marker.address();
        if marker.path.is_empty() {
            // The top level has neither row.
            break;
        } else if !turn.bucket(at).range.contains(&marker_address) {
            return Ok(false);
        }
        let found = turn.directory(at, &marker_address)?;
        if found.is_some_and(|own| !rules.renames.is_stale(&marker.path, own.era)) {
            turn.notes.marked.insert((at, address.hash));
            break;
        }
        let entry = Name { role: Role::Entry, path: marker.path }.address();
        let is_free = !rules.renames.touch(&entry.key)
            && !rules.is_linked(&entry.key)
            && !turn.holds.block_write(&entry);
        let Some(parent) = turn.enter_beside(&entry).ok().filter(|_| is_free) else {
            return Ok(false);
        };
        if turn.directory(parent, &entry)?.is_none() {
            let (version, rows) = turn.draft(parent);
            let era = rules.inherited(&entry.key).era;
            let record = Record { version, era, modified_at_ms: now_ms, ..Record::default() };
            rows::long_key_row(&entry, Some(&record))
                .into_iter()
                .for_each(|row| rows.push_row(row));
            rows.push_record(Kind::Entry, &entry, Some(&record));
        }
        let (version, rows) = turn.draft(at);
        push_marker(rows, &marker_address, version, rules.generation, now_ms);
        turn.notes.marked.insert((at, address.hash));
        (at, address) = (parent, entry);
    }
    Ok(true)
}

fn push_marker(rows: &mut RowList, address: &Address, version: u64, era: u64, now_ms: u64) {
    let record = Record { version, era, modified_at_ms: now_ms, ..Record::default() };
    rows.push_record(Kind::Marker, address, Some(&record));
}

/// Makes a directory's marker. The caller must hold a key in the directory.
pub struct SetMarker<'a> {
    /// That of the marker.
    pub address: &'a Address,
    /// The generation of the rules under which the caller has its hold.
    pub era: u64,
    /// Whether the parent has the directory's entry. If not, the directory is noted as *unlisted*.
    pub is_listed: bool,
}

impl Job for SetMarker<'_> {
    type Output = ();

    fn run(&mut self, turn: &mut Turn<'_>) -> Result<(), Obstacle> {
        let (at, now_ms) = (turn.enter_beside(self.address)?, turn.context.now_ms);
        let (version, rows) = turn.draft(at);
        push_marker(rows, self.address, version, self.era, now_ms);
        if !self.is_listed {
            rows.push_row(rows::unlisted_row(self.address, true));
        }
        Ok(())
    }
}

/// Notes that the directory with this marker is no longer unlisted. The caller must hold the marker.
pub struct SetListed<'a>(pub &'a Address);

impl Job for SetListed<'_> {
    type Output = ();

    fn run(&mut self, turn: &mut Turn<'_>) -> Result<(), Obstacle> {
        let at = turn.enter_beside(self.0)?;
        turn.draft(at).1.push_row(rows::unlisted_row(self.0, false));
        Ok(())
    }
}
