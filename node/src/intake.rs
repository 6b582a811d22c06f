//! The memory of clients' gRPC calls.

use atoll_runtime::budget::Budget;
use atoll_runtime::pool::Pool;

/// The memory of clients' calls.
pub(crate) struct Intake {
    /// The calls themselves, and what has arrived of messages that wait.
    pub(crate) calls: Pool,
    /// Messages that have been admitted and not answered.
    pub(crate) messages: Pool,
    /// Large replies that their clients have yet to take.
    pub(crate) replies: Pool,
}

impl Intake {
    pub(crate) fn new(budget: &Budget, message_bytes: usize) -> Self {
        Self {
            calls: Pool::new(budget.memory_bytes / 8),
            messages: Pool::new(message_bytes),
            replies: Pool::new(budget.memory_bytes / 16),
        }
    }
}
