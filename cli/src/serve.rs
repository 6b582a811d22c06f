//! The commands that run one long-lived process: their sockets, signals and logs.

use std::io::{self, IsTerminal};
use std::net::SocketAddr;
use std::pin::pin;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, bail};
use atoll_api::net::Dialer;
use atoll_coordinator::Coordinator;
use atoll_node::{Node, NodeConfig, RedisListener, RemoteConfig, RemoteNode};
use atoll_operator::kubernetes::{Operator, Options};
use atoll_placement::{Access, Contact};
use atoll_runtime::budget::Budget;
use atoll_server::access::{CredentialFolders, Credentials, Inbound};
use atoll_server::probes::{self, Probed};
use atoll_store::{StorageError, Volume};
use futures::StreamExt;
use futures::stream::BoxStream;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::EnvFilter;

use crate::args::servers as args;
use crate::heap;

/// A coordinator serves peers only, so any connection of a client is a mistake.
const COORDINATORS_CLIENTS: usize = 512;

/// What a node or a coordinator needs before it can run.
struct Parts {
    contact: Contact,
    credentials: Credentials,
    dialer: Dialer,
    grpc: BoxStream<'static, Inbound>,
    resp: Option<RedisListener>,
    metrics: TcpListener,
}

pub(crate) async fn node(args: args::Node) -> ExitCode {
    supervise(false, async {
        let mut input_end = pin!(end_of_input(args.process.stop_at_end_of_input));
        let budget = budget(&args.member)?;
        let open = async {
            let Parts { contact, credentials, dialer, grpc, resp, metrics } =
                prepare(&args.process, args.member.resp, budget.grpc_connections())?;
            let (group, lease) = (args.member.group.clone(), args.process.lease.0);
            let volume = open_volume(&args.volume).await?;
            tracing::info!(name = contact.name, grpc = contact.grpc, "node starting");
            let access = if args.general_access { Access::General } else { Access::Restricted };
            let config = NodeConfig {
                contact,
                group,
                lease,
                budget,
                eviction: args.eviction,
                access,
                starts_idle: args.start_idle,
                durability: args.durability,
                machine: args.machine.clone(),
                size_limit_bytes: args.size_limit.map(|limit| limit.0),
                allows_flush: args.allow_flush,
                credentials,
            };
            anyhow::Ok((Node::open(config, volume, dialer).await?, grpc, resp, metrics))
        };
        let mut stop = Box::pin(stop_signal()?);
        let (node, grpc, resp, metrics) = tokio::select! {
            opened = open => opened?,
            () = &mut stop => return Ok(()),
            () = &mut input_end => return Ok(()),
        };
        serve_probes(metrics, node.clone());
        if let Some(resp) = resp {
            tokio::spawn(node.clone().serve_redis(resp));
        }
        let mut running = pin!(node.clone().run(grpc));
        let mut flushed_at_input_end = pin!(async {
            input_end.await;
            node.flush().await;
        });
        tokio::select! {
            stopped = &mut running => return Err(stopped.into()),
            () = &mut flushed_at_input_end => return Ok(()),
            () = stop => tracing::info!("handing over; a second signal stops at once"),
        }
        tokio::select! {
            () = node.leave(args.member.linger.unwrap_or_default()) => {}
            _ = running => {}
            () = flushed_at_input_end => {}
            () = stop_signal()? => {}
        }
        Ok(())
    })
    .await
}

pub(crate) async fn remote(
    args::Remote { process, home, member, linearizable }: args::Remote,
) -> ExitCode {
    supervise(process.stop_at_end_of_input, async {
        let (budget, stop) = (budget(&member)?, stop_signal()?);
        let Parts { contact, credentials, dialer, grpc, resp, metrics } =
            prepare(&process, member.resp, budget.grpc_connections())?;
        tracing::info!(name = contact.name, grpc = contact.grpc, home, "remote node starting");
        let (group, lease) = (member.group, process.lease.0);
        let config = RemoteConfig {
            contact,
            group,
            home,
            is_linearizable: linearizable,
            lease,
            budget,
            credentials,
        };
        let node = RemoteNode::new(config, dialer)?;
        serve_probes(metrics, node.clone());
        if let Some(resp) = resp {
            tokio::spawn(node.clone().serve_redis(resp));
        }
        let leave = async {
            stop.await;
            node.leave(member.linger.unwrap_or_default()).await;
        };
        tokio::select! {
            stopped = node.clone().run(grpc) => Err(stopped.into()),
            () = leave => Ok(()),
        }
    })
    .await
}

pub(crate) async fn coordinator(
    args::Coordinator { process: args, volume }: args::Coordinator,
) -> ExitCode {
    supervise(args.stop_at_end_of_input, async {
        let open = async {
            let Parts { contact, credentials, dialer, grpc, metrics, .. } =
                prepare(&args, None, COORDINATORS_CLIENTS)?;
            let volume = open_volume(&volume).await?;
            tracing::info!(name = contact.name, grpc = contact.grpc, "coordinator starting");
            let opened = Coordinator::open(contact, args.lease.0, volume, dialer, credentials);
            anyhow::Ok((opened.await?, grpc, metrics))
        };
        let mut stop = Box::pin(stop_signal()?);
        let (coordinator, grpc, metrics) = tokio::select! {
            opened = open => opened?,
            () = &mut stop => return Ok(()),
        };
        serve_probes(metrics, coordinator.clone());
        tokio::select! {
            stopped = coordinator.clone().run(grpc) => return Err(stopped.into()),
            () = stop => {}
        }
        coordinator.retire().await;
        Ok(())
    })
    .await
}

pub(crate) async fn operator(args: args::Operator) -> ExitCode {
    supervise(false, async {
        let args::Operator { namespace, image, lease_name, name, metrics, address } = args;
        let identity = name.unwrap_or_else(|| format!("process-{}", std::process::id()));
        let operator =
            Operator::new(Options { namespace, image, lease: lease_name, identity }).await?;
        serve_probes(bind(metrics.at(address))?, operator.clone());
        operator.run(stop_signal()?).await;
        Ok(())
    })
    .await
}

/// Runs a process, and logs the error that it ends with in the form that operators read.
async fn supervise(
    stop_at_end_of_input: bool,
    process: impl Future<Output = anyhow::Result<()>>,
) -> ExitCode {
    start_logging();
    let result = tokio::select! {
        result = process => result,
        () = end_of_input(stop_at_end_of_input) => Ok(()),
    };
    let Err(error) = result else { return ExitCode::SUCCESS };
    let blames_volume = error.is::<StorageError>();
    tracing::error!(error = format!("{error:#}"), blames_volume, "stopping");
    ExitCode::FAILURE
}

/// Resolves when standard input closes, if that `matters`.
async fn end_of_input(matters: bool) {
    match matters {
        true => _ = tokio::io::copy(&mut tokio::io::stdin(), &mut tokio::io::sink()).await,
        false => std::future::pending().await,
    }
}

fn prepare(
    args: &args::Process,
    resp: Option<args::Listen>,
    max_clients: usize,
) -> anyhow::Result<Parts> {
    let (listen, resp) = (args.listen.at(args.advertise), resp.map(|resp| resp.at(args.advertise)));
    let is_local = resp.iter().chain([&listen]).all(|address| address.ip().is_loopback());
    let credentials = credentials(&args.access, is_local)?;
    if listen.ip().is_unspecified() && args.advertise.is_none() {
        bail!("others cannot reach {listen}; give this machine's address with --advertise");
    }
    tokio::spawn(credentials.clone().keep_reading());

    let (grpc, metrics) = (bind(listen)?, bind(args.metrics.at(args.advertise))?);
    let resp = resp.map(bind).transpose()?;
    let advertised = |listener: &TcpListener| {
        let own = listener.local_addr()?;
        io::Result::Ok(SocketAddr::new(args.advertise.unwrap_or(own.ip()), own.port()).to_string())
    };
    let contact = Contact {
        name: args.name.clone(),
        grpc: advertised(&grpc)?,
        resp: resp.as_ref().map(advertised).transpose()?,
        metrics: advertised(&metrics)?,
        pid: std::process::id(),
    };
    // The rest of the files is for peers, the volume, and connections that have yet to log in.
    let (dialer, files) = (credentials.dialer(), raise_file_limit()?);
    let grpc = Inbound::accept(grpc, credentials.clone(), max_clients.min(files / 4)).boxed();
    let resp = resp.map(|listener| RedisListener::tcp(listener, files / 2));
    Ok(Parts { contact, credentials, dialer, grpc, resp, metrics })
}

fn credentials(args: &args::Access, is_local: bool) -> anyhow::Result<Credentials> {
    if args.client_passwords.is_none() && !args.allow_anyone {
        if args.peer_passwords.is_some() {
            bail!(
                "--peer-passwords does not keep clients out; give --client-passwords too, or --allow-anyone"
            );
        }
        if !is_local {
            bail!(
                "without passwords it listens on loopback only; give --client-passwords and \
                 --peer-passwords, or --allow-anyone"
            );
        }
    }
    Ok(Credentials::read(CredentialFolders {
        clients: args.client_passwords.clone(),
        peers: args.peer_passwords.clone(),
        users: args.users.clone(),
        tls: args.tls.clone(),
        allows_plaintext: args.allow_plaintext,
    })?)
}

async fn open_volume(args: &args::Volume) -> anyhow::Result<Volume> {
    let location = args.s3.locate(&args.volume)?;
    // Kubernetes sets the variable to nothing until the operator knows the id.
    Ok(match args.volume_id.as_deref().filter(|id| !id.is_empty()) {
        Some(id) => Volume::open_known(&location, id).await?,
        None => Volume::open(&location).await?,
    })
}

fn budget(args: &args::Member) -> anyhow::Result<Budget> {
    let budget = Budget::new(args.memory, args.cache_size)?;
    heap::trim_near(args.memory);
    Ok(budget)
}

/// Allows the process all the files that it may have, and returns how many that is.
fn raise_file_limit() -> anyhow::Result<usize> {
    let (allowed, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    let files = setrlimit(Resource::RLIMIT_NOFILE, most, most).map_or(allowed, |()| most);
    Ok(usize::try_from(files).unwrap_or(usize::MAX))
}

fn serve_probes(listener: TcpListener, process: Arc<dyn Probed>) {
    tokio::spawn(probes::serve(listener, process));
}

fn bind(address: SocketAddr) -> anyhow::Result<TcpListener> {
    atoll_server::access::listen(address).with_context(|| format!("cannot listen on {address}"))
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
