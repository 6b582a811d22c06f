//! Where links lead.

use atoll_api::limits::MAX_LINK_HOPS;
use atoll_core::stored::Link;
use atoll_placement::{Address, as_directory, legs_of, parent_of, resolve};
use atoll_runtime::Error;
use atoll_server::access::{Right, Rights};
use bytes::Bytes;

use super::Rules;
use crate::objects::{Follow, LINK_TRIES, Objects, Outcome, Write};

/// Begins the note that tells where a write through a link goes.
const DESTINATION: &[u8] = b">";

pub(in crate::objects) fn destination_in(note: &[u8]) -> Option<&[u8]> {
    note.strip_prefix(DESTINATION)
}

impl Rules {
    /// Whether a key or a path lies at or below a link to a directory.
    pub(crate) fn is_linked(&self, key: &[u8]) -> bool {
        super::rules::at_and_above(&self.links, key).next().is_some()
    }

    /// A key or a path after following the links to directories in it.
    pub(crate) fn follow(&self, asked: &Bytes) -> Result<Bytes, Error> {
        self.follow_counting(asked.clone(), &mut 0).ok_or_else(|| Error::link_loop(asked))
    }

    /// The key or the path that a link names, if it lies in the directory `base`.
    pub(super) fn destination(&self, base: &[u8], link: &Link) -> Result<Bytes, Error> {
        self.destination_counting(base, link, &mut 0).ok_or_else(|| Error::link_loop(&link.target))
    }

    /// Gives up after too many hops.
    fn follow_counting(&self, mut key: Bytes, hops: &mut usize) -> Option<Bytes> {
        loop {
            let Some((path, link)) = super::rules::at_and_above(&self.links, &key).next() else {
                return Some(key);
            };
            *hops += 1;
            if *hops > MAX_LINK_HOPS {
                return None;
            }
            let target = as_directory(&self.destination_counting(parent_of(path), link, hops)?);
            key = [&target, &key[path.len()..]].concat().into();
        }
    }

    fn destination_counting(&self, base: &[u8], link: &Link, hops: &mut usize) -> Option<Bytes> {
        if !link.relative {
            return Some(link.target.clone());
        }
        let (mut at, (legs, last)) = (Bytes::copy_from_slice(base), legs_of(&link.target));
        for leg in legs {
            at = self.follow_counting(resolve(&at, leg).into(), hops)?;
        }
        Some(resolve(&at, last).into())
    }

    /// [`Self::follow`] for a user who needs a right at both ends.
    pub(crate) fn follow_for(
        &self,
        rights: &Rights,
        right: Right,
        asked: &Bytes,
    ) -> Result<Bytes, Error> {
        rights.check(right, asked)?;
        let real = self.follow(asked)?;
        rights.check_via(right, asked, &real).map(|()| real)
    }

    /// The same for a path, which may then be a link itself.
    pub(super) fn follow_parent(&self, path: &Bytes) -> Result<Bytes, Error> {
        let (parent, own) = path.split_at(parent_of(path).len());
        Ok([&self.follow(&path.slice_ref(parent))?, own].concat().into())
    }
}

impl Objects {
    /// The path of a directory after following links, if the user may read it.
    pub(crate) async fn real_path(&self, path: &Bytes) -> Result<Bytes, Error> {
        self.rules(&Address::start_of(path)?).await?.follow_for(self.rights(), Right::Read, path)
    }

    /// Sends a write to where its key leads, and leaves that address in it.
    pub(in crate::objects) async fn write_through_links(
        &self,
        write: &mut Write,
        follow: Follow,
    ) -> Result<Outcome, Error> {
        let asked = write.address.key.clone();
        let mut result = match self.owner.buckets.may_be_linked(&asked) {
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
        let note = self.remember(address, request_id, [DESTINATION, &real.key].concat().into());
        // Any other receipt is that of a try from before there was a link.
        Ok(destination_in(&note.await?).map_or(Ok(address.clone()), Address::of)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn link(target: &'static str) -> Link {
        Link { target: target.into(), relative: true }
    }

    #[test]
    fn links_are_followed_until_none_is_left_or_they_loop() {
        let links = [
            ("now/", "v2"),
            ("v2/old/", "../v1"),
            ("self/", "self/deeper"),
            ("deep/", "v1/sub"),
            ("back/", "deep/../x"),
            ("round/", "round/.."),
        ];
        let links = links.into_iter().map(|(path, target)| (path.into(), link(target))).collect();
        let rules = Rules { links, ..Rules::default() };
        assert_eq!(rules.follow(&"now/old/x".into()).unwrap(), "v1/x");
        assert_eq!(rules.follow_parent(&"now/old/".into()).unwrap(), "v2/old/");
        assert_eq!(rules.follow(&"nowhere/x".into()).unwrap(), "nowhere/x");
        assert_eq!(rules.follow(&"back/y".into()).unwrap(), "v1/x/y");
        assert!(rules.follow(&"round/x".into()).is_err());
        assert!(rules.follow(&"self/x".into()).is_err());
    }
}
