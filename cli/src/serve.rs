//! `atoll node` and `atoll coordinator`: their sockets, signals and logs.

use std::io::{self, IsTerminal};
use std::net::SocketAddr;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::Context;
use atoll_api::net::Dialer;
use atoll_node::probes::{self, Probed};
use atoll_node::{
    Budget, Contact, Coordinator, Node, NodeConfig, S3Location, Stopped, Volume, VolumeLocation,
};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tonic::transport::server::TcpIncoming;
use tracing_subscriber::EnvFilter;

use crate::{args, heap};

/// What every process needs before it can run.
struct Parts {
    contact: Contact,
    volume: Volume,
    grpc: TcpIncoming,
    metrics: TcpListener,
}

pub(crate) async fn node(args: args::Node) -> ExitCode {
    supervise(&args.process, async {
        let budget = Budget::new(args.memory, args.cache_size)?;
heap::trim_near(args.memory);
        let Parts { contact, volume, grpc, metrics } = prepare(&args.process).await?;
        let config = NodeConfig { contact, group: args.group.clone(), lease: args.process.lease.0, budget };
        let node = Node::open(config, volume, Dialer::default()).await?;
        tracing::info!(name = args.process.name, id = %node.id(), grpc = %args.process.listen, "node started");
        run(node.clone(), node.run(grpc), metrics).await
    })
    .await
}

pub(crate) async fn coordinator(args: args::Process) -> ExitCode {
    supervise(&args, async {
        let Parts { contact, volume, grpc, metrics } = prepare(&args).await?;
        let coordinator =
            Coordinator::open(contact, args.lease.0, volume, Dialer::default()).await?;
        tracing::info!(name = args.name, grpc = %args.listen, "coordinator started");
        run(coordinator.clone(), coordinator.run(grpc), metrics).await
    })
    .await
}

/// Runs a process until it fails or is told to stop. It needs no shutdown: all that it has
/// acknowledged is on the volume.
async fn supervise(
    args: &args::Process,
    process: impl Future<Output = anyhow::Result<()>>,
) -> ExitCode {
    start_logging();
    let end_of_input =
        async { tokio::io::copy(&mut tokio::io::stdin(), &mut tokio::io::sink()).await };
    let result = async {
        let stop = stop_signal()?;
        tokio::select! {
            result = process => result,
            () = stop => Ok(()),
            _ = end_of_input, if args.stop_at_end_of_input => Ok(()),
        }
    };
    match result.await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            tracing::error!(error = format!("{error:#}"), "stopping");
            ExitCode::FAILURE
        }
    }
}

async fn prepare(args: &args::Process) -> anyhow::Result<Parts> {
    let (grpc, metrics) = (bind(args.listen).await?, bind(args.metrics).await?);
    let contact = Contact {
        name: args.name.clone(),
        grpc: grpc.local_addr()?.to_string(),
        metrics: metrics.local_addr()?.to_string(),
        pid: std::process::id(),
    };
    let location = match args.volume.to_str().and_then(|url| url.strip_prefix("s3://")) {
        Some(path) => {
            let (bucket, prefix) = path.split_once('/').unwrap_or((path, ""));
            let (region, endpoint) = (args.s3_region.clone(), args.s3_endpoint.clone());
            VolumeLocation::S3(S3Location {
                bucket: bucket.into(),
                prefix: prefix.into(),
                region,
                endpoint,
            })
        }
        None => VolumeLocation::Folder(args.volume.clone()),
    };
    let grpc = TcpIncoming::from(grpc).with_nodelay(Some(true));
    Ok(Parts { contact, volume: Volume::open(&location).await?, grpc, metrics })
}

async fn run(
    process: Arc<dyn Probed>,
    running: impl Future<Output = Stopped>,
    metrics: TcpListener,
) -> anyhow::Result<()> {
    tokio::select! {
        stopped = running => Err(stopped.into()),
        result = probes::serve(metrics, process) => result.context("cannot serve metrics"),
    }
}

async fn bind(address: SocketAddr) -> anyhow::Result<TcpListener> {
    TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))
}

/// Logs go to standard error, as one JSON object a line unless a person is reading.
fn start_logging() {
    let filter =
        EnvFilter::try_from_env("ATOLL_LOG").unwrap_or_else(|_| EnvFilter::new("error,atoll=info"));
    let logger = tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(io::stderr)
        .log_internal_errors(false);
    match io::stderr().is_terminal() {
        true => logger.init(),
        false => logger.json().flatten_event(true).init(),
    }
    // A node that has lost one of its tasks may hold a lease and serve nothing. Others can take
    // over from a dead one.
    std::panic::set_hook(Box::new(|panic| {
        tracing::error!(error = %panic, "panicked");
        std::process::exit(101);
    }));
}

/// Resolves at SIGINT or SIGTERM.
pub(crate) fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}
