//! The operator's metrics. `docs/monitoring.md` lists them.

use std::collections::HashMap;

use atoll_runtime::Metrics;
use parking_lot::Mutex;
use prometheus::{IntCounter, IntGauge, IntGaugeVec, Opts, Registry};

/// Prometheus gives `namespace` the operator's own.
const LABELS: [&str; 3] = ["resource_namespace", "kind", "name"];

/// How a pass has found one resource.
pub(super) struct Reading {
    pub(super) kind: String,
    pub(super) name: String,
    /// Unset for a resource that is to have no pods.
    pub(super) is_available: Option<bool>,
    pub(super) is_faulty: bool,
}

impl Reading {
    fn labels<'a>(&'a self, namespace: &'a str) -> [&'a str; 3] {
        [namespace, &self.kind, &self.name]
    }
}

pub(super) struct OperatorMetrics {
    pub(super) registry: Registry,
    pub(super) passes: IntCounter,
    pub(super) failed_passes: IntCounter,
    leads: IntGauge,
    available: IntGaugeVec,
    faulty: IntGaugeVec,
    /// By namespace.
    shown: Mutex<HashMap<String, Vec<Reading>>>,
}

impl OperatorMetrics {
    pub(super) fn new() -> Self {
        let m = Metrics::default();
        let by_resource = |name: &str, help: &str| {
            let gauges = IntGaugeVec::new(Opts::new(name, help), &LABELS).expect("it is valid");
            m.0.register(Box::new(gauges.clone())).expect("the name is unique");
            gauges
        };
        Self {
            passes: m.counter("atoll_operator_passes_total", "Passes over a namespace."),
            failed_passes: m
                .counter("atoll_operator_failed_passes_total", "Passes that met an error."),
            leads: m.gauge("atoll_operator_leader", "1 if this replica leads."),
            available: by_resource(
                "atoll_operator_resource_available",
                "1 if a group serves, or one of a Coordinator's pods leads.",
            ),
            faulty: by_resource(
                "atoll_operator_resource_faulty",
                "1 if a resource will not get ready until someone acts.",
            ),
            shown: Mutex::default(),
            registry: m.0,
        }
    }

    /// A standby shows no resources, since it makes no passes that would keep them current.
    pub(super) fn set_leader(&self, leads: bool) {
        self.leads.set(leads.into());
        self.shown.lock().clear();
        self.available.reset();
        self.faulty.reset();
    }

    /// Replaces what is shown of a namespace. A series that stays is never missing from a scrape.
    pub(super) fn show(&self, namespace: &str, readings: Vec<Reading>) {
        let mut shown = self.shown.lock();
        for old in shown.remove(namespace).unwrap_or_default() {
            let labels = old.labels(namespace);
            let new = readings.iter().find(|new| new.labels(namespace) == labels);
            // Removing fails only for a series that is not there.
            if new.is_none() {
                let _ = self.faulty.remove_label_values(&labels);
            }
            if new.is_none_or(|new| new.is_available.is_none()) {
                let _ = self.available.remove_label_values(&labels);
            }
        }
        for reading in &readings {
            let labels = reading.labels(namespace);
            self.faulty.with_label_values(&labels).set(reading.is_faulty.into());
            if let Some(is_available) = reading.is_available {
                self.available.with_label_values(&labels).set(is_available.into());
            }
        }
        if !readings.is_empty() {
            shown.insert(namespace.into(), readings);
        }
    }
}
