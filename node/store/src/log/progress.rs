//! How far a log has got: which commits are on the volume, and which may be acknowledged.

use parking_lot::Mutex;
use tokio::sync::watch;

use super::Ticket;

/// Proof that all commits up to a ticket are as safe as the volume's `durability` asks. Only the
/// log can make one, and a commit cannot be published without it.
#[derive(Clone, Copy, Debug)]
pub struct Durable(Ticket);

impl Durable {
    /// Whether it holds for the commits of a ticket.
    pub fn covers(self, ticket: Ticket) -> bool {
        ticket <= self.0
    }

    /// The last ticket that it holds for.
    pub fn ticket(self) -> Ticket {
        self.0
    }
}

#[derive(Default)]
pub(super) struct Progress {
    stored: watch::Sender<Ticket>,
    durable: watch::Sender<Ticket>,
    /// What is durable once the pauses have ended, and how many there are.
    due: Mutex<(Ticket, usize)>,
}

/// While it lasts, no further commit becomes durable. Appends go on, and so does the lease.
pub struct Pause<'a>(&'a Progress);

impl Progress {
    pub(super) fn mark_stored(&self, ticket: Ticket) {
        self.stored.send_replace(ticket);
        self.mark_durable(ticket);
    }

    pub(super) fn mark_durable(&self, ticket: Ticket) {
        self.update(|(due, _)| *due = ticket.max(*due));
    }

    pub(super) fn pause(&self) -> Pause<'_> {
        self.update(|(_, pauses)| *pauses += 1);
        Pause(self)
    }

    pub(super) fn stored(&self) -> Ticket {
        *self.stored.borrow()
    }

    pub(super) fn durable(&self) -> Durable {
        Durable(*self.durable.borrow())
    }

    pub(super) async fn until_stored(&self, ticket: Ticket) {
        // The senders are `self`'s, so the channels cannot close.
        let _ = self.stored.subscribe().wait_for(|stored| *stored >= ticket).await;
    }

    pub(super) async fn until_durable(&self, ticket: Ticket) -> Durable {
        let _ = self.durable.subscribe().wait_for(|durable| *durable >= ticket).await;
        self.durable()
    }

    fn update(&self, change: impl FnOnce(&mut (Ticket, usize))) {
        let mut state = self.due.lock();
        change(&mut state);
        if let (due, 0) = *state {
            self.durable.send_if_modified(|durable| std::mem::replace(durable, due) != due);
        }
    }
}

impl Drop for Pause<'_> {
    fn drop(&mut self) {
        self.0.update(|(_, pauses)| *pauses -= 1);
    }
}
