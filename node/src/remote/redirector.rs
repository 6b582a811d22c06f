//! The redirector of a bucket gets each page into the group once.
//!
//! It gathers the misses in a directory. For each round it looks in its own pages, then asks all
//! members, and only then home. It keeps no list of who holds what, so any member can take over at
//! once, with nothing to rebuild.

use std::collections::BTreeMap;
use std::sync::Arc;

use atoll_api::internal::home_client::HomeClient;
use atoll_cache::{Item, Parcel, Source};
use atoll_placement::Address;
use atoll_runtime::Error;
use atoll_runtime::lease::Timing;
use atoll_server::access::Credentials;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use prometheus::IntCounter;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout};

use super::buddies::Buddies;
use super::link::Link;
use super::member_pages::MemberPages;
use crate::clock::now;
use crate::transport::{Buddy, all_from_wire, misses_to_wire};

/// The most misses in one round.
const ROUND: usize = 64;

type Answer = Result<(Parcel, Source), Error>;

struct Miss {
    item: Item,
    reply: oneshot::Sender<Answer>,
}

/// The misses that wait for the next round, for each directory or chunk that has one under way.
#[derive(Default)]
pub(super) struct Gatherings(Mutex<BTreeMap<Item, Vec<Miss>>>);

/// Answers misses, for this member and for the others.
pub(crate) struct Redirector {
    pub(super) group: String,
    pub(super) timing: Timing,
    pub(super) credentials: Credentials,
    pub(super) link: Arc<Link>,
    pub(super) buddies: Arc<Buddies>,
    pub(super) pages: Arc<MemberPages>,
    pub(super) gatherings: Gatherings,
    /// Counts the pages that it has brought over the link.
    pub(super) home_pages: IntCounter,
}

impl Redirector {
    /// Finds a parcel that knows an item. One from home left there after this call.
    pub(crate) async fn redirect(self: &Arc<Self>, item: &Item) -> Answer {
        if let Some(parcel) = self.pages.lock().lend(item, now()) {
            return Ok((parcel, Source::Peer));
        }
        let gathering = Item { chunk: item.chunk, address: Address::first_with(item.address.hash) };
        let (reply, answer) = oneshot::channel();
        let start = || {
            tokio::spawn(self.clone().gather(gathering.clone()));
            Vec::new()
        };
        self.gatherings
            .0
            .lock()
            .entry(gathering.clone())
            .or_insert_with(start)
            .push(Miss { item: item.clone(), reply });
        answer.await.map_err(|_| Error::stopping())?
    }

    /// Answers at least the first item.
    pub(super) async fn fetch_from_home(&self, items: &[Item]) -> Result<Vec<Parcel>, Error> {
        let fetch = async || {
            let request = self.credentials.request(misses_to_wire(&self.group, items));
            HomeClient::new(self.link.reads.clone()).fetch(request).await
        };
        let reply =
            self.link.call(&fetch).await.map_err(|status| Error::from_peer("home", &status))?;
        self.home_pages.inc_by(reply.parcels.len() as u64);
        Ok(all_from_wire(reply.parcels)?)
    }

    async fn gather(self: Arc<Self>, gathering: Item) {
        let mut misses = Vec::new();
        loop {
            {
                let mut all = self.gatherings.0.lock();
                let waiting = all.entry(gathering.clone()).or_default();
                misses.retain(|miss: &Miss| !miss.reply.is_closed());
                misses.extend(waiting.drain(..waiting.len().min(ROUND - misses.len())));
                if misses.is_empty() {
                    all.remove(&gathering);
                    return;
                }
            }
            misses.sort_by(|a, b| a.item.cmp(&b.item));
            let own = self.pages.lend(&items_of(&misses));
            answer(&mut misses, &own, Source::Peer);
            self.borrow(&mut misses).await;
            if misses.is_empty() {
                continue;
            }
            match self.fetch_from_home(&items_of(&misses)).await {
                Ok(parcels) => {
                    answer(&mut misses, &parcels, Source::Home);
                    // Or the next round might ask before those who missed have kept theirs.
                    for parcel in parcels {
                        self.pages.keep(parcel).await;
                    }
                }
                Err(error) => {
                    misses.drain(..).for_each(|miss| _ = miss.reply.send(Err(error.clone())))
                }
            }
        }
    }

    async fn borrow(&self, misses: &mut Vec<Miss>) {
        let items = items_of(misses);
        let ask = async |buddy: Arc<Buddy>| {
            let lent = timeout(self.timing.heartbeat(), buddy.lend(&items))
                .await
                .ok()
                .and_then(Result::ok);
            lent.unwrap_or_else(|| {
                self.buddies.pass_over(&buddy);
                Vec::new()
            })
        };
        let mut replies = FuturesUnordered::from_iter(self.buddies.well().into_iter().map(ask));
        while !misses.is_empty()
            && let Some(parcels) = replies.next().await
        {
            answer(misses, &parcels, Source::Peer);
        }
    }

    /// Has the redirector of an item's bucket find a parcel, which may be this member.
    pub(super) async fn ask(self: &Arc<Self>, item: &Item) -> Result<(Parcel, Source), Error> {
        let bucket = self.pages.table().bucket_at(&item.address).id;
        // A refusal that took longer than a lease is home's, and another member would get it too.
        let began = Instant::now();
        while began.elapsed() < self.timing.lease
            && let Some(buddy) = self.buddies.redirector(bucket)
        {
            match buddy.redirect(item).await {
                Err(Error::Unavailable(_)) => self.buddies.pass_over(&buddy),
                answer => return answer,
            }
        }
        self.redirect(item).await
    }
}

fn items_of(misses: &[Miss]) -> Vec<Item> {
    let mut items = Vec::from_iter(misses.iter().map(|miss| miss.item.clone()));
    items.dedup();
    items
}

fn answer(misses: &mut Vec<Miss>, parcels: &[Parcel], source: Source) {
    for parcel in parcels {
        for miss in misses.extract_if(.., |miss| parcel.get(&miss.item).is_some()) {
            let _ = miss.reply.send(Ok((parcel.clone(), source)));
        }
    }
}
