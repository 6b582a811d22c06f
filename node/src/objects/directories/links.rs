//! Where links lead.

use atoll_engine::receipts::{destination_in, note_of_destination};
use atoll_engine::rules::Rules;
use atoll_engine::write::{Outcome, Write};
use atoll_placement::Address;
use atoll_runtime::Error;
use atoll_server::access::{Right, Rights};
use bytes::Bytes;

use crate::objects::reader::Follow;
use crate::objects::{LINK_TRIES, Objects};

/// A key or a path after following links, for a user who needs a right at both ends.
pub(crate) fn follow_for(
    rules: &Rules,
    rights: &Rights,
    right: Right,
    asked: &Bytes,
) -> Result<Bytes, Error> {
    rights.check(right, asked)?;
    let real = rules.follow(asked)?;
    rights.check_via(right, asked, &real).map(|()| real)
}

impl Objects {
    /// The path of a directory after following links, if the user may read it.
    pub(crate) async fn real_path(&self, path: &Bytes) -> Result<Bytes, Error> {
        follow_for(&*self.rules(&Address::start_of(path)?).await?, self.rights(), Right::Read, path)
    }

    /// Sends a write to where its key leads, and leaves that address in it.
    pub(crate) async fn write_through_links(
        &self,
        write: &mut Write,
        follow: Follow,
    ) -> Result<Outcome, Error> {
        let asked = write.address.key.clone();
        let mut result = match self.owner.buckets.committer.may_be_linked(&asked) {
            true => Err(Error::linked(&asked)),
            false => self.write(write.clone()).await,
        };
        for _ in 0..LINK_TRIES {
            if result.as_ref().is_err_and(Error::is_linked) {
                write.address = self.destination_of(write, follow).await?;
                self.rights().check_via(Right::Write, &asked, &write.address.key)?;
                result = self.write(write.clone()).await;
            }
        }
        result
    }

    /// The first try of a write notes where the link led. A retry goes there too, where the receipt
    /// is, even if the link has been switched or removed since.
    async fn destination_of(&self, write: &Write, follow: Follow) -> Result<Address, Error> {
        let Write { address, request_id, .. } = write;
        let real = self.reader.resolve(address, follow, Right::Write).await?;
        let note = self.remember(address, request_id, note_of_destination(&real.key));
        // Any other receipt is that of a try from before there was a link.
        Ok(destination_in(&note.await?).map_or(Ok(address.clone()), Address::of)?)
    }
}
