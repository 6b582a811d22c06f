//! When one call to the volume is tried again, and when it is given up.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{io, pin};

use backon::{BackoffBuilder, ExponentialBuilder};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use object_store::{Error, Result};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep_until};

use crate::error::io_cause;

/// How many calls are under way at once. Each is a connection to S3, or a thread on a folder.
pub(super) const CALLS: usize = 64;
/// How many tries, of all calls together, run beside an earlier one that hangs. It bounds what
/// they add to the load of a volume that is only slow.
const EXTRA_TRIES: usize = 16;
/// How many tries of one call may hang at once.
const TRIES_AT_ONCE: usize = 4;
/// A call that moves data more slowly than this gets a second try.
const SLOW_BYTES_PER_SECOND: f64 = (2 << 20) as f64;
/// A call is given up after its deadline, plus this many times its patience.
const PATIENCES_UNTIL_LATE: u32 = 8;
const FIRST_BACKOFF: Duration = Duration::from_millis(10);
/// A volume that has never answered is more likely misnamed than busy, so its user hears of it soon.
const PERSISTENCE_AT_FIRST: Duration = Duration::from_secs(2);

/// How long the users of a volume can wait.
#[derive(Clone, Copy, Debug)]
pub struct Policy {
    /// A small call with no answer after this long gets a second try. It also caps the backoff.
    pub patience: Duration,
    /// A call whose tries fail is tried again for this long.
    pub(crate) persistence: Duration,
}

impl Policy {
    /// For nodes and coordinators, whose clients wait about ten seconds.
    pub(crate) const SERVING: Self =
        Self { patience: Duration::from_millis(500), persistence: Duration::from_secs(3) };
    /// For backups, restores and checks, which lose much work if they give up.
    pub(crate) const BATCH: Self = Self { persistence: Duration::from_secs(30), ..Self::SERVING };
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Kind {
    /// Up to the head of the reply.
    Read,
    /// The rest of a read.
    Body,
    Write,
    Delete,
    List,
}

impl Kind {
    pub(super) fn deadline(self) -> Duration {
        match self {
            Self::Read | Self::Body | Self::Write => Duration::from_secs(6),
            Self::Delete => Duration::from_secs(30),
            // A versioned bucket walks over its delete markers for each page.
            Self::List => Duration::from_secs(60),
        }
    }
}

#[derive(Debug)]
pub(super) struct Tries {
    policy: Policy,
    calls: Semaphore,
    extra_tries: Semaphore,
    /// For each kind, a moving average of a try's time as a share of its patience. Where all calls
    /// are slow, second tries would only add load.
    slowness: Mutex<[f64; 5]>,
    has_answered: AtomicBool,
}

impl Tries {
    pub(super) fn new(policy: Policy) -> Self {
        Self {
            policy,
            calls: Semaphore::new(CALLS),
            extra_tries: Semaphore::new(EXTRA_TRIES),
            slowness: Mutex::default(),
            has_answered: AtomicBool::new(false),
        }
    }

    /// Returns the first answer that any try gets. Tries that are dropped may still take effect.
    pub(super) async fn run<T, F: Future<Output = Result<T>>>(
        &self,
        kind: Kind,
        bytes: u64,
        one_try: impl Fn() -> F,
    ) -> Result<T> {
        let _turn = self.calls.acquire().await;
        let usual =
            self.policy.patience + Duration::from_secs_f64(bytes as f64 / SLOW_BYTES_PER_SECOND);
        let patience = usual.mul_f64((3.0 * self.slowness.lock()[kind as usize]).max(1.0));
        let (began, allowed) = (Instant::now(), kind.deadline() + patience * PATIENCES_UNTIL_LATE);
        let persistence = match self.has_answered.load(Relaxed) {
            true => self.policy.persistence,
            false => self.policy.persistence.min(PERSISTENCE_AT_FIRST),
        };
        let mut backoff = ExponentialBuilder::new()
            .with_min_delay(FIRST_BACKOFF)
            .with_max_delay(self.policy.patience)
            .with_jitter()
            .without_max_times()
            .build();
        let send = |permit| {
            let (sent, answer) = (Instant::now(), one_try());
            async move {
                let _permit = permit;
                (answer.await, sent.elapsed())
            }
        };
        let mut tries = FuturesUnordered::from_iter([send(None)]);
        let (mut next_try, mut failing_since) = (began + patience, None);
        let mut deadline = began + allowed;
        let mut timer = pin::pin!(sleep_until(next_try));
        loop {
            tokio::select! {
                biased;
                Some((answer, took)) = tries.next() => match answer {
                    Err(error) if is_transient(&error) => {
                        let is_over = failing_since.get_or_insert_with(Instant::now).elapsed() >= persistence;
                        if is_over && tries.is_empty() {
                            return Err(error);
                        }
                        let pause = backoff.next().filter(|_| !is_over).unwrap_or(allowed);
                        next_try = Instant::now() + pause;
                        if tries.is_empty() {
                            deadline = next_try + allowed;
                        }
                    }
                    answer => {
                        self.note_answer(kind, took.div_duration_f64(usual));
                        return answer;
                    }
                },
                () = &mut timer => {
                    if Instant::now() >= deadline {
                        return Err(no_answer(began.elapsed()));
                    } else if tries.is_empty() {
                        tries.push(send(None));
                    } else if tries.len() < TRIES_AT_ONCE && let Ok(permit) = self.extra_tries.try_acquire() {
                        tries.push(send(Some(permit)));
                    }
                    next_try = Instant::now() + patience * tries.len() as u32;
                }
            }
            timer.as_mut().reset(next_try.min(deadline));
        }
    }

    fn note_answer(&self, kind: Kind, share: f64) {
        self.has_answered.store(true, Relaxed);
        let slowness = &mut self.slowness.lock()[kind as usize];
        // One very late answer, as after a pause of this process, must not put second tries off.
        *slowness += (share.min(1.0 + 2.0 * *slowness) - *slowness) / 8.0;
    }
}

pub(super) fn no_answer(waited: Duration) -> Error {
    let message = format!("no answer in {} s", waited.as_secs());
    Error::Generic { store: "volume", source: message.into() }
}

/// Whether another try may end differently, as after a 503, a 429 or a broken connection.
pub(super) fn is_transient(error: &Error) -> bool {
    use io::ErrorKind::{PermissionDenied, QuotaExceeded, ReadOnlyFilesystem, StorageFull};
    let is_lasting = |cause: &io::Error| {
        matches!(cause.kind(), StorageFull | QuotaExceeded | ReadOnlyFilesystem | PermissionDenied)
    };
    matches!(error, Error::Generic { .. }) && !io_cause(error).is_some_and(is_lasting)
}
