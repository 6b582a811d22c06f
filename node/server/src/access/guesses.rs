//! Limits how fast one address can try passwords.
//!
//! It would not help to delay only the refusals, since a guesser need not wait for them. So an
//! address that has guessed too often waits before its next password is looked at, right or wrong.
//!
//! Two kinds of attempt tell a guesser nothing new, and so are free: the password that a connection
//! has proven already, and a wrong one that is sent again, as by a client that missed a rotation.

use std::collections::VecDeque;
use std::hash::{BuildHasher, Hash, RandomState};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use quick_cache::sync::Cache;
use tokio::sync::OwnedMutexGuard;
use tokio::time::{Instant, sleep};

/// Each new wrong password puts its address this far in debt, and time pays that off.
const PRICE: Duration = Duration::from_millis(100);
/// An address waits while its debt is larger.
const CREDIT: Duration = Duration::from_secs(1);
const REMEMBERED_ADDRESSES: usize = 1024;
const REMEMBERED_ATTEMPTS: usize = 16;

/// The addresses that have sent wrong passwords.
pub struct Guesses {
    hasher: RandomState,
    guessers: Cache<IpAddr, Arc<Guesser>>,
}

/// One connection, as far as its logins go.
#[derive(Default)]
pub struct Caller {
    /// Unset if it is not TCP.
    address: Option<IpAddr>,
    /// The last attempt that was right.
    proven: AtomicU64,
    /// A connection has one place in its address's line, however many calls it makes.
    place: tokio::sync::Mutex<()>,
}

/// The hash of a name and a password.
#[derive(Clone, Copy, PartialEq)]
pub struct Attempt(u64);

/// The right to make the next attempt of an address.
pub struct Turn {
    _first_in_line: OwnedMutexGuard<()>,
}

/// An attempt that was not looked at.
#[derive(Debug, thiserror::Error)]
#[error("too many wrong passwords have come from this address; try again")]
pub struct TooManyGuesses;

struct Guesser {
    line: Arc<tokio::sync::Mutex<()>>,
    in_debt_until: Mutex<Instant>,
    wrong: Mutex<VecDeque<Attempt>>,
}

impl Default for Guesses {
    fn default() -> Self {
        Self { hasher: RandomState::new(), guessers: Cache::new(REMEMBERED_ADDRESSES) }
    }
}

impl Caller {
    /// A new connection from an address, if that is known.
    pub fn at(address: Option<IpAddr>) -> Self {
        Self { address, ..Self::default() }
    }
}

impl Guesses {
    /// Names a login, so that repeating it counts as one guess.
    pub fn attempt(&self, login: impl Hash) -> Attempt {
        Attempt(self.hasher.hash_one(login))
    }

    /// Waits in line if the caller's address has to, and the attempt is not known to be free.
    pub async fn turn(&self, caller: &Caller, attempt: Option<Attempt>) -> Option<Turn> {
        let guesser = self.slowing(caller, attempt)?;
        let _place = caller.place.try_lock().ok()?;
        let first_in_line = guesser.line.clone().lock_owned().await;
        sleep(guesser.overdraft()).await;
        Some(Turn { _first_in_line: first_in_line })
    }

    /// Has `check` look at an attempt, unless that needs a turn and has none.
    pub fn judge<T, E>(
        &self,
        caller: &Caller,
        attempt: Attempt,
        turn: Option<Turn>,
        check: impl FnOnce() -> Result<T, E>,
    ) -> Result<Result<T, E>, TooManyGuesses> {
        if turn.is_none() && self.slowing(caller, Some(attempt)).is_some() {
            return Err(TooManyGuesses);
        }
        let verdict = check();
        if verdict.is_ok() {
            caller.proven.store(attempt.0, Relaxed);
        } else if let Some(address) = caller.address {
            let guesser = self.guessers.get(&address).unwrap_or_else(Guesser::new);
            guesser.charge(attempt);
            self.guessers.insert(address, guesser);
        }
        Ok(verdict)
    }

    /// The record of the caller's address, if that makes this attempt wait.
    fn slowing(&self, caller: &Caller, attempt: Option<Attempt>) -> Option<Arc<Guesser>> {
        if attempt == Some(Attempt(caller.proven.load(Relaxed))) {
            return None;
        }
        let guesser = self.guessers.get(&caller.address?)?;
        let is_repeated = attempt.is_some_and(|attempt| guesser.wrong.lock().contains(&attempt));
        let has_line = !guesser.overdraft().is_zero() || guesser.line.try_lock().is_err();
        (has_line && !is_repeated).then_some(guesser)
    }
}

impl Guesser {
    fn new() -> Arc<Self> {
        let in_debt_until = Mutex::new(Instant::now());
        Arc::new(Self { line: Arc::default(), in_debt_until, wrong: Mutex::default() })
    }

    fn overdraft(&self) -> Duration {
        self.in_debt_until.lock().saturating_duration_since(Instant::now() + CREDIT)
    }

    fn charge(&self, attempt: Attempt) {
        let (mut wrong, mut in_debt_until) = (self.wrong.lock(), self.in_debt_until.lock());
        if !wrong.contains(&attempt) {
            wrong.truncate(REMEMBERED_ATTEMPTS - 1);
            wrong.push_front(attempt);
            *in_debt_until = Instant::now().max(*in_debt_until) + PRICE;
        }
    }
}
