//! What a member of a remote group knows of one connection, which is how old its reads may be.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::time::Instant;

/// A connection's reads have every write from before its floor. That starts at its opening, so a
/// client keeps its promises when it connects anew, also to another member.
#[derive(Clone)]
pub struct Session(Arc<Mutex<Instant>>);

impl Default for Session {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(Instant::now())))
    }
}

impl Session {
    /// Call it when the connection has seen something that the pages may not have yet.
    pub fn raise_floor(&self) {
        *self.0.lock() = Instant::now();
    }

    /// The time from before which its reads must have every write.
    pub fn floor(&self) -> Instant {
        *self.0.lock()
    }
}
