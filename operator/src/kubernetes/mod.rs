//! The back end of `atoll operator`: each process is a Pod.
//!
//! A watch only says when to look. Each pass over a namespace reads it afresh from the API
//! server and asks its pods how they are, so a stale watch can delay a step and never cause one.
//! A pass writes only what differs. No resource has a finalizer: owner references remove the
//! children, and a pod that is told to stop hands its buckets over by itself.

mod children;
mod cluster;
mod conditions;
mod keys;
mod labels;
mod migration;
mod observe;
mod pass;
mod pod;
mod schedule;
mod snapshot;
mod status;
mod volume;
mod writer;

use std::sync::Arc;
use std::time::Duration;

use atoll_node::probes::Probed;
use atoll_node::{IntCounter, IntGauge, Metrics, Registry};
use kube::Client;
use kube::runtime::events::Reporter;
use kube_lease_manager::{LeaseManager, LeaseManagerBuilder};
use tokio::time::{sleep, timeout};

/// A standby takes over this long after the leader's last renewal.
const LEASE_SECONDS: u64 = 15;
/// The leader renews this long before then.
const RENEWAL_MARGIN_SECONDS: u64 = 7;
const RETRY: Duration = Duration::from_secs(2);

/// How to run an operator.
pub struct Options {
    /// The one namespace to manage. Unset: all.
    pub namespace: Option<String>,
    /// The image of pods whose resources name none.
    pub image: String,
    /// The name of the Lease, in the operator's own namespace, by which replicas choose a leader.
    pub lease: String,
    /// This replica's name.
    pub identity: String,
}

/// No way to a Kubernetes API server is configured.
#[derive(Debug, thiserror::Error)]
#[error("cannot find a Kubernetes cluster; run this in a pod, or set KUBECONFIG")]
pub struct NoCluster(#[source] Box<kube::Error>);

/// One replica of the operator.
pub struct Operator {
    client: Client,
    options: Options,
    metrics: Metrics,
    passes: IntCounter,
    failed_passes: IntCounter,
    leads: IntGauge,
}

impl Operator {
    /// Finds the cluster as `kubectl` would, or else from within a pod. It calls nothing yet.
    pub async fn new(options: Options) -> Result<Arc<Self>, NoCluster> {
        let client = Client::try_default().await.map_err(|error| NoCluster(error.into()))?;
        let m = Metrics::default();
        Ok(Arc::new(Self {
            client,
            options,
            passes: m.counter("atoll_operator_passes_total", "Passes over a namespace."),
            failed_passes: m
                .counter("atoll_operator_failed_passes_total", "Passes that met an error."),
            leads: m.gauge("atoll_operator_leader", "1 if this replica leads."),
            metrics: m,
        }))
    }

    /// Manages resources whenever this replica leads, until `stop` resolves.
    pub async fn run(&self, stop: impl Future<Output = ()>) {
        tokio::pin!(stop);
        let (mut leads, renewals) = tokio::select! {
            lease = self.lease() => lease.watch().await,
            () = &mut stop => return,
        };
        let work = async {
            while leads.wait_for(|leads| *leads).await.is_ok() {
                tracing::info!("leading");
                self.leads.set(1);
                tokio::select! {
                    () = schedule::run(self) => {}
                    _ = leads.wait_for(|leads| !leads) => tracing::warn!("another replica leads"),
                }
                self.leads.set(0);
            }
        };
        tokio::select! {
            () = work => {}
            () = stop => {}
        }
        // This gives the lease up, so that a successor need not wait for it.
        drop(leads);
        let _ = timeout(RETRY, renewals).await;
    }

    /// Waits out an API server that is down, since a restart would not mend that.
    async fn lease(&self) -> LeaseManager {
        loop {
            let lease = LeaseManagerBuilder::new(self.client.clone(), &self.options.lease)
                .with_namespace(self.client.default_namespace())
                .with_identity(&self.options.identity)
                .with_duration(LEASE_SECONDS)
                .with_grace(RENEWAL_MARGIN_SECONDS);
            match lease.build().await {
                Ok(lease) => return lease,
                Err(error) => tracing::error!(%error, "cannot reach the operator's Lease"),
            }
            sleep(RETRY).await;
        }
    }

    fn reporter(&self) -> Reporter {
        Reporter {
            controller: labels::MANAGER.into(),
            instance: Some(self.options.identity.clone()),
        }
    }
}

impl Probed for Operator {
    fn metrics(&self) -> &Registry {
        &self.metrics.0
    }

    /// A standby is ready too, or a rollout of the operator would wait for it for ever.
    fn unready(&self) -> Option<String> {
        None
    }
}
