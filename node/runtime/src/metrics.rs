//! A process's registry of metrics.

use prometheus::core::Collector;
use prometheus::{IntCounter, IntCounterVec, IntGauge, Opts, Registry};

/// Makes metrics and registers them. Their names are constants, so a failure is a bug.
#[derive(Default)]
pub struct Metrics(pub Registry);

impl Metrics {
    /// A counter with no labels.
    pub fn counter(&self, name: &str, help: &str) -> IntCounter {
        self.add(IntCounter::new(name, help))
    }

    /// A gauge with no labels.
    pub fn gauge(&self, name: &str, help: &str) -> IntGauge {
        self.add(IntGauge::new(name, help))
    }

    /// One counter for each value of a label, so that all of them show from the start.
    pub fn counters<const N: usize>(
        &self,
        name: &str,
        help: &str,
        label: &str,
        values: [&str; N],
    ) -> [IntCounter; N] {
        let family = self.add(IntCounterVec::new(Opts::new(name, help), &[label]));
        values.map(|value| family.with_label_values(&[value]))
    }

    /// Registers a metric of any other kind.
    pub fn add<M: Collector + Clone + 'static>(&self, metric: prometheus::Result<M>) -> M {
        let metric = metric.expect("the name is valid");
        self.0.register(Box::new(metric.clone())).expect("the name is unique");
        metric
    }
}
