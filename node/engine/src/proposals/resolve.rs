//! Ends proposals as their drivers have decided.

use super::table::Place;
use crate::turn::{Job, Obstacle, Turn};

/// Logs that proposals are resolved, and stages their rows if they commit. Those that commit
/// together must not share a key.
pub(crate) struct Resolve {
    pub(crate) places: Vec<Place>,
    pub(crate) commits: bool,
}

impl Job for Resolve {
    type Output = ();

    /// The rows have had their room since they were proposed.
    const WAITS_FOR_ROOM: bool = false;

    fn run(&mut self, turn: &mut Turn<'_>) -> Result<(), Obstacle> {
        let proposals = turn.proposals;
        for draft in self.places.iter().map(|place| proposals.draft(*place)) {
            turn.notes.resolved.push(draft.ballot);
            if !self.commits {
                continue;
            }
            turn.notes.entered.extend(draft.claims.iter().map(|own| own.address.fingerprint(0)));
            for (bucket, offsets) in &draft.shares {
                let (version, rows) = turn.draft(turn.pinned(*bucket)?);
                draft
                    .rows
                    .within(offsets.clone())
                    .for_each(|(_, row)| rows.push_proposed(row, version));
            }
        }
        Ok(())
    }
}
