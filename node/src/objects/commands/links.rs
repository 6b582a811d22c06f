//! Finds the objects that the links among the keys of a batch lead to.

use std::collections::HashMap;

use atoll_engine::batch::{Batch, is_purge};
use atoll_placement::{Address, Escape};
use atoll_runtime::Error;
use atoll_server::access::Right;
use bytes::Bytes;

use super::checks::right_at;
use crate::objects::reader::Follow;
use crate::objects::sampled_cache::HomeReader;

/// A delete or a purge of a link to an object leaves the object. Watched keys stay as they are.
pub(super) async fn follow_keys(reader: &HomeReader, batch: &Batch) -> Result<Batch, Error> {
    let (mut commands, mut known) = (batch.commands.clone(), HashMap::<_, Bytes>::new());
    let mut follows_purge = false;
    for command in &mut commands {
        follows_purge |= is_purge(command);
        for place in command.key_places() {
            let asked = command.args[place].clone();
            let is_purged = follows_purge && reader.rights.allow(Right::Write, &asked);
            let follow =
                if command.deletes() || is_purged { Follow::Directories } else { Follow::All };
            let key = match known.get(&(asked.clone(), follow)) {
                Some(key) => key.clone(),
                None => reader.resolve(&Address::of(&asked)?, follow, Right::Read).await?.key,
            };
            reader.rights.check_via(right_at(command, place), &asked, &key)?;
            if command.takes_from(place) && follow == Follow::All {
                check_is_no_link(reader, &asked, &key).await?;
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
async fn check_is_no_link(reader: &HomeReader, asked: &Bytes, target: &Bytes) -> Result<(), Error> {
    let own = reader.resolve(&Address::of(asked)?, Follow::Directories, Right::Read).await?;
    if own.key == target {
        return Ok(());
    }
    let asked = asked.escaped();
    Err(Error::Invalid(format!("`{asked}` is a link; remove it with DEL, or name its target")))
}
