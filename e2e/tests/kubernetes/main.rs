//! Tests on real Kubernetes. `e2e/cluster/test` runs them on the test cluster.
//!
//! Each has a namespace of its own at the `restricted` Pod Security level, with an operator that
//! Helm has installed under the chart's own RBAC. They run on the kubeconfig context that
//! `ATOLL_TEST_CONTEXT` names, and never on the current one. Those in `machines` need the test
//! cluster, whose machines they switch off.
#![allow(clippy::unwrap_used)]

mod accidents;
mod backups;
mod charts;
mod conditions;
mod deletion;
mod harness;
mod machines;
mod monitoring;
mod passwords;
mod remote;
mod rolling;
mod scaling;
mod security;
mod sizing;
