//! When each namespace gets a pass: soon after a change, and now and then without one.

use std::collections::HashMap;
use std::time::Duration;

use atoll_api::resources::{BuddyGroup, Coordinator, Migration, StorageVolume};
use futures::stream::{self, BoxStream, FuturesUnordered};
use futures::{Stream, StreamExt};
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::core::v1::{Pod, Service};
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use kube::core::PartialObjectMeta;
use kube::runtime::WatchStreamExt;
use kube::runtime::watcher::{self, Event};
use kube::{Api, Resource, ResourceExt};
use tokio::time::{Instant, sleep_until, timeout};

use super::pass::{self, Outcome};
use super::{Operator, labels};

/// Changes that come within this time share a pass.
const GATHER: Duration = Duration::from_millis(50);
/// While a namespace is unsettled and nothing changes, the pause doubles from this.
const FIRST_PAUSE: Duration = Duration::from_millis(250);
/// Secrets, claims and what pods say are not watched, so this is how long a change to them can go
/// unnoticed.
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// How long an overload can go unnoticed where a group may grow.
const WATCHFUL_PAUSE: Duration = Duration::from_secs(2);
const PASS_LIMIT: Duration = Duration::from_secs(60);
/// Bounds the load on the API server when the operator starts among many namespaces.
const MAX_PASSES: usize = 16;

struct Turn {
    /// Unset while a pass runs and nothing has changed since it began.
    due: Option<Instant>,
    pause: Duration,
    is_running: bool,
}

/// Never returns.
pub(super) async fn run(operator: &Operator) {
    let mut changes = std::pin::pin!(changes(operator));
    let mut turns = HashMap::<String, Turn>::new();
    let mut passes = FuturesUnordered::new();
    loop {
        let waiting = turns.iter().filter(|(_, turn)| !turn.is_running);
        let next = waiting.filter_map(|(name, turn)| Some((turn.due?, name.clone()))).min();
        let next = next.filter(|_| passes.len() < MAX_PASSES);
        tokio::select! {
            Some(namespace) = changes.next() => {
                let soon = Instant::now() + GATHER;
                let new = Turn { due: None, pause: FIRST_PAUSE, is_running: false };
                let turn = turns.entry(namespace).or_insert(new);
                (turn.due, turn.pause) = (Some(turn.due.map_or(soon, |due| due.min(soon))), FIRST_PAUSE);
            }
            Some(namespace) = when_due(next) => {
                turns.entry(namespace.clone()).and_modify(|t| (t.due, t.is_running) = (None, true));
                passes.push(async move { (one_pass(operator, &namespace).await, namespace) });
            }
            Some((outcome, namespace)) = passes.next() => {
                let Some(mut turn) = turns.remove(&namespace) else { continue };
                let pause = match outcome {
                    Outcome::Empty if turn.due.is_none() => continue,
                    Outcome::Unsettled => turn.pause,
                    Outcome::Watchful => WATCHFUL_PAUSE,
                    Outcome::Empty | Outcome::Settled => LONGEST_PAUSE,
                };
                turn.due.get_or_insert(Instant::now() + pause);
                (turn.pause, turn.is_running) = ((turn.pause * 2).min(LONGEST_PAUSE), false);
                turns.insert(namespace, turn);
            }
        }
    }
}

async fn when_due(next: Option<(Instant, String)>) -> Option<String> {
    let (due, namespace) = next?;
    sleep_until(due).await;
    Some(namespace)
}

async fn one_pass(operator: &Operator, namespace: &str) -> Outcome {
    operator.passes.inc();
    let error = match timeout(PASS_LIMIT, pass::run(operator, namespace)).await {
        Ok(Ok(outcome)) => return outcome,
        Ok(Err(error)) => atoll_api::describe(&error),
        Err(_) => "the API server does not answer".into(),
    };
    operator.failed_passes.inc();
    tracing::warn!(namespace, error, "a pass failed; it will be tried again");
    Outcome::Unsettled
}

/// The namespace of each resource or child that appears, changes or goes.
fn changes(operator: &Operator) -> impl Stream<Item = String> {
    stream::select_all([
        watch::<StorageVolume>(operator, ""),
        watch::<Coordinator>(operator, ""),
        watch::<BuddyGroup>(operator, ""),
        watch::<Migration>(operator, ""),
        watch::<Pod>(operator, labels::MANAGED),
        watch::<Service>(operator, labels::MANAGED),
        watch::<PodDisruptionBudget>(operator, labels::MANAGED),
    ])
}

/// Only metadata is read, so an object that does not parse cannot break the watch of the others.
fn watch<K>(operator: &Operator, selector: &str) -> BoxStream<'static, String>
where
    K: Resource<DynamicType = (), Scope = NamespaceResourceScope>,
    K: Clone + std::fmt::Debug + Send + 'static,
{
    let api: Api<PartialObjectMeta<K>> = match &operator.options.namespace {
        Some(namespace) => Api::namespaced(operator.client.clone(), namespace),
        None => Api::all(operator.client.clone()),
    };
    let events = watcher::watcher(api, watcher::Config::default().labels(selector));
    let namespace = async |event| match event {
        Ok(Event::Apply(object) | Event::InitApply(object) | Event::Delete(object)) => {
            PartialObjectMeta::<K>::namespace(&object)
        }
        Ok(Event::Init | Event::InitDone) => None,
        Err(error) => {
            tracing::warn!(kind = %K::kind(&()), %error, "cannot watch");
            None
        }
    };
    events.default_backoff().filter_map(namespace).boxed()
}
