//! Runs a write outside any transaction.

use atoll_core::Rejection;
use atoll_core::rows;
use atoll_placement::Role;

use super::decision::decide;
use super::model::{Action, Before, Outcome, Write};
use crate::markers::imply_directory;
use crate::turn::{Job, Obstacle, Turn};

impl Job for &Write {
    type Output = Outcome;

    fn run(&mut self, turn: &mut Turn<'_>) -> Result<Outcome, Obstacle> {
        let (Write { address, request_id, if_version, action }, rules) =
            (&**self, turn.context.rules);
        let is_implied = matches!(action, Action::Imply { .. });
        if is_implied && !turn.attempt.has_hold && turn.holds.has_tree_over(address) {
            return Err(Rejection::MustGiveWay.into());
        }
        let at = turn.enter(address)?;
        if self.goes_by_name() {
            turn.check_renamed(&address.key)?;
        }
        if matches!(action, Action::Imply { generation } if *generation < rules.generation) {
            return Err(Rejection::MustGiveWay.into());
        }
        if self.may_create(rules)
            && (address.key.contains(&b'/') || Role::at(address) == Role::Marker)
        {
            imply_directory(turn, at, address)?;
        }

        let mut before = Before { inherited: rules.inherited(&address.key), ..Before::default() };
        if !request_id.is_empty() {
            before.receipt = match self.blob() {
                // That of an upload lasts longer than the filter remembers.
                Some(_) => turn.decoded(at, rows::receipt_key(address, request_id))?,
                None => turn.receipt(at, address, request_id)?,
            };
        }
        if let Some(blob) = self.blob() {
            before.loose = turn.decoded(at, rows::loose_blob_key(address, blob.id))?;
        }
        // A large value that is overwritten has to be given up, and a link to be followed.
        let is_blind = matches!(action, Action::Put { content, .. } if content.blob.is_none())
            && if_version.is_none()
            && !turn.bucket(at).may_hold_blobs;
        if !is_blind {
            before.record = turn.record(at, address)?;
        }
        turn.check_prepared()?;

        let now_ms = turn.context.now_ms;
        self.check_unlinked(rules, &before, now_ms)?;
        let (version, rows) = turn.draft(at);
        Ok(decide(self, before, version, now_ms, rows)?)
    }
}
