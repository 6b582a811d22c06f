//! The default: S3-FIFO on each node, and Dynamo's lottery for the last copies.

use rand::RngExt;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;

use super::interface::{Candidate, LastCopy, Order, Policy};
use crate::offer::{Lot, Offer};
use crate::standing::Tier;

const DUPLICATE_AGING: u32 = 64;
const MAX_CREDIT: u8 = 3;
/// A page displaces only those that have been idle this many times as long.
const COLDER_BY: u32 = 4;
/// A draw has blanks while less than one part in this many of the pool is cold. Otherwise nodes
/// that are equally busy would trade victims over chance differences, and the more so the more they
/// are.
const COLD_PARTS: usize = 4;

pub(super) struct Lottery;

impl Policy for Lottery {
    fn order(&self) -> Order {
        Order {
            trial_percent: 10,
            duplicate_aging: DUPLICATE_AGING,
            spend: |credit| credit.min(MAX_CREDIT) - 1,
            displaces_duplicates: false,
        }
    }

    fn gathers(&self) -> bool {
        true
    }

    /// Draws by free room, or else by cold bytes.
    fn forward_to<'a>(
        &self,
        copy: &LastCopy,
        candidates: &'a [Candidate],
        rng: &mut SmallRng,
    ) -> Option<&'a Candidate<'a>> {
        let by_room = draw(copy, candidates, |offer| offer.free_bytes, rng);
        if by_room.is_some() || !copy.may_displace() {
            return by_room;
        }
        let sum = |bytes: &dyn Fn(&Offer) -> usize| candidates.iter().map(|c| bytes(c.offer)).sum();
        let cold = |offer: &Offer| cold_bytes(offer, copy);
        let rivals: usize = sum(&|offer| offer.bytes_where(|lot| may_yield(lot, copy)));
        let is_blank = rng.random_range(0..rivals.max(1)) >= sum(&cold) * COLD_PARTS;
        if is_blank { None } else { draw(copy, candidates, cold, rng) }
    }
}

/// Draws among those with as many tickets as the page has bytes, and within the intention set if
/// any of it has.
fn draw<'a>(
    copy: &LastCopy,
    candidates: &'a [Candidate],
    tickets: impl Fn(&Offer) -> usize,
    rng: &mut SmallRng,
) -> Option<&'a Candidate<'a>> {
    let all = candidates.iter().map(|candidate| (candidate, tickets(candidate.offer)));
    let mut entrants = Vec::from_iter(all.filter(|(_, tickets)| *tickets >= copy.bytes));
    if entrants.iter().any(|(candidate, _)| candidate.intends) {
        entrants.retain(|(candidate, _)| candidate.intends);
    }
    Some(entrants.choose_weighted(rng, |(_, tickets)| *tickets).ok()?.0)
}

/// A page on trial displaces none that is proven, so a scan through one node does not empty the
/// others.
fn may_yield(lot: &Lot, copy: &LastCopy) -> bool {
    copy.standing.tier != Tier::Trial || lot.tier != Tier::Proven
}

/// What a node would rather lose than this page.
fn cold_bytes(offer: &Offer, copy: &LastCopy) -> usize {
    let bar = copy.standing.idle * COLDER_BY;
    let aging = |lot: &Lot| if lot.tier == Tier::Duplicate { DUPLICATE_AGING } else { 1 };
    let colder = offer.bytes_where(|lot| may_yield(lot, copy) && lot.idle * aging(lot) >= bar);
    colder + if copy.standing.tier == Tier::Trial { 0 } else { offer.surplus_bytes }
}
