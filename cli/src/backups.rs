//! `atoll backup`, `atoll restore` and `atoll check`.

use std::io::{self, Write};
use std::time::Duration;

use anyhow::bail;
use atoll_store::backup::{self, Findings, Source, Summary};
use indicatif::{HumanBytes, ProgressBar, ProgressFinish};

use crate::args::{Connection, backups as args};
use crate::output::{counted, timestamp};
use crate::serve::stop_signal;

pub(crate) async fn take(connection: &Connection, args: args::Backup) -> anyhow::Result<()> {
    let ((first, login), [destination]) =
        (connection.connect().await?.endpoint(), args.s3.locate_all([&args.destination])?);
    // A Service gives each connection to any of its nodes.
    let mut channels = vec![first];
    while channels.len() < backup::CONNECTIONS {
        channels.push(connection.connect().await?.endpoint().0);
    }
    let (source, bar) = (Source { channels, login, patience: connection.timeout }, spinner());
    let tell = move |summary: &Summary| bar.set_message(size(summary));
    report("backed up", &backup::take(&source, &destination, stop_signal()?, tell).await?)
}

pub(crate) async fn restore(args: args::Restore) -> anyhow::Result<()> {
    let ([from, to], bar) = (args.s3.locate_all([&args.backup, &args.volume])?, spinner());
    let tell = move |summary: &Summary| bar.set_message(size(summary));
    report("restored", &backup::restore(&from, &to, stop_signal()?, tell).await?)
}

pub(crate) async fn check(args: args::Check) -> anyhow::Result<()> {
    let ([location], bar) = (args.s3.locate_all([&args.volume])?, spinner());
    let tell = move |files| bar.set_message(counted(files, "file"));
    let Findings { files, damage } = backup::check(&location, tell).await?;
    for (path, problem) in &damage {
        writeln!(io::stdout(), "{path}: {problem}")?;
    }
    if !damage.is_empty() {
        bail!("{location} has {} damaged or missing", counted(damage.len() as u64, "file"));
    }
    Ok(writeln!(io::stdout(), "read {}, and found no damage", counted(files, "file"))?)
}

/// It shows on a terminal, until it is dropped.
fn spinner() -> ProgressBar {
    let bar = ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear);
    bar.enable_steady_tick(Duration::from_millis(200));
    bar
}

fn size(summary: &Summary) -> String {
    format!("{}, {}", counted(summary.objects, "object"), HumanBytes(summary.bytes))
}

fn report(verb: &str, summary: &Summary) -> anyhow::Result<()> {
    Ok(writeln!(io::stdout(), "{verb} {}, as of {}", size(summary), timestamp(summary.taken_at))?)
}
