//! Bounds the bandwidth that a manager spends on forwarding.

use std::time::Instant;

/// A tenth of a 10 Gbit/s link. A page crosses it twice: to the manager, and on to its new holder.
const BYTES_PER_SECOND: f64 = (128 << 20) as f64;
const BURST_BYTES: f64 = (16 << 20) as f64;

/// A token bucket.
pub struct Throttle {
    bytes: f64,
    filled_at: Instant,
}

impl Throttle {
    /// A throttle that allows one whole burst at once.
    pub fn new(now: Instant) -> Self {
        Self { bytes: BURST_BYTES, filled_at: now }
    }

    /// Takes `bytes` if they may go now. Nothing waits for them.
    pub fn admits(&mut self, bytes: usize, now: Instant) -> bool {
        let earned = (now - self.filled_at).as_secs_f64() * BYTES_PER_SECOND;
        (self.bytes, self.filled_at) = ((self.bytes + earned).min(BURST_BYTES), now);
        let has_enough = self.bytes >= bytes as f64;
        self.bytes -= if has_enough { bytes as f64 } else { 0.0 };
        has_enough
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_second_lets_its_share_through_and_one_burst() {
        let start = Instant::now();
        let mut throttle = Throttle::new(start);
        let times = (0..=1000).map(|ms| start + Duration::from_millis(5000 + ms));
        let mebibytes = times.filter(|now| throttle.admits(1 << 20, *now)).count();
        assert!((143..=144).contains(&mebibytes), "{mebibytes}");
    }
}
