//! Follows the references between resources, and checks what no single field can.

use atoll_api::internal::Policy;
use atoll_api::quantity::{ByteSize, LeaseDuration};
use atoll_api::resources::{
    self, Access, BuddyGroup, Consistency, Coordinator, StorageVolume, StorageVolumeSpec,
};
use atoll_api::{Durability, Eviction};
use atoll_core::stored::SearchKey;
use atoll_runtime::budget::{Budget, BudgetError};
use kube::ResourceExt;

/// The most coordinators of one volume. More would add nothing.
const MAX_COORDINATORS: u32 = 5;
/// The most nodes of one group.
const MAX_NODES: u32 = 1000;

/// The resources of one namespace, or of one file. Of two that exclude each other, the first wins.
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
    /// One word for what is wrong, as a condition gives it.
    pub reason: &'static str,
    /// What is wrong, and what to do.
    pub message: String,
}

/// One cluster as it should be.
#[derive(Clone, Debug, PartialEq)]
pub struct Cluster {
    /// Where its data rests.
    pub volume: StorageVolumeSpec,
    /// What can be searched in it.
    pub search_keys: Vec<SearchKey>,
    /// When its buckets move.
    pub policy: Policy,
    /// Its coordinators, then its home groups, then its remote ones.
    pub sets: Vec<ProcessSet>,
}

/// The equal processes of one resource.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ProcessSet {
    /// The name of the `Coordinator` or the `BuddyGroup`.
    pub resource: String,
    /// How many should run at least.
    pub replicas: u32,
    /// How many more the load needs.
    pub added: u32,
    /// How many may run. It is no less than the two together.
    pub max_replicas: u32,
    /// The cluster's lease.
    pub lease: LeaseDuration,
    /// What they are.
    pub role: Role,
}

/// A process that should run.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Process {
    /// Unique in its cluster.
    pub name: String,
    /// What it is one of.
    pub set: ProcessSet,
    /// Whether it waits for a plan, instead of taking a first share of the buckets.
    pub starts_idle: bool,
}

/// What a process is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// A leader or a standby.
    Coordinator,
    /// A member of a home group.
    Node {
        /// All its memory.
        memory: ByteSize,
        /// The part that holds pages.
        cache_size: Option<ByteSize>,
        /// Whether it is preferred as an owner.
        access: Access,
        /// Its policy. That is set while it runs, and is no part of its arguments.
        eviction: Eviction,
        /// That of the volume.
        durability: Durability,
    },
    /// A member of a remote group.
    Remote {
        /// All its memory.
        memory: ByteSize,
        /// The part that holds pages.
        cache_size: Option<ByteSize>,
        /// Whether writers wait for it.
        consistency: Consistency,
    },
}

impl Cluster {
    /// The group through which remote groups reach home.
    pub fn home(&self) -> Option<&ProcessSet> {
        self.sets.iter().filter(|set| set.is_home()).min_by_key(|set| set.replicas == 0)
    }

    /// The variables that give the settings of the volume to the processes of `set`.
    pub fn environment(&self, set: &ProcessSet) -> Vec<(&'static str, String)> {
        let StorageVolumeSpec { s3, size_limit, allow_flush, .. } = &self.volume;
        let has_role = s3.as_ref().is_some_and(|s3| s3.instance_role) && !set.is_remote();
        let variables = [
            size_limit.map(|limit| ("ATOLL_SIZE_LIMIT", limit.0.to_string())),
            (*allow_flush && set.is_nodes()).then(|| ("ATOLL_ALLOW_FLUSH", "true".into())),
            has_role.then(|| ("ATOLL_S3_INSTANCE_ROLE", "true".into())),
        ];
        variables.into_iter().flatten().collect()
    }

    /// The processes of a first start.
    pub fn processes(&self) -> Vec<Process> {
        self.sets.iter().flat_map(|set| set.processes().take(set.replicas as usize)).collect()
    }
}

impl ProcessSet {
    /// How many should run.
    pub fn wanted(&self) -> u32 {
        self.replicas + self.added
    }

    /// `coordinator` or `node`.
    pub fn component(&self) -> &'static str {
        if self.is_nodes() { "node" } else { "coordinator" }
    }

    /// Whether it is a buddy group.
    pub fn is_nodes(&self) -> bool {
        self.role != Role::Coordinator
    }

    /// Whether its nodes own buckets.
    pub fn is_home(&self) -> bool {
        matches!(self.role, Role::Node { .. })
    }

    /// Whether its nodes acknowledge writes that are only in memory.
    pub fn has_keepers(&self) -> bool {
        matches!(self.role, Role::Node { durability: Durability::Memory, .. })
    }

    /// Whether its nodes only cache, and need no volume.
    pub fn is_remote(&self) -> bool {
        matches!(self.role, Role::Remote { .. })
    }

    /// What its processes' names begin with. The last word keeps a group's apart from a
    /// coordinator's.
    pub fn prefix(&self) -> String {
        format!("{}-{}", self.resource, self.component())
    }

    /// Every process that it could have, by number.
    pub fn processes(&self) -> impl Iterator<Item = Process> {
        (0..).map(|number| Process {
            name: format!("{}-{number}", self.prefix()),
            set: self.clone(),
            starts_idle: false,
        })
    }

    /// The number in a name, if it is the name of one of its processes.
    pub fn number_of(&self, name: &str) -> Option<u32> {
        name.strip_prefix(&self.prefix())?.strip_prefix('-')?.parse().ok()
    }
}

impl Process {
    /// The arguments of `atoll` that make it this process. A back end adds its ports, and its
    /// volume or the way home.
    pub fn arguments(&self) -> Vec<String> {
        let Self { name, set, starts_idle } = self;
        let mut arguments = vec![
            if set.is_remote() { "remote" } else { set.component() }.into(),
            format!("--name={name}"),
            format!("--lease={}", set.lease),
        ];
        if let Role::Node { memory, cache_size, .. } | Role::Remote { memory, cache_size, .. } =
            set.role
        {
            arguments.extend([format!("--group={}", set.resource), format!("--memory={memory}")]);
            arguments.extend(cache_size.map(|size| format!("--cache-size={size}")));
        }
        match set.role {
            Role::Node { access, durability, .. } => {
                arguments.extend(
                    (durability == Durability::Memory).then(|| "--durability=Memory".into()),
                );
                arguments.extend((access == Access::General).then(|| "--general-access".into()));
                arguments.extend(starts_idle.then(|| "--start-idle".into()));
            }
            Role::Remote { consistency: Consistency::Linearizable, .. } => {
                arguments.push("--linearizable".into())
            }
            _ => {}
        }
        arguments
    }
}

impl Resources {
    /// One cluster for each coordinator, and the flaws of the resources that are left out of them.
    pub fn resolve(&self) -> (Vec<Cluster>, Vec<Flaw>) {
        let (mut clusters, mut flaws) = (Vec::new(), Vec::new());
        for (index, coordinator) in self.coordinators.iter().enumerate() {
            match self.cluster_of(coordinator, &self.coordinators[..index]) {
                Ok(cluster) => clusters.push(cluster),
                Err(flaw) => flaws.push(flaw),
            }
        }
        let (home, remote): (Vec<_>, Vec<_>) =
            self.groups.iter().partition(|group| group.spec.role == resources::Role::Home);
        for group in home.into_iter().chain(remote) {
            flaws.extend(self.join(group, &mut clusters).err());
        }
        (clusters, flaws)
    }

    fn cluster_of(&self, own: &Coordinator, earlier: &[Coordinator]) -> Result<Cluster, Flaw> {
        let (name, spec) = (own.name_any(), &own.spec);
        let flaw = |field, reason, message| Flaw {
            kind: "Coordinator",
            name: name.clone(),
            field,
            reason,
            message,
        };
        let volume = find(&self.volumes, &spec.volume)
            .map_err(|why| flaw("volume", "VolumeNotFound", why))?;
        if volume.spec.claim.is_some() && volume.spec.s3.is_some() {
            let (name, message) = (volume.name_any(), "set claim or s3, not both".into());
            return Err(Flaw { kind: "StorageVolume", name, ..flaw("s3", "Invalid", message) });
        }
        if volume.spec.size_limit.is_some_and(|limit| limit < ByteSize::mebibytes(1)) {
            let (name, message) = (volume.name_any(), "must be at least 1Mi".into());
            return Err(Flaw {
                kind: "StorageVolume",
                name,
                ..flaw("sizeLimit", "Invalid", message)
            });
        }
        let search_keys = volume.spec.stored_search_keys().map_err(|why| Flaw {
            kind: "StorageVolume",
            name: volume.name_any(),
            ..flaw("searchKeys", "Invalid", why)
        })?;
        let is_rival = |other: &&Coordinator| {
            find(&self.volumes, &other.spec.volume).is_ok_and(|v| overlap(v, volume))
        };
        if let Some(rival) = earlier.iter().find(is_rival) {
            let message = format!(
                "Coordinator `{}` uses {} already; name another volume, or delete one of the two",
                rival.name_any(),
                location(volume)
            );
            return Err(flaw("volume", "VolumeInUse", message));
        }
        if !(1..=MAX_COORDINATORS).contains(&spec.replicas) {
            let message =
                format!("{} is out of range; choose from 1 to {MAX_COORDINATORS}", spec.replicas);
            return Err(flaw("replicas", "Invalid", message));
        }
        let (replicas, lease) = (spec.replicas, spec.lease_duration);
        let policy = spec.migration.policy().map_err(|why| flaw("migration", "Invalid", why))?;
        let set = ProcessSet {
            resource: name,
            replicas,
            added: 0,
            max_replicas: replicas,
            lease,
            role: Role::Coordinator,
        };
        Ok(Cluster { volume: volume.spec.clone(), search_keys, policy, sets: vec![set] })
    }

    fn join(&self, group: &BuddyGroup, clusters: &mut [Cluster]) -> Result<(), Flaw> {
        let (name, spec) = (group.name_any(), &group.spec);
        let flaw = |field, reason, message| Flaw {
            kind: "BuddyGroup",
            name: name.clone(),
            field,
            reason,
            message,
        };
        find(&self.coordinators, &spec.coordinator)
            .map_err(|why| flaw("coordinator", "CoordinatorNotFound", why))?;
        Budget::new(spec.memory, spec.cache_size).map_err(|error| match error {
            BudgetError::Memory(_) => flaw("memory", "Invalid", error.to_string()),
            BudgetError::Cache { .. } => flaw("cacheSize", "Invalid", error.to_string()),
        })?;
        if spec.replicas > MAX_NODES {
            let message =
                format!("{} is out of range; choose from 0 to {MAX_NODES}", spec.replicas);
            return Err(flaw("replicas", "Invalid", message));
        }
        let (replicas, max_replicas) = (spec.replicas, spec.max_replicas.unwrap_or(spec.replicas));
        if !(replicas..=MAX_NODES).contains(&max_replicas) {
            let message = format!(
                "{max_replicas} is out of range; choose from {replicas}, which is replicas, to {MAX_NODES}"
            );
            return Err(flaw("maxReplicas", "Invalid", message));
        }
        if let Some(limit) = memory_limit(group).filter(|limit| *limit < spec.memory) {
            let message = format!(
                "the memory limit of {limit} is below the node's {}; raise it, or leave it out",
                spec.memory
            );
            return Err(flaw("pod", "Invalid", message));
        }
        let Some(cluster) = clusters.iter_mut().find(|c| c.sets[0].resource == spec.coordinator)
        else {
            let message = format!("Coordinator `{}` cannot run; see its status", spec.coordinator);
            return Err(flaw("coordinator", "CoordinatorNotReady", message));
        };
        let (memory, cache_size) = (spec.memory, spec.cache_size);
        let role = match spec.role {
            resources::Role::Home => Role::Node {
                memory,
                cache_size,
                access: spec.access,
                eviction: spec.eviction,
                durability: cluster.volume.durability,
            },
            resources::Role::Remote if spec.max_replicas.is_some() => {
                let message =
                    "a remote group does not grow by itself; leave maxReplicas out".into();
                return Err(flaw("maxReplicas", "Invalid", message));
            }
            resources::Role::Remote if spec.eviction != Eviction::default() => {
                let message = "a remote group has no choice of eviction; leave it out".into();
                return Err(flaw("eviction", "Invalid", message));
            }
            resources::Role::Remote if cluster.home().is_none() => {
                let message = format!(
                    "a remote group needs a home group of Coordinator `{}`; declare one",
                    spec.coordinator
                );
                return Err(flaw("role", "NoHomeGroup", message));
            }
            resources::Role::Remote => Role::Remote {
                memory,
                cache_size,
                consistency: spec.consistency.unwrap_or(Consistency::Session),
            },
        };
        let added = group.status.as_ref().map_or(0, |status| status.added_replicas.max(0) as u32);
        let added = added.min(max_replicas - replicas);
        let lease = cluster.sets[0].lease;
        cluster.sets.push(ProcessSet {
            resource: name,
            replicas,
            added,
            max_replicas,
            lease,
            role,
        });
        Ok(())
    }
}

fn memory_limit(group: &BuddyGroup) -> Option<ByteSize> {
    group.spec.pod.as_ref()?.resources.as_ref()?.limits.as_ref()?.get("memory")?.0.parse().ok()
}

/// The id that a pod has found on a volume, once one has opened it.
pub(crate) fn known_id(volume: &StorageVolume) -> Option<String> {
    volume.status.as_ref()?.id.clone()
}

/// The claim that a volume rests in, unless it is in S3.
pub(crate) fn claim_name(volume: &StorageVolume) -> String {
    let existing = volume.spec.claim.as_ref().and_then(|claim| claim.existing.clone());
    existing.unwrap_or_else(|| format!("{}-data", volume.name_any()))
}

/// Where a volume's data is, for people and for telling two volumes apart.
pub(crate) fn location(volume: &StorageVolume) -> String {
    match &volume.spec.s3 {
        Some(s3) => format!("s3://{}/{}", s3.bucket, s3.prefix.trim_matches('/')),
        None => match volume.spec.claim.as_ref().and_then(|claim| claim.sub_path.as_ref()) {
            Some(folder) => format!("pvc/{}/{folder}", claim_name(volume)),
            None => format!("pvc/{}", claim_name(volume)),
        },
    }
}

/// Whether two volumes are in one place, or one is within the other's folder of a claim.
fn overlap(a: &StorageVolume, b: &StorageVolume) -> bool {
    let is_claim = a.spec.s3.is_none();
    let (a, b) = (location(a) + "/", location(b) + "/");
    a == b || (is_claim && (a.starts_with(&b) || b.starts_with(&a)))
}

/// Finds the resource that a reference names, or says which ones there are.
pub(crate) fn find<'a, K>(all: &'a [K], wanted: &str) -> Result<&'a K, String>
where
    K: kube::Resource<DynamicType = ()>,
{
    all.iter().find(|resource| resource.name_any() == wanted).ok_or_else(|| {
        let (kind, names) = (K::kind(&()), Vec::from_iter(all.iter().map(K::name_any)));
        let others = match names.is_empty() {
            true => String::new(),
            false => format!(", only `{}`", names.join("`, `")),
        };
        format!("there is no {kind} named `{wanted}`{others}; declare it, or correct the name")
    })
}
