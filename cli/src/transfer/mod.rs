//! `atoll import` and `atoll export`, and the progress that they share.

mod export;
mod import;
mod links;

use std::ffi::OsStr;
use std::io::{self, Write};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::bail;
use atoll_client::Error;
use indicatif::{HumanBytes, ProgressBar, ProgressStyle};

pub(crate) use self::export::export;
pub(crate) use self::import::import;
use crate::output::{counted, note};

/// How many files move at once. It lets many small ones share an append to the log.
const FILES_IN_FLIGHT: usize = 48;

/// What every key below a directory starts with.
fn key_prefix(directory: &OsStr) -> Vec<u8> {
    let mut prefix = directory.as_encoded_bytes().to_vec();
    if prefix.last().is_some_and(|last| *last != b'/') {
        prefix.push(b'/');
    }
    prefix
}

/// What a tree is made of.
#[derive(Clone, Copy)]
enum Kind {
    File,
    Link,
    EmptyFolder,
}

/// A bar on a terminal, and the tally of files.
struct Progress {
    bar: ProgressBar,
    /// By kind.
    done: [AtomicU64; 3],
    failed: AtomicU64,
}

impl Progress {
    fn new() -> Self {
        let style = ProgressStyle::with_template(
            "{wide_bar} {bytes}/{total_bytes}  {bytes_per_sec}  {eta} left  {msg}",
        );
        let bar = ProgressBar::new(0).with_style(style.expect("the template is valid"));
        bar.enable_steady_tick(Duration::from_millis(200));
        Self { bar, done: Default::default(), failed: AtomicU64::new(0) }
    }

    fn warn(&self, line: String) {
        self.bar.suspend(|| note(line));
    }

    /// Counts one thing. A failure that concerns only it is reported, and the others go on.
    fn count(&self, kind: Kind, name: String, result: anyhow::Result<()>) -> anyhow::Result<()> {
        match result {
            Ok(()) => {
                self.done[kind as usize].fetch_add(1, Ordering::Relaxed);
                self.bar.set_message(counted(self.done[0].load(Ordering::Relaxed), "file"));
            }
            Err(error) if matches!(error.downcast_ref(), Some(Error::Unavailable(_))) => {
                return Err(error.context(name));
            }
            Err(error) => {
                self.failed.fetch_add(1, Ordering::Relaxed);
                self.warn(format!("error: {name}: {error:#}"));
            }
        }
        Ok(())
    }

    /// Prints the summary. `verb` is "Imported" or "Exported".
    fn finish(&self, verb: &str) -> anyhow::Result<()> {
        let (bytes, seconds) = (HumanBytes(self.bar.position()), self.bar.elapsed().as_secs_f64());
        self.bar.finish_and_clear();
        let [files, links, folders] = self.done.each_ref().map(|done| done.load(Ordering::Relaxed));
        let others = [(links, "link"), (folders, "empty folder")]
            .into_iter()
            .filter(|(count, _)| *count > 0);
        let others =
            String::from_iter(others.map(|(count, noun)| format!(", {}", counted(count, noun))));
        let files = counted(files, "file");
        let printed = writeln!(io::stdout(), "{verb} {files} ({bytes}){others} in {seconds:.1} s");
        match self.failed.load(Ordering::Relaxed) {
            0 => Ok(printed?),
            failed => bail!("{} failed", counted(failed, "file")),
        }
    }
}
