//! The order in which the pages of one tier came, at eight bytes each.
//!
//! A page that is dropped leaves its ticket behind. Such a ticket is void, and goes when it reaches
//! the front or when there are many.

use std::collections::VecDeque;

use crate::messages::Position;

/// Short enough that one is scrubbed, or allocated, with no pause.
const SEGMENT_TICKETS: usize = 512;
const FLAT_BIT: u64 = 1 << 15;
const GRANT_MASK: u64 = FLAT_BIT - 1;
/// The bits of a flat key's hash that its ticket has.
pub(super) const HASH_MASK: u64 = u64::MAX << 16;

/// Names one grant of one page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Ticket(u64);

impl Ticket {
    pub(super) fn of_flat(hash: u64, granted: Position) -> Self {
        Self(hash & HASH_MASK | FLAT_BIT | granted.0 & GRANT_MASK)
    }

    pub(super) fn of_tree(number: u64) -> Self {
        Self((number & !GRANT_MASK) << 1 | number & GRANT_MASK)
    }

    /// Most of the hash of its key, if that is flat.
    pub(super) fn flat_hash(self) -> Option<u64> {
        (self.0 & FLAT_BIT != 0).then_some(self.0 & HASH_MASK)
    }
}

#[derive(Default)]
pub(super) struct Queue {
    /// None is empty.
    segments: VecDeque<VecDeque<Ticket>>,
    tickets: usize,
    /// The segment that was scrubbed last.
    hand: usize,
}

impl Queue {
    pub(super) fn front(&self) -> Option<Ticket> {
        self.segments.front()?.front().copied()
    }

    pub(super) fn pop(&mut self) {
        self.tickets -= self.segments.front_mut().and_then(VecDeque::pop_front).iter().len();
        self.segments.pop_front_if(|segment| segment.is_empty());
    }

    pub(super) fn push(&mut self, ticket: Ticket) {
        match self.segments.back_mut().filter(|last| last.len() < SEGMENT_TICKETS) {
            Some(last) => last.push_back(ticket),
            None => self.segments.push_back([ticket].into()),
        }
        self.tickets += 1;
    }

    /// The tickets from about this share of the way to the back, as far as its segment goes.
    pub(super) fn around(&self, share: f64) -> impl Iterator<Item = Ticket> {
        let place = share * self.segments.len() as f64;
        self.segments.get(place as usize).into_iter().flat_map(move |segment| {
            segment.iter().copied().skip((place.fract() * segment.len() as f64) as usize)
        })
    }

    /// Takes the void tickets out of one segment, if there are many more than `pages`.
    pub(super) fn scrub(&mut self, pages: usize, is_valid: impl Fn(Ticket) -> bool) {
        if self.tickets <= pages + pages / 4 + SEGMENT_TICKETS {
            return;
        }
        // From the back, which is where a key that is written often leaves them.
        self.hand = self.hand.checked_sub(1).unwrap_or(usize::MAX).min(self.segments.len() - 1);
        let mut segment = std::mem::take(&mut self.segments[self.hand]);
        self.tickets -= segment.len();
        segment.retain(|ticket| is_valid(*ticket));
        self.tickets += segment.len();
        let next = self.segments.get(self.hand + 1);
        if next.is_some_and(|next| segment.len() + next.len() <= SEGMENT_TICKETS) {
            segment.extend(self.segments.remove(self.hand + 1).into_iter().flatten());
        }
        segment.shrink_to_fit();
        match segment.is_empty() {
            true => drop(self.segments.remove(self.hand)),
            false => self.segments[self.hand] = segment,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn void_tickets_stay_few_and_the_others_keep_their_order() {
        let (mut queue, is_valid) = (Queue::default(), |number: u64| number.is_multiple_of(100));
        for number in 0..200_000 {
            queue.push(Ticket(number));
            queue.scrub(number as usize / 100 + 1, |ticket| is_valid(ticket.0));
        }
        assert!(queue.tickets < 3100 && queue.segments.len() < 14, "{}", queue.segments.len());
        let all = std::iter::from_fn(|| queue.front().inspect(|_| queue.pop()));
        assert!(all.map(|ticket| ticket.0).filter(|n| is_valid(*n)).eq((0..200_000).step_by(100)));
    }
}
