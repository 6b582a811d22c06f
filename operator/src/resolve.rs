//! Follows the references between resources, and checks what no single field can.

use atoll_api::quantity::{ByteSize, LeaseDuration};
use atoll_api::resources::{BuddyGroup, Coordinator, StorageVolume, StorageVolumeSpec};
use atoll_node::{Budget, BudgetError};

/// The most coordinators of one volume. More would add nothing.
pub const MAX_COORDINATORS: u32 = 5;

/// The resources of one namespace, or of one file.
#[derive(Clone, Debug, Default)]
pub struct Resources {
    /// Where data rests.
    pub volumes: Vec<StorageVolume>,
    /// Each is the head of one cluster.
    pub coordinators: Vec<Coordinator>,
    /// The nodes.
    pub groups: Vec<BuddyGroup>,
}

/// A field of a resource that cannot work as it is.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{kind} `{name}`: spec.{field}: {message}")]
pub struct Flaw {
    /// The resource's kind.
    pub kind: &'static str,
    /// Its name.
    pub name: String,
    /// The field of its `spec`.
    pub field: &'static str,
    /// What is wrong, and what to do.
    pub message: String,
}

/// One cluster as it should be.
#[derive(Clone, Debug, PartialEq)]
pub struct Cluster {
    /// Where its data rests.
    pub volume: StorageVolumeSpec,
    /// Its coordinators, then its nodes.
    pub processes: Vec<Process>,
}

/// A process that should run.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Process {
    /// Unique in its cluster.
    pub name: String,
    /// The cluster's lease.
    pub lease: LeaseDuration,
    /// What it is.
    pub role: Role,
}

/// What a process is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Role {
    /// A leader or a standby.
    Coordinator,
    /// A member of a buddy group.
    Node {
        /// The group's name.
        group: String,
        /// All its memory.
        memory: ByteSize,
        /// The part that holds pages.
        cache_size: Option<ByteSize>,
    },
}

impl Process {
    /// The arguments of `atoll` that make it this process. A back end adds its ports and volume.
    pub fn arguments(&self) -> Vec<String> {
        let mut arguments = match &self.role {
            Role::Coordinator => vec!["coordinator".to_owned()],
            Role::Node { group, memory, cache_size } => {
                let fixed =
                    ["node".to_owned(), format!("--group={group}"), format!("--memory={memory}")];
                fixed
                    .into_iter()
                    .chain(cache_size.map(|size| format!("--cache-size={size}")))
                    .collect()
            }
        };
        arguments.extend([format!("--name={}", self.name), format!("--lease={}", self.lease)]);
        arguments
    }
}

impl Resources {
    /// One cluster for each coordinator, or the first flaw.
    pub fn resolve(&self) -> Result<Vec<Cluster>, Flaw> {
        for group in &self.groups {
            let flaw = |field, message| Flaw {
                kind: "BuddyGroup",
                name: name(&group.metadata.name),
                field,
                message,
            };
            let names = self.coordinators.iter().map(|coordinator| &coordinator.metadata.name);
            position("Coordinator", &group.spec.coordinator, names)
                .map_err(|why| flaw("coordinator", why))?;
            Budget::new(group.spec.memory, group.spec.cache_size).map_err(|error| match error {
                BudgetError::Memory(_) => flaw("memory", error.to_string()),
                BudgetError::Cache { .. } => flaw("cacheSize", error.to_string()),
            })?;
        }
        self.coordinators.iter().map(|coordinator| self.cluster_of(coordinator)).collect()
    }

    fn cluster_of(&self, coordinator: &Coordinator) -> Result<Cluster, Flaw> {
        let (own_name, spec) = (name(&coordinator.metadata.name), &coordinator.spec);
        let flaw =
            |field, message| Flaw { kind: "Coordinator", name: own_name.clone(), field, message };
        let names = self.volumes.iter().map(|volume| &volume.metadata.name);
        let volume =
            position("StorageVolume", &spec.volume, names).map_err(|why| flaw("volume", why))?;
        if !(1..=MAX_COORDINATORS).contains(&spec.replicas) {
            return Err(flaw(
                "replicas",
                format!("{} is out of range; choose from 1 to {MAX_COORDINATORS}", spec.replicas),
            ));
        }

        let process = |name, role| Process { name, lease: spec.lease_duration, role };
        let mut processes: Vec<_> = (0..spec.replicas)
            .map(|index| process(format!("{own_name}-coordinator-{index}"), Role::Coordinator))
            .collect();
        for group in self.groups.iter().filter(|group| group.spec.coordinator == own_name) {
            let (group, spec) = (name(&group.metadata.name), &group.spec);
            if spec.replicas > MAX_NODES {
                let message =
                    format!("{} is out of range; choose from 0 to {MAX_NODES}", spec.replicas);
                return Err(Flaw { kind: "BuddyGroup", name: group, field: "replicas", message });
            }
            let role = Role::Node {
                group: group.clone(),
                memory: spec.memory,
                cache_size: spec.cache_size,
            };
            // The middle word keeps a group's processes apart from a coordinator's, whatever their names.
            processes.extend(
                (0..spec.replicas)
                    .map(|index| process(format!("{group}-node-{index}"), role.clone())),
            );
        }
        Ok(Cluster { volume: self.volumes[volume].spec.clone(), processes })
    }
}

/// The most nodes of one group.
const MAX_NODES: u32 = 1000;

fn name(name: &Option<String>) -> String {
    name.clone().unwrap_or_default()
}

/// Finds the resource that a reference names, or says which ones there are.
fn position<'a>(
    kind: &str,
    wanted: &str,
    names: impl Iterator<Item = &'a Option<String>>,
) -> Result<usize, String> {
    let names: Vec<_> = names.map(name).collect();
    names.iter().position(|name| name == wanted).ok_or_else(|| match names.is_empty() {
        true => format!("there is no {kind} named `{wanted}`; declare one"),
        false => format!("there is no {kind} named `{wanted}`, only `{}`", names.join("`, `")),
    })
}
