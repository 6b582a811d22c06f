//! The wall clock. It decides when things expire, and never who may serve.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// The milliseconds since 1970.
pub fn unix_ms() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}

/// The wait before the first of passes that come at an interval. With all of it, a bucket or a lead
/// that changed hands more often would never get one.
pub fn first_wait(interval: Duration) -> Duration {
    interval.mul_f64(rand::random())
}
