//! Real nodes, coordinators and clients, in simulated time, under faults drawn from a seed.
//!
//! Only the clocks, the randomness, the network and the object store are the test's own. A seed
//! gives the same history in every run, so a failure can be run again with logs.
//!
//! `ATOLL_TEST_SEEDS=100..200` chooses the seeds, and `ATOLL_LOG=atoll=info` shows the logs.
#![allow(clippy::unwrap_used)]

mod across_owners;
mod client;
mod directories;
mod leftovers;
mod machine;
mod memory;
mod nemesis;
mod network;
mod redis;
mod registers;
mod released;
mod remote;
#[cfg(target_os = "linux")]
mod replay;
mod seeds;
mod slow_volume;
mod store;
mod transactions;
mod trial;
mod volume_faults;
mod world;
