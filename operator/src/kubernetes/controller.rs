//! Has kube's runtime give each namespace a pass: soon after a change, and now and then without one.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use atoll_api::resources::{BuddyGroup, Coordinator, Migration, StorageVolume};
use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt};
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::core::v1::{Namespace, Pod, Service};
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::core::PartialObjectMeta;
use kube::runtime::controller::Action;
use kube::runtime::reflector::{self, ObjectRef};
use kube::runtime::watcher::{self, Event};
use kube::runtime::{Config, WatchStreamExt, applier};
use kube::{Api, Resource, ResourceExt};
use parking_lot::Mutex;

use super::context::Context;
use super::labels;
use super::pass::{self, Outcome};

/// The API server ends each watch after this long, and the next one goes on where it ended.
pub(super) const WATCH_SECONDS: u32 = 60;
/// Changes that come within this time share a pass.
const GATHER: Duration = Duration::from_millis(50);
const SHORTEST_PAUSE: Duration = Duration::from_millis(250);
/// Secrets, claims and what pods say are not watched, so this is how long a change to them can go
/// unnoticed.
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// How long an overload can go unnoticed where a group may grow.
const WATCHFUL_PAUSE: Duration = Duration::from_secs(2);
/// Bounds the load on the API server when the operator starts among many namespaces.
const MAX_PASSES: u16 = 16;

/// Never returns.
///
/// The runtime reconciles the objects of a store, and an operator under a Role may not read
/// Namespaces. So each change puts a stand-in for its namespace into the store.
pub(super) async fn run(context: &Context) {
    let (store, mut writer) = reflector::store::<Namespace>();
    writer.apply_watcher_event(&Event::InitDone);
    let (store, writer) = (&store, &Mutex::new(writer));
    let queue = changes(context).map(|name| {
        let mut namespace = Namespace::default();
        namespace.metadata.name = Some(name);
        namespace.metadata.creation_timestamp = Some(Time(Timestamp::now()));
        let reference = ObjectRef::from_obj(&namespace);
        writer.lock().apply_watcher_event(&Event::Apply(namespace));
        Ok::<_, Infallible>(reference)
    });
    let reconcile = |namespace: Arc<Namespace>, _| {
        Box::pin(async move {
            context.metrics.passes.inc();
            Ok::<_, kube::Error>(match pass::run(context, &namespace.name_any()).await? {
                Outcome::Unsettled => Action::requeue(unsettled_pause(&namespace)),
                Outcome::Watchful => Action::requeue(WATCHFUL_PAUSE),
                Outcome::Settled => Action::requeue(LONGEST_PAUSE),
                Outcome::Empty => {
                    // A change during this pass has stored a newer stand-in, whose pass must run.
                    let latest = store.get(&ObjectRef::from_obj(&*namespace));
                    if latest.is_some_and(|latest| Arc::ptr_eq(&latest, &namespace)) {
                        writer.lock().apply_watcher_event(&Event::Delete((*namespace).clone()));
                    }
                    Action::await_change()
                }
            })
        })
    };
    let retry = |namespace: Arc<Namespace>, error: &kube::Error, _| {
        context.metrics.failed_passes.inc();
        let (name, error) = (namespace.name_any(), atoll_api::describe(error));
        tracing::warn!(namespace = name, error, "a pass failed; it will be tried again");
        Action::requeue(unsettled_pause(&namespace))
    };
    let config = Config::default().debounce(GATHER).concurrency(MAX_PASSES);
    applier(reconcile, retry, Arc::new(()), store.clone(), queue, config).count().await;
}

/// An unsettled namespace waits as long as it has gone without a change.
fn unsettled_pause(stand_in: &Namespace) -> Duration {
    let quiet = |changed: Time| Timestamp::now().duration_since(changed.0).unsigned_abs();
    stand_in.creation_timestamp().map_or(Duration::ZERO, quiet).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)
}

/// The namespace of each resource or child that appears, changes or goes.
fn changes(context: &Context) -> impl Stream<Item = String> {
    stream::select_all([
        watch::<StorageVolume>(context, ""),
        watch::<Coordinator>(context, ""),
        watch::<BuddyGroup>(context, ""),
        watch::<Migration>(context, ""),
        watch::<Pod>(context, labels::MANAGED),
        watch::<Service>(context, labels::MANAGED),
        watch::<PodDisruptionBudget>(context, labels::MANAGED),
    ])
}

/// Only metadata is read, so an object that does not parse cannot break the watch of the others.
fn watch<K>(context: &Context, selector: &str) -> BoxStream<'static, String>
where
    K: Resource<DynamicType = (), Scope = NamespaceResourceScope>,
    K: Clone + std::fmt::Debug + Send + 'static,
{
    let client = context.watch_client.clone();
    let api: Api<PartialObjectMeta<K>> = match &context.options.namespace {
        Some(namespace) => Api::namespaced(client, namespace),
        None => Api::all(client),
    };
    let config = watcher::Config::default().labels(selector).timeout(WATCH_SECONDS);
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
    watcher::watcher(api, config).default_backoff().filter_map(namespace).boxed()
}
