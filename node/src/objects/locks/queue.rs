//! The rules of a lock's queue: who joins, who leaves, and who holds.

use atoll_core::stored::LockQueue;
use atoll_core::stored::lock_queue::Entry;
use atoll_runtime::Error;
use bytes::Bytes;
use prost::Message;

/// Every step rewrites the whole queue.
const MAX_QUEUE_BYTES: usize = 128 << 10;

#[derive(Clone, Debug)]
pub(crate) enum LockStep {
    /// Joins the queue, or stays in it.
    Acquire(Entry),
    /// Joins it only to hold the lock at once.
    TryAcquire(Entry),
    /// These have a request id.
    Renew(Bytes),
    Release(Bytes),
    Inspect,
}

impl LockStep {
    /// The request whose lease the step starts anew.
    pub(super) fn renews(&self) -> Option<&Bytes> {
        match self {
            Self::Acquire(entry) | Self::TryAcquire(entry) => Some(&entry.request_id),
            Self::Renew(request_id) => Some(request_id),
            Self::Release(_) | Self::Inspect => None,
        }
    }

    /// Drops the entries that have lapsed, and takes the step.
    pub(super) fn apply(
        &self,
        queue: &mut LockQueue,
        has_lapsed: impl Fn(&Entry) -> bool,
    ) -> Result<(), Error> {
        // Its own is still there, so nobody has held the lock in its place.
        let is_own = |entry: &Entry| Some(&entry.request_id) == self.renews();
        queue.entries.retain(|entry| is_own(entry) || !has_lapsed(entry));
        match self {
            Self::Acquire(entry) | Self::TryAcquire(entry) if !queue.entries.iter().any(is_own) => {
                queue.entries.push(Entry { token: None, ..entry.clone() });
                if queue.encoded_len() > MAX_QUEUE_BYTES {
                    return Err(Error::Invalid(format!(
                        "the lock has {} holders and waiters, and its queue is limited to 128 KiB",
                        queue.entries.len() - 1
                    )));
                }
            }
            Self::Release(request_id) => {
                queue.entries.retain(|entry| entry.request_id != request_id)
            }
            _ => {}
        }
        if matches!(self, Self::TryAcquire(_)) {
            let waiters = queue.entries.split_off(holders(queue));
            queue.entries.extend(waiters.into_iter().filter(|entry| !is_own(entry)));
        }
        Ok(())
    }
}

/// How many entries at the front may hold the lock.
fn holders(queue: &LockQueue) -> usize {
    let sharing = queue.entries.iter().take_while(|entry| entry.shared).count();
    sharing.max(queue.entries.len().min(1))
}

/// Gives a token to those whose turn has come.
pub(super) fn grant(queue: &mut LockQueue, token: u64) {
    let holders = holders(queue);
    for entry in queue.entries[..holders].iter_mut().filter(|entry| entry.token.is_none()) {
        (entry.token, entry.held_keys) = (Some(token), Vec::new());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Takes steps such as `+a` (exclusive), `+A` (shared), `?a` (try), `-a` and `!a` (lapse). The
    /// result has each entry, a holder with the number of the step that made it one.
    fn after(steps: &str) -> String {
        let mut queue = LockQueue::default();
        for (number, text) in (1..).zip(steps.split(' ')) {
            let request_id = Bytes::from(text[1..].to_owned());
            let shared = request_id[0].is_ascii_uppercase();
            let entry = Entry { request_id: request_id.clone(), shared, ..Entry::default() };
            let step = match &text[..1] {
                "+" => LockStep::Acquire(entry),
                "?" => LockStep::TryAcquire(entry),
                "-" => LockStep::Release(request_id.clone()),
                _ => LockStep::Inspect,
            };
            step.apply(&mut queue, |entry| text.starts_with('!') && entry.request_id == request_id)
                .unwrap();
            grant(&mut queue, number);
        }
        let show = |entry: &Entry| {
            format!(
                "{}{}",
                entry.request_id.escape_ascii(),
                entry.token.map(|t| t.to_string()).unwrap_or_default()
            )
        };
        Vec::from_iter(queue.entries.iter().map(show)).join(" ")
    }

    #[test]
    fn a_lock_is_granted_in_order_of_arrival() {
        assert_eq!(after("+a +b +c +b -a"), "b5 c");
        assert_eq!(after("+a +B +C +d +E !a"), "B6 C6 d E");
    }

    #[test]
    fn a_reader_does_not_pass_a_waiting_writer() {
        assert_eq!(after("+A +B +c +D"), "A1 B2 c D");
        assert_eq!(after("+A +c +D -c"), "A1 D4");
    }

    #[test]
    fn a_try_joins_only_to_hold() {
        assert_eq!(after("+A ?b ?C"), "A1 C3");
        assert_eq!(after("+A +b ?C ?A"), "A1 b");
    }
}
