//! The command line. Its comments are the text of `--help`.

pub(crate) mod backups;
mod connection;
pub(crate) mod directories;
pub(crate) mod servers;
mod values;

use std::ffi::OsString;
use std::ops::Bound;
use std::path::PathBuf;
use std::time::Duration;

use atoll_api::Eviction;
use atoll_api::quantity::ByteSize;
use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::{Args, Parser, Subcommand, ValueHint};

pub(crate) use self::connection::Connection;
use self::values::{attribute, duration, range};

const EXAMPLES: &str = "Examples:
  atoll up                          Run a cluster on this machine
  atoll put notes/hello world       Write an object
  atoll get notes/hello             Read it
  atoll import ./photos photos      Store a folder

If the cluster has a password, put it in ATOLL_PASSWORD.";

/// A durable object store whose nodes pool their memory
#[derive(Parser)]
#[command(name = "atoll", version, after_help = EXAMPLES)]
pub(crate) struct Cli {
    #[command(subcommand)]
    pub(crate) command: Command,
    #[command(flatten)]
    pub(crate) connection: Connection,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Run a cluster on this machine, until Ctrl-C
    Up(Up),
    /// Show the coordinators and nodes
    Status(Status),
    /// Write an object
    Put(Put),
    /// Write an object's value to standard output
    Get(Get),
    /// Describe an object, a link or a directory
    Stat(Stat),
    /// Delete an object, or a link
    Rm(Rm),
    /// List the directories and the objects in a directory
    ///
    /// Directories come first, and end with `/`. Backslashes, control characters and bytes that are
    /// not UTF-8 are escaped, as in `\\`, `\n` and `\xFF`.
    Ls(Ls),
    /// Make a directory that lasts until it is removed. A key needs none
    Mkdir(directories::Mkdir),
    /// Remove an empty directory
    Rmdir(directories::Rmdir),
    /// Rename an object, a link or a directory
    ///
    /// A directory is renamed at once, and its objects follow in the background. FROM is an object
    /// if there is one, unless it ends with `/`.
    Mv(directories::Mv),
    /// Make a link to an object or to a directory
    ///
    /// It leads to a directory if TARGET or NAME ends with `/`, if TARGET is one and no object, or
    /// if NAME is a link to one already.
    Ln(directories::Ln),
    /// Make a directory read-only, or give it a default expiry, with all below it
    Attr(directories::Attr),
    /// Find objects by the attributes that searchKeys declares
    ///
    /// Each line is a key, and then NAME=VALUE after a tab for each attribute that is asked for.
    Query(directories::Query),
    /// Print the changes in a directory as they commit
    ///
    /// Each line is `put VERSION KEY`, `delete VERSION KEY`, or `missed` where some may be lacking.
    Watch(Watch),
    /// Run a command while holding the lock on a key
    ///
    /// The command finds the fencing token in ATOLL_LOCK_TOKEN, and its exit status is passed on.
    /// Signals are passed on, and the lock is held until the command has ended. The command and all
    /// that it has started get SIGTERM, and then SIGKILL, before the lock ends for any reason.
    Lock(Lock),
    /// The child of `atoll lock` that ends the command in time
    #[command(hide = true)]
    LockGuard(LockGuard),
    /// The child of that, which becomes the command
    #[command(hide = true)]
    LockExec(LockExec),
    /// Store every file below a folder
    ///
    /// FOLDER/a/b.txt becomes the key DIRECTORY/a/b.txt, and replaces a file or a link of that
    /// name. Empty folders and links are kept. What cannot be stored, such as a special file or a
    /// link that leads out of FOLDER, is named and left out, and the command then exits with 1.
    Import(Import),
    /// Write every object below a directory to a folder
    ///
    /// Nothing is written outside FOLDER. What a folder cannot hold, such as attributes, a key with
    /// `..` in it, or a link that leads out of DIRECTORY, is named and left out, and the command
    /// then exits with 1.
    Export(Export),
    /// Copy the whole store, as of one instant, while it serves
    ///
    /// It reads through the endpoint, and writes from this machine. For S3 it takes its keys from
    /// AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.
    Backup(backups::Backup),
    /// Make a new volume from a backup. It needs no cluster
    Restore(backups::Restore),
    /// Read all files of a volume or a backup, and name those that are damaged or missing
    ///
    /// It changes nothing, and a cluster may be running. If it finds damage, it exits with 1.
    Check(backups::Check),
    /// Show the load of each node, what would move next, and why
    Plan(Plan),
    /// Move all buckets off a node, and wait until they have gone
    ///
    /// The node goes on caching and answering. It takes no bucket until it restarts, or until
    /// --undo.
    Drain(Drain),
    /// Print a completion script, as in `source <(atoll completions bash)`
    Completions {
        /// The shell to complete in
        shell: clap_complete::Shell,
    },
    /// Run the Kubernetes operator
    Operator(servers::Operator),
    /// Run one node, as `atoll up` and the operator do
    Node(servers::Node),
    /// Run one member of a remote group, as `atoll up` and the operator do
    Remote(servers::Remote),
    /// Run one coordinator, as `atoll up` and the operator do
    Coordinator(servers::Coordinator),
}

#[derive(Args)]
pub(crate) struct Up {
    /// YAML with the resources to run [default: three nodes and two coordinators]
    #[arg(short, long)]
    pub(crate) file: Option<PathBuf>,
    /// Keep the volume in DIR/volume, and the logs in DIR/logs
    #[arg(long, default_value = ".atoll", value_hint = ValueHint::DirPath)]
    pub(crate) dir: PathBuf,
    /// Serve gRPC on this port of 127.0.0.1, and use the 99 after it too
    #[arg(long, default_value_t = 7400)]
    pub(crate) port: u16,
    /// Run this many nodes in the first buddy group
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pub(crate) nodes: Option<u32>,
    /// All the memory of each node, such as 512Mi
    #[arg(long, value_name = "SIZE")]
    pub(crate) memory: Option<ByteSize>,
    /// The part of that memory that holds cached pages [default: half, if that leaves 40Mi]
    #[arg(long, value_name = "SIZE")]
    pub(crate) cache_size: Option<ByteSize>,
    /// The eviction policy: Lottery, NChance, NChanceDist, SeDa, Random or None [default: Lottery]
    #[arg(long, value_name = "POLICY")]
    pub(crate) eviction: Option<Eviction>,
}

#[derive(Args)]
pub(crate) struct Status {
    /// Print JSON. With --watch, one line for each change
    #[arg(long)]
    pub(crate) json: bool,
    /// Keep showing the status as it changes
    #[arg(long)]
    pub(crate) watch: bool,
    /// Show the possible losses of `durability: Memory` for the last time
    #[arg(long, conflicts_with = "watch")]
    pub(crate) dismiss_losses: bool,
}

#[derive(Args)]
pub(crate) struct Put {
    /// Up to 1 KiB. The part through its last `/` is its directory
    pub(crate) key: OsString,
    /// The value. Without it or --file, standard input is read
    #[arg(allow_negative_numbers = true)]
    pub(crate) value: Option<OsString>,
    /// Take the value, of up to 1 GiB, from a file, or from standard input with `-`
    #[arg(long, conflicts_with = "value")]
    pub(crate) file: Option<PathBuf>,
    /// Store an attribute beside the value. May be repeated
    #[arg(long = "attribute", value_name = "NAME=VALUE")]
    #[arg(value_parser = OsStringValueParser::new().try_map(attribute))]
    pub(crate) attributes: Vec<(Vec<u8>, Vec<u8>)>,
    /// Let the object expire after this long, such as 90s or 7d
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    pub(crate) ttl: Option<Duration>,
    /// Write only if the object has this version
    #[arg(long, value_name = "VERSION")]
    pub(crate) if_version: Option<u64>,
    /// Write only if there is no such object
    #[arg(long, conflicts_with = "if_version")]
    pub(crate) if_absent: bool,
}

#[derive(Args)]
pub(crate) struct Get {
    /// The object's key
    pub(crate) key: OsString,
    /// Only the bytes A through B, counted from 0. `A-` reads to the end
    #[arg(long, value_name = "A-B", value_parser = range)]
    pub(crate) range: Option<(Bound<u64>, Bound<u64>)>,
}

#[derive(Args)]
pub(crate) struct Stat {
    /// An object's key, or a directory. With a `/` at its end it is a directory first
    pub(crate) key: OsString,
    /// Print JSON
    #[arg(long)]
    pub(crate) json: bool,
}

#[derive(Args)]
pub(crate) struct Rm {
    /// The object's key
    pub(crate) key: OsString,
    /// Delete only if the object has this version
    #[arg(long, value_name = "VERSION")]
    pub(crate) if_version: Option<u64>,
    /// Succeed also if there is no such object
    #[arg(short, long)]
    pub(crate) force: bool,
}

#[derive(Args)]
pub(crate) struct Ls {
    /// A path such as `photos/2024`, or a `{tag}` [default: the top level]
    pub(crate) directory: Option<OsString>,
    /// Also list the directories below it
    #[arg(short, long)]
    pub(crate) recursive: bool,
    /// Show each object's size, version and time of writing, and where links lead
    #[arg(short, long)]
    pub(crate) long: bool,
    /// List only objects, and links to them
    #[arg(long, conflicts_with = "directories")]
    pub(crate) objects: bool,
    /// List only directories, and links to them
    #[arg(long)]
    pub(crate) directories: bool,
    /// Print one JSON object a line
    #[arg(long, conflicts_with = "long")]
    pub(crate) json: bool,
    /// Print each name unescaped, and end it with a zero byte, as `xargs -0` takes it
    #[arg(short = '0', long, conflicts_with_all = ["long", "json"])]
    pub(crate) null: bool,
}

#[derive(Args)]
pub(crate) struct Watch {
    /// A path such as `photos/2024`, or a `{tag}`
    pub(crate) directory: OsString,
    /// Also watch the directories below it
    #[arg(short, long)]
    pub(crate) recursive: bool,
    /// Print one JSON object a line
    #[arg(long)]
    pub(crate) json: bool,
}

#[derive(Args)]
pub(crate) struct Lock {
    /// Any key. It needs no object
    pub(crate) key: OsString,
    /// Share the lock with others who ask for that
    #[arg(long)]
    pub(crate) shared: bool,
    /// How long the lock outlasts this process if it dies, from 1s to 1h
    #[arg(long, value_name = "DURATION", default_value = "15s", value_parser = duration)]
    pub(crate) lease: Duration,
    /// Fail if the lock is not free within this time [default: wait for ever]
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    pub(crate) wait: Option<Duration>,
    /// Fail if the lock is not free now
    #[arg(long, conflicts_with = "wait")]
    pub(crate) no_wait: bool,
    /// The command and its arguments
    #[arg(last = true, required = true, value_hint = ValueHint::CommandWithArguments)]
    pub(crate) command: Vec<OsString>,
}

#[derive(Args)]
pub(crate) struct LockGuard {
    /// The descriptor on which the lock's deadlines arrive
    #[arg(long)]
    pub(crate) pipe: i32,
    /// The time between SIGTERM and SIGKILL
    #[arg(long)]
    pub(crate) grace_ms: u32,
    /// The process group to run the command in [default: its own]
    #[arg(long)]
    pub(crate) group: Option<i32>,
    #[arg(last = true, required = true)]
    pub(crate) command: Vec<OsString>,
}

#[derive(Args)]
pub(crate) struct LockExec {
    /// The process id of the parent
    #[arg(long)]
    pub(crate) guard: i32,
    #[arg(last = true, required = true)]
    pub(crate) command: Vec<OsString>,
}

#[derive(Args)]
pub(crate) struct Import {
    /// The folder to read
    #[arg(value_hint = ValueHint::DirPath)]
    pub(crate) folder: PathBuf,
    /// The directory to store it under
    pub(crate) directory: OsString,
    /// Remove all below DIRECTORY that the folder lacks
    #[arg(long)]
    pub(crate) delete: bool,
    /// Also replace or remove hashes, and objects that have attributes or an expiry
    #[arg(short, long)]
    pub(crate) force: bool,
}

#[derive(Args)]
pub(crate) struct Export {
    /// The directory to read, with those below it
    pub(crate) directory: OsString,
    /// The folder to write. It is made if it is missing
    #[arg(value_hint = ValueHint::DirPath)]
    pub(crate) folder: PathBuf,
    /// Replace files, links and empty folders that are in the way
    #[arg(short, long)]
    pub(crate) force: bool,
    /// Write only the values, and do without attributes and expiries. A hash becomes an empty file
    #[arg(long)]
    pub(crate) values_only: bool,
}

#[derive(Args)]
pub(crate) struct Plan {
    /// Print JSON
    #[arg(long)]
    pub(crate) json: bool,
}

#[derive(Args)]
pub(crate) struct Drain {
    /// Its name in `atoll status`
    pub(crate) node: String,
    /// Let it take its share of the buckets again
    #[arg(long)]
    pub(crate) undo: bool,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_command_line_is_consistent() {
        <Cli as clap::CommandFactory>::command().debug_assert();
    }

    #[test]
    fn a_range_includes_its_last_byte() {
        assert_eq!(range("2-5"), Ok((Bound::Included(2), Bound::Included(5))));
        assert_eq!(range("2-"), Ok((Bound::Included(2), Bound::Unbounded)));
        for bad in ["5-2", "5", "-5", "a-b", ""] {
            assert!(range(bad).is_err(), "{bad}");
        }
    }
}
