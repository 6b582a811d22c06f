//! The coordinator: admits nodes, seals and evicts the dead, and keeps the buckets spread.
//!
//! All coordinators hear all nodes, and the one that holds the term acts. Leading only avoids
//! wasted work. Two that both believe they lead stay safe, because each change to the table is a
//! create-if-absent on top of the one before.
//!
//! Internal to Atoll.

mod coordinator;
mod liveness;
mod metrics;
mod seals;
mod sizing;

pub use coordinator::Coordinator;
