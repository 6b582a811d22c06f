//! A commit that changes no row.

use atoll_core::rows;

use crate::bucket::BucketKey;
use crate::turn::{Job, Obstacle, Turn};

/// Gives a bucket something to flush. Only the task that hands the bucket over may use it, and only
/// before that closes the bucket to writes.
pub struct Touch(pub BucketKey);

impl Job for Touch {
    type Output = ();

    const WAITS_FOR_ROOM: bool = false;

    fn run(&mut self, turn: &mut Turn<'_>) -> Result<(), Obstacle> {
        let at = turn.pinned(self.0)?;
        turn.draft(at).1.push_row(rows::no_change());
        Ok(())
    }
}
