//! Runs a batch on the objects that its links lead to.

use std::collections::HashMap;
use std::sync::Arc;

use atoll_engine::batch::{Batch, is_flush};
use atoll_placement::{Address, Escape};
use atoll_resp::Replies;
use atoll_runtime::Error;
use atoll_server::access::Right;
use bytes::Bytes;

use super::right_at;
use crate::objects::reader::Follow;
use crate::objects::{LINK_TRIES, Objects};

impl Objects {
    /// Returns no replies if a watched key has changed.
    pub(super) async fn run_writes(&self, batch: Arc<Batch>) -> Result<Option<Replies>, Error> {
        let linked = batch
            .keys
            .iter()
            .find(|key| self.owner.buckets.committer.may_be_linked(&key.address.key));
        let mut result = match linked {
            Some(key) => Err(Error::linked(&key.address.key)),
            None => self.run_unlinked(&batch).await,
        };
        for _ in 0..LINK_TRIES {
            if result.as_ref().is_err_and(Error::is_linked) {
                let followed = Arc::new(Box::pin(self.follow_keys(&batch)).await?);
                result = Box::pin(self.run_unlinked(&followed)).await;
            }
        }
        result
    }

    /// A delete or a flush of a link to an object leaves the object. Watched keys stay as they are.
    async fn follow_keys(&self, batch: &Batch) -> Result<Batch, Error> {
        let (mut commands, mut known) = (batch.commands.clone(), HashMap::<_, Bytes>::new());
        let mut follows_flush = false;
        for command in &mut commands {
            follows_flush |= is_flush(command);
            for place in command.key_places() {
                let asked = command.args[place].clone();
                let is_flushed = follows_flush && self.rights().allow(Right::Write, &asked);
                let follow =
                    if command.deletes() || is_flushed { Follow::Directories } else { Follow::All };
                let key = match known.get(&(asked.clone(), follow)) {
                    Some(key) => key.clone(),
                    None => {
                        self.reader.resolve(&Address::of(&asked)?, follow, Right::Read).await?.key
                    }
                };
                self.rights().check_via(right_at(command, place), &asked, &key)?;
                if command.takes_from(place) && follow == Follow::All {
                    self.check_is_no_link(&asked, &key).await?;
                }
                // After a delete it leads no further.
                known.insert((asked.clone(), Follow::All), key.clone());
                known.insert((asked, follow), key.clone());
                command.args[place] = key;
            }
        }
        Ok(Batch::new(commands, batch.watched.clone(), batch.terms))
    }

    /// A command that removes its key must not remove an object that it does not name.
    async fn check_is_no_link(&self, asked: &Bytes, target: &Bytes) -> Result<(), Error> {
        let own =
            self.reader.resolve(&Address::of(asked)?, Follow::Directories, Right::Read).await?;
        if own.key == target {
            return Ok(());
        }
        let asked = asked.escaped();
        Err(Error::Invalid(format!("`{asked}` is a link; remove it with DEL, or name its target")))
    }
}
