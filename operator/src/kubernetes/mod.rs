//! The back end of `atoll operator`: each process is a Pod.
//!
//! A watch only says when to look. Each pass over a namespace reads it afresh from the API
//! server and asks its pods how they are, so a stale watch can delay a step and never cause one.
//! A pass writes only what differs. No resource has a finalizer: owner references remove the
//! children, and a pod that is told to stop hands its buckets over by itself.

mod children;
mod claim;
mod cluster;
mod conditions;
mod context;
mod controller;
mod election;
mod keys;
mod labels;
mod metrics;
mod migration;
mod object;
mod observe;
mod pass;
mod passwords;
mod pod;
mod snapshot;
mod status;
mod volume;
mod writer;

use std::sync::Arc;
use std::time::Duration;

use atoll_server::probes::Probed;
use kube::{Client, Config};
use prometheus::Registry;

use self::context::Context;
pub use self::context::Options;
use self::metrics::OperatorMetrics;
use self::passwords::Copies;

/// Longer than the API server waits for an admission webhook, unless that asks for more.
const CALL_LIMIT: Duration = Duration::from_secs(15);

/// No way to a Kubernetes API server is configured.
#[derive(Debug, thiserror::Error)]
#[error("cannot find a Kubernetes cluster; run this in a pod, or set KUBECONFIG")]
pub struct NoCluster(#[source] Box<kube::Error>);

/// One replica of the operator.
pub struct Operator {
    context: Context,
}

impl Operator {
    /// Finds the cluster as `kubectl` would, or else from within a pod. It calls nothing yet.
    pub async fn new(options: Options) -> Result<Arc<Self>, NoCluster> {
        let config = Config::infer().await;
        Self::at(&config.map_err(|e| NoCluster(kube::Error::InferConfig(e).into()))?, options)
    }

    /// An operator for the API server that `config` names. It calls nothing yet.
    pub fn at(config: &Config, options: Options) -> Result<Arc<Self>, NoCluster> {
        let client = |limit| {
            let mut config = config.clone();
            config.connect_timeout = Some(CALL_LIMIT.min(limit));
            (config.read_timeout, config.write_timeout) = (Some(limit), Some(limit));
            config.reset_reader_on_write = true;
            // Every caller tries again by itself, and does not hold up other work meanwhile.
            config.default_retry = false;
            Client::try_from(config).map_err(|error| NoCluster(error.into()))
        };
        let watch = Duration::from_secs(controller::WATCH_SECONDS.into());
        let context = Context {
            client: client(CALL_LIMIT)?,
            watch_client: client(watch + CALL_LIMIT)?,
            lease_client: client(election::CALL_LIMIT)?,
            options,
            metrics: OperatorMetrics::new(),
            password_copies: Copies::default(),
        };
        Ok(Arc::new(Self { context }))
    }

    /// Manages resources whenever this replica leads, until `stop` resolves.
    pub async fn run(&self, stop: impl Future<Output = ()>) {
        election::run(&self.context, stop).await;
    }
}

impl Probed for Operator {
    fn metrics(&self) -> &Registry {
        &self.context.metrics.registry
    }

    /// A standby is ready too, or a rollout of the operator would wait for it for ever.
    fn unready(&self) -> Option<String> {
        None
    }
}
