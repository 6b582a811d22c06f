//! A namespace as the API server has it now.

use atoll_api::resources::{Migration, StorageVolume};
use k8s_openapi::api::core::v1::{ObjectReference, Pod};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::api::{ApiResource, DynamicObject, ListParams};
use kube::{Api, Client, Resource, ResourceExt};
use serde::de::DeserializeOwned;

use super::labels;
use crate::resolve::Resources;

/// One of Atoll's resources as something to own children, and to report on.
#[derive(Clone)]
pub(super) struct Subject {
    pub(super) kind: ApiResource,
    pub(super) object: DynamicObject,
}

impl Subject {
    pub(super) fn reference(&self) -> ObjectReference {
        self.object.object_ref(&self.kind)
    }

    pub(super) fn as_owner(&self) -> OwnerReference {
        // Blocking the owner's deletion would take the right to update its finalizers.
        let owner =
            self.object.owner_ref(&self.kind).expect("a stored object has a name and a uid");
        OwnerReference { controller: Some(true), ..owner }
    }

    pub(super) fn status(&self) -> &serde_json::Value {
        &self.object.data["status"]
    }
}

/// Resources that are being deleted are left out, and the others are in order of age.
#[derive(Default)]
pub(super) struct Snapshot {
    pub(super) resources: Resources,
    pub(super) migrations: Vec<Migration>,
    pub(super) pods: Vec<Pod>,
    /// Resources that this release cannot read, each with the reason. Their pods are left alone.
    pub(super) unreadable: Vec<(Subject, String)>,
    subjects: Vec<Subject>,
}

impl Snapshot {
    pub(super) async fn read(client: &Client, namespace: &str) -> kube::Result<Self> {
        use atoll_api::resources::{BuddyGroup, Coordinator};
        let (volumes, coordinators, groups, migrations, pods) = tokio::try_join!(
            list::<StorageVolume>(client, namespace),
            list::<Coordinator>(client, namespace),
            list::<BuddyGroup>(client, namespace),
            list::<Migration>(client, namespace),
            pods(client, namespace),
        )?;
        let mut snapshot = Self { pods, ..Self::default() };
        snapshot.resources = Resources {
            volumes: snapshot.parse(volumes),
            coordinators: snapshot.parse(coordinators),
            groups: snapshot.parse(groups),
        };
        snapshot.migrations = snapshot.parse(migrations);
        Ok(snapshot)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.subjects.is_empty() && self.unreadable.is_empty()
    }

    /// The subject of one of this snapshot's resources.
    pub(super) fn subject(&self, resource: &impl Resource) -> &Subject {
        let is_it = |subject: &&Subject| subject.object.metadata.uid == resource.meta().uid;
        self.subjects.iter().find(is_it).expect("the resource is from this snapshot")
    }

    fn parse<K: DeserializeOwned + Resource>(&mut self, subjects: Vec<Subject>) -> Vec<K> {
        let mut resources = Vec::new();
        for subject in subjects {
            match subject.object.clone().try_parse() {
                Ok(resource) => {
                    resources.push(resource);
                    self.subjects.push(subject);
                }
                Err(error) => self.unreadable.push((subject, atoll_api::describe(&error))),
            }
        }
        resources
    }
}

/// The pods that the operator has made.
pub(super) async fn pods(client: &Client, namespace: &str) -> kube::Result<Vec<Pod>> {
    let api = Api::namespaced(client.clone(), namespace);
    Ok(api.list(&ListParams::default().labels(labels::MANAGED)).await?.items)
}

async fn list<K>(client: &Client, namespace: &str) -> kube::Result<Vec<Subject>>
where
    K: Resource<DynamicType = ()>,
{
    let kind = ApiResource::erase::<K>(&());
    let api = Api::<DynamicObject>::namespaced_with(client.clone(), namespace, &kind);
    let mut objects = api.list(&ListParams::default()).await?.items;
    objects.retain(|object| object.metadata.deletion_timestamp.is_none());
    objects.sort_by_key(ResourceExt::creation_timestamp);
    Ok(objects.into_iter().map(|object| Subject { kind: kind.clone(), object }).collect())
}
