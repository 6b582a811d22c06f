//! The memory that connections share, and who has to give it up.
//!
//! A connection that needs more waits for it, and is never refused because of what others hold.
//! That wait ends, since a connection that holds memory either gets on with its request, or falls
//! behind its [`Pace`] and is ended.

use std::time::Duration;

use atoll_runtime::pool::{Lane, Pool, Reservation};

/// What a connection holds without asking, and the step in which it asks for more.
pub(super) const OWN_BYTES: usize = 192 << 10;
/// While others wait for its memory, a client must send or read this much a second.
const MIN_BYTES_PER_SECOND: u64 = 256 << 10;
/// How far a client may fall behind that pace.
const MAX_LAG: Duration = Duration::from_secs(2);
/// Also while nobody waits, it may move nothing for this long.
const MAX_SILENCE: Duration = Duration::from_secs(30);
const SHARED: Lane = Lane(0);
const SPARE: Lane = Lane(1);

/// Has room for two of the largest requests.
///
/// Connections that each hold a part of it and need more could wait for each other for ever. So
/// only one half is shared out. The other goes whole to one of those who wait, and is all that a
/// connection can need.
pub(super) struct Memory {
    pool: Pool,
    /// The most that one connection may hold.
    pub(super) limit_bytes: usize,
}

/// What one connection holds of it.
#[derive(Default)]
pub(super) struct Room {
    reservation: Option<Reservation>,
    pub(super) bytes: usize,
}

/// More for a room.
pub(super) enum Grant {
    Part(Reservation, usize),
    Whole(Reservation, usize),
}

/// A large reply, which keeps a part of another pool until its client has read it.
pub(super) struct Loan {
    pub(super) pool: Pool,
    /// Unset if the reply itself holds the reservation.
    pub(super) _reservation: Option<Reservation>,
}

/// How long a client has kept the node waiting while it held memory.
#[derive(Default)]
pub(super) struct Pace {
    lag: Duration,
    silence: Duration,
}

impl Memory {
    pub(super) fn new(limit_bytes: usize) -> Self {
        Self { pool: Pool::new(2 * limit_bytes), limit_bytes }
    }

    pub(super) async fn grant(&self, bytes: usize) -> Grant {
        tokio::select! {
            biased;
            part = self.pool.reserve(SHARED, bytes) => Grant::Part(part, bytes),
            whole = self.pool.reserve(SPARE, self.limit_bytes) => Grant::Whole(whole, self.limit_bytes),
        }
    }

    pub(super) fn is_wanted(&self) -> bool {
        self.pool.is_wanted()
    }
}

impl Room {
    pub(super) fn add(&mut self, grant: Grant) {
        match (grant, &mut self.reservation) {
            (Grant::Part(more, bytes), Some(own)) => {
                own.merge(more);
                self.bytes += bytes;
            }
            (Grant::Part(all, bytes) | Grant::Whole(all, bytes), _) => {
                *self = Self { reservation: Some(all), bytes };
            }
        }
    }
}

impl Pace {
    pub(super) fn note_waited(&mut self, time: Duration) {
        self.lag += time;
        self.silence += time;
    }

    /// A client cannot save up for a later stall by being fast.
    #[inline]
    pub(super) fn note_moved(&mut self, bytes: usize) {
        if bytes > 0 {
            let earned = Duration::from_micros(bytes as u64 * 1_000_000 / MIN_BYTES_PER_SECOND);
            *self = Self { lag: self.lag.saturating_sub(earned), silence: Duration::ZERO };
        }
    }

    pub(super) fn has_stalled(&self, is_in_the_way: bool) -> bool {
        self.silence > MAX_SILENCE || (is_in_the_way && self.lag > MAX_LAG)
    }
}
