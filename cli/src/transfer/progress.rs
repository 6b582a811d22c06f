//! A bar on a terminal, and the tally of what was copied and what was left out.

use std::cell::Cell;
use std::io::{self, Write};
use std::time::Duration;

use anyhow::bail;
use atoll_client::Error;
use atoll_placement::Escape;
use indicatif::{HumanBytes, ProgressBar, ProgressStyle};

use crate::output::{counted, note};

/// What a tree is made of.
#[derive(Clone, Copy)]
pub(super) enum Kind {
    File,
    Link,
    EmptyFolder,
}

pub(super) struct Progress {
    pub(super) bar: ProgressBar,
    /// What goes before a name in a message.
    prefix: Vec<u8>,
    /// By kind.
    done: [Cell<u64>; 3],
    left_out: Cell<u64>,
}

impl Progress {
    pub(super) fn new(prefix: Vec<u8>) -> Self {
        let style = ProgressStyle::with_template(
            "{wide_bar} {bytes}/{total_bytes}  {bytes_per_sec}  {eta} left  {msg}",
        );
        let bar = ProgressBar::new(0).with_style(style.expect("the template is valid"));
        bar.enable_steady_tick(Duration::from_millis(200));
        Self { bar, prefix, done: Default::default(), left_out: Cell::new(0) }
    }

    pub(super) fn tell(&self, line: String) {
        self.bar.suspend(|| note(line));
    }

    /// Counts one thing as copied, or as left out.
    pub(super) fn count(
        &self,
        kind: Kind,
        name: &[u8],
        result: anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        if let Err(why) = result {
            return self.leave_out(name, why);
        }
        self.done[kind as usize].update(|count| count + 1);
        self.bar.set_message(counted(self.done[Kind::File as usize].get(), "file"));
        Ok(())
    }

    /// Reports a failure that concerns one name, so that the others go on. If the cluster does not
    /// answer or is full, it returns the failure instead.
    pub(super) fn leave_out(&self, name: &[u8], why: anyhow::Error) -> anyhow::Result<()> {
        let shown = format!("{}{}", self.prefix.escaped(), name.escaped());
        if matches!(why.downcast_ref(), Some(Error::Unavailable(_) | Error::Full(_))) {
            return Err(why.context(shown));
        }
        self.left_out.update(|count| count + 1);
        self.tell(format!("left out: {shown}: {why:#}"));
        Ok(())
    }

    /// Prints the summary. `verb` is "Imported" or "Exported".
    pub(super) fn finish(&self, verb: &str) -> anyhow::Result<()> {
        let (bytes, seconds) = (HumanBytes(self.bar.position()), self.bar.elapsed().as_secs_f64());
        self.bar.finish_and_clear();
        let [files, links, folders] = self.done.each_ref().map(Cell::get);
        let others = [(links, "link"), (folders, "empty folder")]
            .into_iter()
            .filter(|(count, _)| *count > 0);
        let others =
            String::from_iter(others.map(|(count, noun)| format!(", {}", counted(count, noun))));
        let files = counted(files, "file");
        let printed = writeln!(io::stdout(), "{verb} {files} ({bytes}){others} in {seconds:.1} s");
        match self.left_out.get() {
            0 => Ok(printed?),
            count => bail!("{} left out", counted(count, "item")),
        }
    }
}
