//! How an owner applies the rules to what is asked of it.
//!
//! It has the names *settled* first, since that takes transactions on them. Then it claims them,
//! which keeps their rules from changing, and makes sure that no rename has come in between.

use std::sync::Arc;

use atoll_core::rows::RowValue;
use atoll_core::stored::{Link, Record};
use atoll_placement::{Address, Name, Role};
use atoll_runtime::Error;
use bytes::Bytes;
use futures::future::join_all;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::Instant;

use super::lengths::Check;
use super::{Rules, rules_changed, try_again};
use crate::objects::owner::LOOKUPS;
use crate::objects::transaction::Touched;
use crate::objects::{Action, Buckets, Origin, Owner, Span, Transaction, Write};

/// The rules under which some names were settled.
pub(in crate::objects) struct Settled(Arc<Rules>);

impl Buckets {
    pub(in crate::objects) async fn settle<'a>(
        &self,
        addresses: impl IntoIterator<Item = &'a Address>,
    ) -> Result<Settled, Error> {
        self.settle_under(self.rules(), addresses).await
    }

    async fn settle_under<'a>(
        &self,
        rules: Arc<Rules>,
        addresses: impl IntoIterator<Item = &'a Address>,
    ) -> Result<Settled, Error> {
        let is_moving = |at: &&Address| rules.renames.touch(&at.key) && !rules.is_linked(&at.key);
        let names = addresses.into_iter().filter(is_moving).map(Name::at);
        let names = Vec::from_iter(names.filter(|name| name.role != Role::Marker));
        if !names.is_empty() {
            let errands = self.errands()?;
            let work = Vec::from_iter(names.iter().map(|name| errands.settle(&rules, name)));
            stream::iter(work).buffer_unordered(LOOKUPS).try_collect::<()>().await?;
        }
        Ok(Settled(rules))
    }

    /// The rules now, unless some keys or paths may no longer be settled.
    pub(in crate::objects) fn still_settled<'a>(
        &self,
        Settled(then): &Settled,
        paths: impl IntoIterator<Item = &'a Bytes>,
    ) -> Result<Arc<Rules>, Error> {
        let now = self.rules();
        // A rename may have begun and ended unseen. It has left nothing stale, though.
        let has_changed = now.generation != then.generation
            && paths.into_iter().any(|path| now.renames.touch(path) || then.is_linked(path));
        if has_changed { Err(rules_changed()) } else { Ok(now) }
    }

    /// Settles the key of a read. The error says, in a row of its own, where a link sends it.
    pub(in crate::objects) async fn settle_read(
        &self,
        address: &Address,
    ) -> Result<Result<Settled, Bytes>, Error> {
        let rules = self.decided_rules(|path| address.key.starts_with(path)).await?;
        if rules.is_linked(&address.key) {
            return Ok(Err(redirect(&*self.decided_rules(|_| true).await?, address)?));
        }
        self.settle_under(rules, [address]).await.map(Ok)
    }

    /// The same row, if this node's own copy of the rules can tell. That spares an owner.
    pub(in crate::objects) async fn own_redirect(
        &self,
        address: &Address,
    ) -> Result<Option<Bytes>, Error> {
        let rules = self.own_rules().await?.filter(|rules| rules.is_linked(&address.key));
        rules.map(|rules| redirect(&rules, address)).transpose()
    }
}

/// What is read below a link to a directory: a link with no version.
fn redirect(rules: &Rules, address: &Address) -> Result<Bytes, Error> {
    let link = Link { target: rules.follow(&address.key)?, relative: false };
    Ok(Record { link: Some(link), ..Record::default() }.to_row_value())
}

impl Transaction {
    /// The rules that it brings.
    pub(in crate::objects) fn new_rules(&self) -> Option<&Arc<Rules>> {
        self.writes.iter().find_map(Write::new_rules)
    }

    fn written(&self) -> impl Iterator<Item = &Address> {
        self.writes.iter().filter(|write| write.new_rules().is_none()).map(|write| &write.address)
    }

    fn keys(&self) -> impl Iterator<Item = &Address> {
        self.reads.iter().map(|read| &read.address).chain(self.written())
    }

    /// The generation of the rules that it rests on, if any.
    fn generation(&self) -> Option<u64> {
        match self.origin {
            Origin::Planned { generation } => Some(generation),
            _ => self.new_rules().map(|new| new.generation - 1),
        }
    }

    fn paths(&self) -> impl Iterator<Item = &Bytes> {
        let listed = self.spans.iter().map(|span| span.listing.directory());
        self.keys().map(|address| &address.key).chain(listed)
    }
}

impl Owner {
    /// Also returns the directories whose rules the part changes.
    pub(in crate::objects) async fn settle_part(
        &self,
        part: &Transaction,
    ) -> Result<(Settled, Vec<Bytes>), Error> {
        let mut changed = Vec::new();
        if let Some(generation) = part.generation() {
            let rules = self.buckets.decided_rules(|_| true).await?;
            if rules.generation != generation {
                return Err(rules_changed());
            }
            changed = part.new_rules().map(|new| new.changed_since(&rules)).unwrap_or_default();
            if let Origin::Planned { .. } = part.origin {
                return Ok((Settled(rules), changed));
            }
        }
        let Settled(rules) = self.buckets.settle(part.keys()).await?;
        let is_moving = |span: &&Span| rules.renames.touch(span.listing.directory());
        for Span { listing, range, .. } in Vec::from_iter(part.spans.iter().filter(is_moving)) {
            let mut next = Some(range.start.clone());
            while let Some(start) = next.filter(|start| range.contains(start)) {
                next = self.buckets.errands()?.settle_from(&rules, listing, &start).await?;
            }
        }
        Ok((Settled(rules), changed))
    }

    /// Gets ready for a part that has been claimed. Returns the rules that hold for it.
    pub(in crate::objects) async fn admit_part(
        &self,
        part: &Transaction,
        settled: &Settled,
        touched: &Touched,
    ) -> Result<Arc<Rules>, Error> {
        let rules = match part.origin {
            Origin::Planned { .. } => self.buckets.rules(),
            _ => self.buckets.still_settled(settled, part.paths())?,
        };
        if part.generation().is_some_and(|generation| generation != rules.generation) {
            return Err(rules_changed());
        }
        self.admit_rules(part, &rules, touched).await?;
        if let Origin::Planned { .. } = part.origin {
            for Span { range, .. } in &part.spans {
                touched.buckets().for_each(|bucket| bucket.implied.forget(&range.start));
            }
        } else {
            let mut places = Vec::new();
            for write in part.writes.iter().filter(|write| write.may_create(&rules)) {
                places.push((&**touched.at(&write.address)?, &write.address));
            }
            self.imply_directories(&rules, places).await.map_err(try_again)?;
        }
        Ok(rules)
    }

    /// Checks that each bucket can take the rules that a part brings in place of `old`.
    async fn admit_rules(
        &self,
        part: &Transaction,
        old: &Rules,
        touched: &Touched,
    ) -> Result<(), Error> {
        let deadline = Instant::now() + self.router.timing.renewal();
        let (mut checks, has_index) = (Vec::new(), self.volume.indexes_long_keys);
        for write in &part.writes {
            let Action::SetRules { rules: new, end } = &write.action else { continue };
            let bucket = touched.at(&write.address)?;
            if (&bucket.range.start, &bucket.range.end) != (&write.address, end) {
                return Err(Error::Unavailable("a bucket has been split or merged".into()));
            }
            self.check_listed(bucket, &new.meanings_changed_since(old)).await?;
            let rename = new.renames.0.last().filter(|rename| rename.generation > old.generation);
            let check = |rename| Check { buckets: &self.buckets, bucket, rules: old, rename };
            checks.extend(rename.map(|rename| check(rename).run(has_index, deadline)));
        }
        // A bucket that is out of time must not cut the others short.
        join_all(checks).await.into_iter().collect()
    }
}

impl Rules {
    /// Refuses the part of a client's transaction that these rules forbid.
    pub(in crate::objects) fn check_part(&self, part: &Transaction) -> Result<(), Error> {
        if let Origin::Planned { .. } = part.origin {
            return Ok(());
        }
        if let Some(path) = part.paths().find(|path| self.is_linked(path)) {
            return Err(Error::linked(path));
        }
        part.written().try_for_each(|address| self.check_writable(&address.key))
    }
}
