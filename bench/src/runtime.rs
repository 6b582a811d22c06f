//! Runs the async part of a benchmark.

/// Runs `work` to its end on a new runtime. The program has no runtime of its own, since a replay
/// needs one with a paused clock, and runtimes cannot nest.
pub(crate) fn finish<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    tokio::runtime::Runtime::new()?.block_on(work)
}
