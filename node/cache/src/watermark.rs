//! A number that only rises, and the tasks that wait for it to reach theirs.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use parking_lot::Mutex;

#[derive(Default)]
pub(crate) struct Watermark(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    level: u64,
    /// In order of turn, so that a rise wakes only those whose level it has reached.
    waiters: VecDeque<(Turn, Waker)>,
    last_waiter: u64,
}

/// The level that a task waits for, and a number that tells it from others that wait for the same.
type Turn = (u64, u64);

impl Watermark {
    pub(crate) fn level(&self) -> u64 {
        self.0.lock().level
    }

    /// Does nothing if it is at least that high already.
    pub(crate) fn raise_to(&self, level: u64) {
        let mut state = self.0.lock();
        state.level = state.level.max(level);
        while let Some((_, waker)) = state.waiters.pop_front_if(|(turn, _)| turn.0 <= level) {
            // Waking runs the executor's code, which may drop a `Wait` and so take this lock.
            drop(state);
            waker.wake();
            state = self.0.lock();
        }
    }

    pub(crate) fn until(&self, level: u64) -> Wait {
        Wait { state: self.0.clone(), level, number: None }
    }

    /// Resolves at the first rise after this call, even if it is first polled later.
    pub(crate) fn next_rise(&self) -> Wait {
        self.until(self.level() + 1)
    }
}

/// Resolves once something has got far enough. It has no deadline, so its caller sets one.
#[must_use]
pub struct Wait {
    state: Arc<Mutex<State>>,
    level: u64,
    /// Set while it may be among the waiters.
    number: Option<u64>,
}

impl Future for Wait {
    type Output = ();

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        let Self { state, level, number } = self.get_mut();
        let State { level: reached, waiters, last_waiter } = &mut *state.lock();
        if reached >= level {
            *number = None;
            return Poll::Ready(());
        }
        let number = number.get_or_insert_with(|| {
            *last_waiter += 1;
            *last_waiter
        });
        let turn = (*level, *number);
        match waiters.binary_search_by_key(&turn, |waiter| waiter.0) {
            Ok(index) => waiters[index].1.clone_from(context.waker()),
            Err(index) => waiters.insert(index, (turn, context.waker().clone())),
        }
        Poll::Pending
    }
}

impl Drop for Wait {
    fn drop(&mut self) {
        let Some(number) = self.number else { return };
        let waiters = &mut self.state.lock().waiters;
        if let Ok(index) = waiters.binary_search_by_key(&(self.level, number), |waiter| waiter.0) {
            waiters.remove(index);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering};
    use std::task::Wake;

    use super::*;

    #[derive(Default)]
    struct Wakes(AtomicUsize);

    impl Wake for Wakes {
        fn wake(self: Arc<Self>) {
            self.0.fetch_add(1, Ordering::Relaxed);
        }
    }

    #[test]
    fn a_rise_wakes_those_that_it_has_reached_and_that_still_wait() {
        let (mark, wakes) = (Watermark::default(), Arc::<Wakes>::default());
        let waker = Waker::from(wakes.clone());
        let is_ready =
            |wait: &mut Wait| Pin::new(wait).poll(&mut Context::from_waker(&waker)).is_ready();
        let [mut late, mut early, mut given_up] = [3, 2, 1].map(|level| mark.until(level));
        assert_eq!([&mut late, &mut early, &mut given_up].map(is_ready), [false; 3]);
        let mut unpolled = mark.next_rise();
        drop(given_up);

        mark.raise_to(2);
        assert_eq!(wakes.0.load(Ordering::Relaxed), 1);
        assert_eq!([&mut late, &mut early, &mut unpolled].map(is_ready), [false, true, true]);
        drop(late);
        assert!(mark.0.lock().waiters.is_empty());
    }
}
