//! What the election, the watches and the passes of one operator share.

use kube::Client;

use super::metrics::OperatorMetrics;
use super::passwords::Copies;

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

/// The three clients differ in how long they wait for a silent API server.
pub(super) struct Context {
    pub(super) client: Client,
    pub(super) watch_client: Client,
    pub(super) lease_client: Client,
    pub(super) options: Options,
    pub(super) metrics: OperatorMetrics,
    pub(super) password_copies: Copies,
}
