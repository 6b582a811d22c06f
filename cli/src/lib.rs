//! The `atoll` command: arguments and output.
//!
//! It is a library so that the tests in `e2e` can build the very same program.

mod args;
mod backups;
mod directories;
mod drain;
mod heap;
mod list;
mod lock;
mod objects;
mod output;
mod plan;
mod query;
mod serve;
mod stat;
mod status;
mod transfer;
mod up;
mod watch;

use std::io;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use crate::args::{Cli, Command};

/// Each call to a folder volume takes a thread while it lasts, and each thread takes memory.
const MAX_BLOCKING_THREADS: usize = 32;

/// Runs the command that the process was given.
pub fn main() -> ExitCode {
    let cli = Cli::parse();
    match &cli.command {
        Command::Node(args) => heap::share_if_small(args.member.memory),
        Command::Remote(args) => heap::share_if_small(args.member.memory),
        _ => {}
    }
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .max_blocking_threads(MAX_BLOCKING_THREADS)
        .enable_all()
        .build();
    let result = runtime.map_err(anyhow::Error::from).and_then(|runtime| {
        let result = runtime.block_on(run(cli));
        // A read of standard input may never end.
        runtime.shutdown_background();
        result
    });
    result.unwrap_or_else(|error| {
        // As in `atoll ls DIRECTORY | head`.
        if error
            .downcast_ref::<io::Error>()
            .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
        {
            return ExitCode::SUCCESS;
        }
        output::note(format_args!("error: {error:#}"));
        ExitCode::FAILURE
    })
}

async fn run(Cli { command, connection }: Cli) -> anyhow::Result<ExitCode> {
    match command {
        Command::Up(args) => up::run(args).await?,
        Command::Status(args) => status::run(&connection.connect().await?, args).await?,
        Command::Put(args) => objects::put(&connection.connect().await?, args).await?,
        Command::Get(args) => objects::get(&connection.connect().await?, args).await?,
        Command::Stat(args) => stat::run(&connection.connect().await?, args).await?,
        Command::Rm(args) => objects::remove(&connection.connect().await?, args).await?,
        Command::Ls(args) => list::run(&connection.connect().await?, args).await?,
        Command::Mkdir(args) => directories::make(&connection.connect().await?, args).await?,
        Command::Rmdir(args) => directories::remove(&connection.connect().await?, args).await?,
        Command::Mv(args) => directories::rename(&connection.connect().await?, args).await?,
        Command::Ln(args) => directories::link(&connection.connect().await?, args).await?,
        Command::Attr(args) => directories::set(&connection.connect().await?, args).await?,
        Command::Query(args) => query::run(&connection.connect().await?, args).await?,
        Command::Watch(args) => watch::run(&connection.connect().await?, args).await?,
        Command::Lock(args) => return lock::run(&connection.connect().await?, args).await,
        Command::LockGuard(args) => return lock::guard::run(args).await,
        Command::LockExec(args) => return lock::guard::exec(args),
        Command::Import(args) => transfer::import(&connection.connect().await?, args).await?,
        Command::Export(args) => transfer::export(&connection.connect().await?, args).await?,
        Command::Backup(args) => backups::take(&connection, args).await?,
        Command::Restore(args) => backups::restore(args).await?,
        Command::Check(args) => backups::check(args).await?,
        Command::Plan(args) => plan::run(&connection.connect().await?, args).await?,
        Command::Drain(args) => drain::run(&connection.connect().await?, args).await?,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "atoll", &mut script);
            io::Write::write_all(&mut io::stdout(), &script)?;
        }
        Command::Operator(args) => return Ok(serve::operator(args).await),
        Command::Node(args) => return Ok(serve::node(args).await),
        Command::Remote(args) => return Ok(serve::remote(args).await),
        Command::Coordinator(args) => return Ok(serve::coordinator(args).await),
    }
    Ok(ExitCode::SUCCESS)
}
