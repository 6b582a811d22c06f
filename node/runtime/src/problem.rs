//! The reason why a part cannot do its job, kept for status reports and error messages.

use std::fmt::Display;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// A lasting problem is logged again this often.
const LOG_INTERVAL: Duration = Duration::from_secs(30);

/// The last failure of a part that keeps trying, until it succeeds.
#[derive(Default)]
pub struct Problem(Mutex<Option<(String, Instant)>>);

impl Problem {
    /// Notes a failure, and logs it unless one was logged a short while ago.
    pub fn report(&self, error: &dyn Display) {
        let mut problem = self.0.lock();
        let logged = problem.as_ref().map(|(_, at)| *at).filter(|at| at.elapsed() < LOG_INTERVAL);
        if logged.is_none() {
            tracing::error!(%error, "retrying");
        }
        *problem = Some((error.to_string(), logged.unwrap_or_else(Instant::now)));
    }

    /// Notes a success.
    pub fn clear(&self) {
        if let Some((error, _)) = self.0.lock().take() {
            tracing::info!(error, "recovered");
        }
    }

    /// The failure, if the part has not succeeded since.
    pub fn get(&self) -> Option<String> {
        self.0.lock().as_ref().map(|(text, _)| text.clone())
    }
}
