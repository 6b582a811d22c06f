//! The operator's writes to the API server. Each is skipped if it would change nothing.

use std::fmt::Debug;

use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::api::{DeleteParams, DynamicObject, Patch, PatchParams, PostParams, Preconditions};
use kube::runtime::events::{Event, EventType, Recorder, Reporter};
use kube::{Api, Client, Resource, ResourceExt};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::conditions::{Finding, Verdict};
use super::labels;
use super::snapshot::Subject;

/// A kind that the operator makes objects of.
pub(super) trait Child:
    Resource<DynamicType = (), Scope = NamespaceResourceScope>
    + Clone
    + Debug
    + Serialize
    + DeserializeOwned
{
}

impl<K> Child for K where
    K: Resource<DynamicType = (), Scope = NamespaceResourceScope>
        + Clone
        + Debug
        + Serialize
        + DeserializeOwned
{
}

pub(super) struct Writer {
    pub(super) client: Client,
    pub(super) namespace: String,
    events: Recorder,
}

impl Writer {
    /// `identity` names this replica in the events that it records.
    pub(super) fn new(client: Client, namespace: &str, identity: &str) -> Self {
        let reporter =
            Reporter { controller: labels::MANAGER.into(), instance: Some(identity.into()) };
        let events = Recorder::new(client.clone(), reporter);
        Self { client, namespace: namespace.into(), events }
    }

    fn api<K: Child>(&self) -> Api<K> {
        Api::namespaced(self.client.clone(), &self.namespace)
    }

    pub(super) async fn get<K: Child>(&self, name: &str) -> Result<Option<K>, Finding> {
        let found = self.api().get_opt(name).await;
        found.map_err(|e| Finding::refused(&format!("read the {} `{name}`", K::kind(&())), &e))
    }

    /// Merges `patch` into an object. `verb` says what that does to it.
    pub(super) async fn patch<K: Child>(
        &self,
        object: &K,
        verb: &str,
        patch: Value,
    ) -> Result<(), Finding> {
        let params =
            PatchParams { field_manager: Some(labels::MANAGER.into()), ..PatchParams::default() };
        let patched =
            self.api::<K>().patch(&object.name_any(), &params, &Patch::Merge(patch)).await;
        unless_gone(patched).map_err(|e| Finding::refused(&format!("{verb} {}", title(object)), &e))
    }

    /// Makes an object that must not exist yet.
    pub(super) async fn create<K: Child>(&self, object: &K) -> Result<K, Finding> {
        let params = PostParams { field_manager: Some(labels::MANAGER.into()), dry_run: false };
        let created = self.api().create(&params, object).await;
        created.map_err(|error| Finding::refused(&format!("make {}", title(object)), &error))
    }

    /// Makes or mends a child by server-side apply. It never takes over someone else's object.
    pub(super) async fn ensure<K: Child>(&self, mut wanted: K) -> Result<(), Finding> {
        let title = title(&wanted);
        let refused = |error| Finding::refused(&format!("apply {title}"), &error);
        if let Some(found) = self.api::<K>().get_opt(&wanted.name_any()).await.map_err(refused)? {
            if !labels::is_managed(&found) {
                let advice =
                    "exists and is not Atoll's; delete it, or give the resource another name";
                return Err(Finding::fault("NameTaken", format!("{title} {advice}")));
            }
            // A former owner's child is about to be collected, and is then made anew.
            wanted.meta_mut().owner_references.clone_from(&found.meta().owner_references);
            if contains(&json!(found), &json!(wanted)) {
                return Ok(());
            }
        }
        let (params, name) = (PatchParams::apply(labels::MANAGER).force(), wanted.name_any());
        self.api::<K>()
            .patch(&name, &params, &Patch::Apply(&wanted))
            .await
            .map(drop)
            .map_err(refused)
    }

    /// Deletes this very object, and not a later one of its name.
    pub(super) async fn delete<K: Child>(&self, object: &K) -> Result<(), Finding> {
        let preconditions = Some(Preconditions { uid: object.uid(), resource_version: None });
        let params = DeleteParams { preconditions, ..DeleteParams::default() };
        let deleted = self.api::<K>().delete(&object.name_any(), &params).await;
        unless_gone(deleted).map_err(|e| Finding::refused(&format!("delete {}", title(object)), &e))
    }

    /// Sets a resource's status to `fields` and a condition for each finding. When the first
    /// condition gets a new reason, that is an event too, and so is a new fault in another.
    pub(super) async fn report(
        &self,
        subject: &Subject,
        fields: impl Serialize,
        findings: &[(&str, Finding)],
    ) -> kube::Result<()> {
        let before: Vec<Condition> =
            serde_json::from_value(subject.status()["conditions"].clone()).unwrap_or_default();
        let before = |kind: &str| before.iter().find(|condition| condition.type_ == kind);
        let meta = &subject.object.metadata;
        let conditions = findings
            .iter()
            .map(|(kind, found)| found.condition(kind, meta.generation, before(kind)));
        let mut status = json!(fields);
        status["conditions"] = json!(Vec::from_iter(conditions));
        if contains(subject.status(), &status) && contains(&status, subject.status()) {
            return Ok(());
        }

        let Subject { kind, object } = subject;
        let api = Api::<DynamicObject>::namespaced_with(self.client.clone(), &self.namespace, kind);
        let patch = Patch::Apply(json!({
            "apiVersion": kind.api_version,
            "kind": kind.kind,
            "metadata": { "uid": meta.uid },
            "status": status,
        }));
        let params = PatchParams::apply(labels::MANAGER).force();
        unless_gone(api.patch_status(&object.name_any(), &params, &patch).await)?;

        for (index, (kind, finding)) in findings.iter().enumerate() {
            let is_news = index == 0 || finding.verdict == Verdict::Fault;
            if is_news && before(kind).is_none_or(|old| old.reason != finding.reason) {
                self.tell(subject, finding).await;
            }
        }
        Ok(())
    }

    /// Records an event, and logs it.
    pub(super) async fn tell(&self, subject: &Subject, finding: &Finding) {
        let Finding { verdict, reason, message } = finding;
        let resource = format!("{}/{}", subject.kind.kind, subject.object.name_any());
        tracing::info!(namespace = self.namespace, resource, reason, "{message}");
        let event = Event {
            type_: if *verdict == Verdict::Fault { EventType::Warning } else { EventType::Normal },
            reason: (*reason).into(),
            note: Some(message.clone()),
            // The recorder would fold events of one reason and action into the first.
            action: message[..message.floor_char_boundary(128)].into(),
            secondary: None,
        };
        if let Err(error) = self.events.publish(&event, &subject.reference()).await {
            tracing::debug!(%error, "cannot record an event");
        }
    }
}

fn title<K: Child>(object: &K) -> String {
    format!("the {} `{}`", K::kind(&()), object.name_any())
}

/// An object that was deleted or replaced meanwhile needs no write.
fn unless_gone<T>(result: kube::Result<T>) -> kube::Result<()> {
    match result {
        Err(kube::Error::Api(status)) if matches!(status.code, 404 | 409) => Ok(()),
        result => result.map(drop),
    }
}

/// Whether `whole` has all that `part` has. The API server and others may have added to it.
fn contains(whole: &Value, part: &Value) -> bool {
    match (whole, part) {
        (Value::Object(whole), Value::Object(part)) => {
            part.iter().all(|(key, part)| whole.get(key).is_some_and(|whole| contains(whole, part)))
        }
        (Value::Array(whole), Value::Array(part)) => {
            part.iter().all(|part| whole.iter().any(|whole| contains(whole, part)))
        }
        _ => whole == part,
    }
}
