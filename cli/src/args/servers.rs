//! The flags of the commands that run one long-lived process.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use atoll_api::quantity::{ByteSize, LeaseDuration};
use atoll_api::{Durability, Eviction};
use clap::Args;

use super::backups::S3;
use super::values::duration;

#[derive(Args)]
pub(crate) struct Node {
    #[command(flatten)]
    pub(crate) process: Process,
    #[command(flatten)]
    pub(crate) volume: Volume,
    #[command(flatten)]
    pub(crate) member: Member,
    /// The eviction policy: Lottery, NChance, NChanceDist, SeDa, Random or None
    #[arg(long, value_name = "POLICY", default_value_t)]
    pub(crate) eviction: Eviction,
    /// Own buckets only while the other nodes have no room
    #[arg(long)]
    pub(crate) general_access: bool,
    /// Wait for a plan, instead of taking a first share of the buckets
    #[arg(long)]
    pub(crate) start_idle: bool,
    /// Where a write must be before it is acknowledged: Volume, or the Memory of two other nodes
    #[arg(long, value_name = "KIND", default_value = "Volume")]
    pub(crate) durability: Durability,
    /// Let FLUSHDB and FLUSHALL run although gRPC or the CLI has written to the volume
    #[arg(long, env = "ATOLL_ALLOW_FLUSH")]
    pub(crate) allow_flush: bool,
    /// The machine that it runs on. With Memory, nodes prefer those on other machines
    #[arg(long, value_name = "NAME")]
    pub(crate) machine: Option<String>,
    /// Refuse new data once the volume's files take this much
    #[arg(long, value_name = "SIZE", env = "ATOLL_SIZE_LIMIT")]
    pub(crate) size_limit: Option<ByteSize>,
}

#[derive(Args)]
pub(crate) struct Remote {
    #[command(flatten)]
    pub(crate) process: Process,
    /// Any home node, or an address that forwards to one
    #[arg(long, value_name = "HOST:PORT")]
    pub(crate) home: String,
    #[command(flatten)]
    pub(crate) member: Member,
    /// Have writers wait for this node, so that its reads are never stale
    #[arg(long)]
    pub(crate) linearizable: bool,
}

#[derive(Args)]
pub(crate) struct Coordinator {
    #[command(flatten)]
    pub(crate) process: Process,
    #[command(flatten)]
    pub(crate) volume: Volume,
}

#[derive(Args)]
pub(crate) struct Member {
    /// The buddy group
    #[arg(long, default_value = "default")]
    pub(crate) group: String,
    /// The address to serve the Redis protocol on. Any but a loopback one needs the passwords
    #[arg(long, value_name = "[IP]:PORT", value_parser = listen)]
    pub(crate) resp: Option<Listen>,
    /// All the memory of the node
    #[arg(long, value_name = "SIZE", default_value = "256Mi")]
    pub(crate) memory: ByteSize,
    /// The part of that memory that holds cached pages [default: half, if that leaves 40Mi]
    #[arg(long, value_name = "SIZE")]
    pub(crate) cache_size: Option<ByteSize>,
    /// When told to stop, serve for this long once it owns nothing
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    pub(crate) linger: Option<Duration>,
}

#[derive(Args)]
#[group(skip)]
pub(crate) struct Volume {
    /// A folder that all processes share, or s3://BUCKET/PREFIX
    #[arg(long)]
    pub(crate) volume: PathBuf,
    /// Refuse a volume that does not have this id, such as an empty one
    #[arg(long, value_name = "ID", env = "ATOLL_VOLUME_ID")]
    pub(crate) volume_id: Option<String>,
    #[command(flatten)]
    pub(crate) s3: S3,
}

#[derive(Args)]
pub(crate) struct Process {
    /// A name that is unique in the cluster, and the same after a restart
    #[arg(long)]
    pub(crate) name: String,
    /// The address to serve gRPC on. Any but a loopback one needs the passwords
    #[arg(long, value_name = "[IP]:PORT", value_parser = listen)]
    pub(crate) listen: Listen,
    /// The address to serve /metrics, /livez and /readyz on
    #[arg(long, value_name = "[IP]:PORT", value_parser = listen)]
    pub(crate) metrics: Listen,
    /// The address at which others reach this process [default: that of --listen]
    #[arg(long, value_name = "IP")]
    pub(crate) advertise: Option<IpAddr>,
    #[command(flatten)]
    pub(crate) access: Access,
    /// How long a node may serve without renewing. Give all processes the same
    #[arg(long, value_name = "DURATION", default_value_t)]
    pub(crate) lease: LeaseDuration,
    /// Stop when standard input closes
    #[arg(long)]
    pub(crate) stop_at_end_of_input: bool,
}

#[derive(Args)]
#[group(skip)]
pub(crate) struct Access {
    /// A folder with the clients' password in a file `password`, and perhaps an `alternate`
    #[arg(long, value_name = "FOLDER", requires = "peer_passwords")]
    pub(crate) client_passwords: Option<PathBuf>,
    /// The same for nodes, coordinators and the operator. It must be another password
    #[arg(long, value_name = "FOLDER")]
    pub(crate) peer_passwords: Option<PathBuf>,
    /// A folder with a file for each further user, which has the user's password and rights
    #[arg(long, value_name = "FOLDER", requires = "client_passwords")]
    pub(crate) users: Option<PathBuf>,
    /// Let anyone who can reach this process read and change all data, with no password
    #[arg(long, conflicts_with = "client_passwords")]
    pub(crate) allow_anyone: bool,
    /// A folder with `tls.crt`, `tls.key` and `ca.crt`. Give all processes a certificate with the
    /// same first DNS name
    #[arg(long, value_name = "FOLDER")]
    pub(crate) tls: Option<PathBuf>,
    /// Also take and make connections without TLS
    #[arg(long, requires = "tls")]
    pub(crate) allow_plaintext: bool,
}

#[derive(Args)]
pub(crate) struct Operator {
    /// Manage only this namespace [default: all]
    #[arg(long)]
    pub(crate) namespace: Option<String>,
    /// The image of pods whose resources name none
    #[arg(long, default_value = concat!("atoll:", env!("CARGO_PKG_VERSION")))]
    pub(crate) image: String,
    /// The Lease by which replicas choose a leader, in the operator's own namespace
    #[arg(long, value_name = "NAME", default_value = "atoll-operator")]
    pub(crate) lease_name: String,
    /// A name that no other replica has [default: made from the process id]
    #[arg(long)]
    pub(crate) name: Option<String>,
    /// The address to serve /metrics, /livez and /readyz on
    #[arg(long, value_name = "[IP]:PORT", default_value = "127.0.0.1:9400", value_parser = listen)]
    pub(crate) metrics: Listen,
    /// This machine's address. A bare :PORT means all addresses of its family [default: IPv4]
    #[arg(long, value_name = "IP")]
    pub(crate) address: Option<IpAddr>,
}

/// Where to listen.
#[derive(Clone, Copy)]
pub(crate) enum Listen {
    At(SocketAddr),
    Everywhere { port: u16 },
}

impl Listen {
    /// The address to bind, on a machine that others know as `own`.
    pub(crate) fn at(self, own: Option<IpAddr>) -> SocketAddr {
        match (self, own) {
            (Self::At(address), _) => address,
            (Self::Everywhere { port }, Some(IpAddr::V6(_))) => {
                (Ipv6Addr::UNSPECIFIED, port).into()
            }
            (Self::Everywhere { port }, _) => (Ipv4Addr::UNSPECIFIED, port).into(),
        }
    }
}

fn listen(text: &str) -> Result<Listen, &'static str> {
    let everywhere = text.strip_prefix(':').and_then(|port| port.parse().ok());
    let listen =
        everywhere.map(|port| Listen::Everywhere { port }).or(text.parse().ok().map(Listen::At));
    listen.ok_or(
        "write it as IP:PORT, such as 127.0.0.1:7403 or [::1]:7403, or as :PORT for all addresses",
    )
}
