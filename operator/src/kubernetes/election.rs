//! Chooses the one replica of the operator that acts, by a Lease.

use std::time::Duration;

use kube_lease_manager::{LeaseManager, LeaseManagerBuilder, LeaseManagerError};
use tokio::time::{sleep, timeout};

use super::context::Context;
use super::controller;

/// A standby takes over this long after the leader's last renewal.
const LEASE_SECONDS: u64 = 15;
/// The leader renews this long before then.
const RENEWAL_MARGIN_SECONDS: u64 = 7;
/// A leader whose renewal is not answered steps down within that margin.
pub(super) const CALL_LIMIT: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_secs(2);

/// Runs the controller whenever this replica leads, until `stop` resolves.
pub(super) async fn run(context: &Context, stop: impl Future<Output = ()>) {
    let mut current = None;
    let campaign = async {
        loop {
            // Each round makes the Lease if it is missing. A restart would mend no error here.
            let error = match open(context).await {
                Ok(lease) => follow(context, current.insert(lease)).await,
                Err(error) => error,
            };
            tracing::error!(%error, "cannot use the operator's Lease; trying again");
            sleep(RETRY).await;
        }
    };
    tokio::select! {
        () = campaign => {}
        () = stop => {}
    }
    // A successor then need not wait for the Lease to end.
    if let Some(lease) = current {
        let _ = timeout(RETRY, lease.release()).await;
    }
}

async fn open(context: &Context) -> Result<LeaseManager, LeaseManagerError> {
    let Context { lease_client: client, options, .. } = context;
    LeaseManagerBuilder::new(client.clone(), &options.lease)
        .with_namespace(client.default_namespace())
        .with_identity(&options.identity)
        .with_duration(LEASE_SECONDS)
        .with_grace(RENEWAL_MARGIN_SECONDS)
        .build()
        .await
}

/// Leads and stands by in turn, until a call about the Lease fails.
async fn follow(context: &Context, lease: &LeaseManager) -> LeaseManagerError {
    let mut leads = false;
    loop {
        let changed = tokio::select! {
            changed = lease.changed() => changed,
            () = controller::run(context), if leads => continue,
        };
        leads = matches!(changed, Ok(true));
        context.metrics.set_leader(leads);
        match changed {
            Ok(true) => tracing::info!("leading"),
            Ok(false) => tracing::warn!("another replica leads"),
            Err(error) => return error,
        }
    }
}
