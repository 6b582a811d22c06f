//! Who may call a cluster, and how the calls are protected.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Who may call the cluster.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
pub struct CredentialSettings {
    /// The name of a Secret with further users, each with a password and rights by directory. An
    /// edit of that Secret takes effect without a roll.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub users_secret: Option<String>,
    /// Lets anyone who can reach a pod read and change all data, with no password. Pods still need
    /// theirs among each other.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub allow_anyone: bool,
}

/// TLS on the gRPC and Redis ports, and mutual TLS between pods.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct TlsSettings {
    /// The name of a Secret with `tls.crt`, `tls.key` and `ca.crt`, as cert-manager makes one. A
    /// renewal takes effect without a roll.
    #[schemars(length(min = 1, max = 253))]
    pub secret: String,
    /// Also takes and makes connections without TLS. A running cluster needs it for the roll that
    /// turns TLS on or off.
    #[serde(default)]
    pub allow_plaintext: bool,
}
