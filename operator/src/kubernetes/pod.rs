//! The Pod of a process.

use std::collections::BTreeMap;

use atoll_api::quantity::ByteSize;
use atoll_api::resources::{CaBundle, CredentialSettings, PodSettings, TlsSettings};
use k8s_openapi::api::core::v1::{
    Affinity, Container, Pod, PodSecurityContext, ResourceRequirements, Toleration,
};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use kube::ResourceExt;
use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_64;

use super::claim::Claim;
use super::labels::{self, Labels};
use super::object::{metadata, typed};
use super::passwords::{client_secret, peer_secret};
use super::snapshot::Subject;
use super::volume::{Mount, Usable};
use crate::resolve::{Process, ProcessSet, Role};

pub(super) const GRPC_PORT: u16 = 7400;
pub(super) const REDIS_PORT: u16 = 6379;
const METRICS_PORT: u16 = 9400;
pub(super) const CONTAINER: &str = "atoll";
pub(super) const TLS_VOLUME: &str = "tls";
const VOLUME_ID_FLAG: &str = "--volume-id=";
const S3_CA_VOLUME: &str = "s3-ca";
const S3_CA_FILE: &str = "ca.crt";
/// The image's user.
const USER: u32 = 65532;
const HOSTNAME: &str = "kubernetes.io/hostname";
/// The volume fences a pod that only seems dead, so nothing is gained by waiting for its machine.
const LOST_NODE_SECONDS: u32 = 10;

/// All that the pods of one set have in common.
pub(super) struct Template<'a> {
    pub(super) set: &'a ProcessSet,
    pub(super) owner: &'a Subject,
    pub(super) coordinator: &'a str,
    pub(super) credentials: CredentialSettings,
    pub(super) tls: Option<&'a TlsSettings>,
    pub(super) volume: &'a Usable,
    pub(super) environment: Vec<(&'static str, String)>,
    /// The group whose Service a remote group reaches home through.
    pub(super) home: &'a str,
    pub(super) image: &'a str,
    pub(super) settings: PodSettings,
}

impl Template<'_> {
    /// The pod of a process.
    pub(super) fn pod(&self, process: &Process) -> Pod {
        let mut pod = self.build(&process.name, self.arguments(process));
        if self.mount().is_some() {
            let containers = pod.spec.iter_mut().flat_map(|spec| &mut spec.containers);
            containers.for_each(|container| self.bind_to_volume(container));
        }
        pod.labels_mut().insert(labels::SPEC_HASH.into(), self.hash());
        let annotations = pod.annotations_mut();
        annotations.extend(self.claim().map(|claim| (labels::CLAIM.into(), claim.uid.clone())));
        let marks = self.autoscaler_annotations().into_iter();
        annotations.extend(marks.filter_map(|(key, value)| Some((key.into(), value?.into()))));
        pod
    }

    /// Makes a process refuse any other volume, such as an emptied one, which would otherwise give
    /// the Service a second store. A cluster's first pods are made before the id is known. They get
    /// it later as an annotation, which the kubelet reads whenever it starts their container.
    fn bind_to_volume(&self, container: &mut Container) {
        match &self.volume.id {
            Some(id) => {
                container.args.get_or_insert_default().push(format!("{VOLUME_ID_FLAG}{id}"))
            }
            None => {
                let annotation = format!("metadata.annotations['{}']", labels::VOLUME_ID);
                let variable = from_field("ATOLL_VOLUME_ID", &annotation);
                container.env.get_or_insert_default().push(typed(variable));
            }
        }
    }

    /// The id to annotate a running pod with, if it has yet to learn it.
    pub(super) fn missing_volume_id(&self, pod: &Pod) -> Option<&str> {
        let lacks_it = self.mount().is_some() && volume_id(pod).is_none();
        self.volume.id.as_deref().filter(|_| lacks_it && self.volume.is_used_by(pod))
    }

    /// Tells the cluster autoscaler and Karpenter whether they may evict a pod, which they must not
    /// if no other can serve meanwhile. That changes as a group scales, so it is no part of the hash.
    pub(super) fn autoscaler_annotations(&self) -> BTreeMap<&'static str, Option<&str>> {
        let must_stay = self.is_on_one_machine() || self.set.wanted() <= 1;
        // Unless told, the autoscaler keeps any machine with the pod of an unknown controller.
        let is_safe = if must_stay { "false" } else { "true" };
        let defaults = [
            ("cluster-autoscaler.kubernetes.io/safe-to-evict", Some(is_safe)),
            ("karpenter.sh/do-not-disrupt", must_stay.then_some("true")),
        ];
        let own = |key: &str| self.settings.annotations.get(key).map(String::as_str);
        defaults.into_iter().map(|(key, value)| (key, own(key).or(value))).collect()
    }

    /// Changes with anything that a running pod should be replaced for.
    pub(super) fn hash(&self) -> String {
        let first = self.set.processes().next().expect("there is no last process");
        let pod = self.build("", self.arguments(&first));
        // A pod reads the S3 credentials and authorities only when it starts.
        let text = json!([pod, self.mount().map(|_| &self.volume.credentials_hash)]).to_string();
        format!("{:016x}", xxh3_64(text.as_bytes()))
    }

    /// Whether its pods must share a machine with the others that mount the volume.
    pub(super) fn is_on_one_machine(&self) -> bool {
        self.mount().is_some() && self.volume.is_on_one_machine()
    }

    /// The labels of the pods that its own must share a machine with.
    fn machine_mates(&self) -> Option<Labels> {
        let claim = self.claim().filter(|_| self.is_on_one_machine())?;
        Some(match claim.sub_path {
            None => labels::from([
                (labels::COORDINATOR, self.coordinator),
                (labels::ONE_MACHINE, "true"),
            ]),
            // Other clusters may have folders in the claim too. Its name may be too long for a label.
            Some(_) => {
                let claim = format!("{:016x}", xxh3_64(claim.name.as_bytes()));
                labels::from([(labels::ONE_MACHINE, &claim)])
            }
        })
    }

    fn mount(&self) -> Option<&Mount> {
        (!self.set.is_remote()).then_some(&self.volume.mount)
    }

    fn claim(&self) -> Option<&Claim> {
        match self.mount()? {
            Mount::Claim(claim) => Some(claim),
            Mount::S3(_) => None,
        }
    }

    fn ca_bundle(&self) -> Option<&CaBundle> {
        match self.mount()? {
            Mount::Claim(_) => None,
            Mount::S3(s3) => s3.ca_bundle.as_ref(),
        }
    }

    /// A coordinator has no clients.
    fn users_secret(&self) -> Option<&String> {
        self.credentials.users_secret.as_ref().filter(|_| self.set.is_nodes())
    }

    fn build(&self, name: &str, arguments: Vec<String>) -> Pod {
        let mut labels = self.settings.labels.clone();
        labels.extend(labels::of_set(self.coordinator, self.set));
        labels.extend(self.machine_mates().into_iter().flatten());
        let metadata = metadata(name, labels, self.owner);
        let mut pod: Pod = typed(json!({ "metadata": metadata, "spec": self.spec(arguments) }));
        let annotations = pod.annotations_mut();
        annotations.extend(self.settings.annotations.clone());
        annotations.insert(labels::VOLUME.into(), self.volume.location.clone());
        pod
    }

    fn spec(&self, arguments: Vec<String>) -> Value {
        let settings = &self.settings;
        let secret = |volume, name| json!({ "name": volume, "secret": { "secretName": name } });
        let mut volumes = vec![
            secret("client-password", client_secret(self.coordinator)),
            secret("peer-password", peer_secret(self.coordinator)),
        ];
        volumes.extend(self.users_secret().map(|name| secret("users", name.clone())));
        volumes.extend(self.tls.map(|tls| secret(TLS_VOLUME, tls.secret.clone())));
        if let Some(Claim { name, .. }) = self.claim() {
            volumes
                .push(json!({ "name": "volume", "persistentVolumeClaim": { "claimName": name } }));
        }
        volumes.extend(self.ca_bundle().map(|CaBundle { secret, config_map, key }| {
            let items = json!([{ "key": key, "path": S3_CA_FILE }]);
            json!({
                "name": S3_CA_VOLUME,
                "secret": secret.as_ref().map(|name| json!({ "secretName": name, "items": items })),
                "configMap": config_map.as_ref().map(|name| json!({ "name": name, "items": items })),
            })
        }));
        json!({
            "containers": [self.container(arguments, &volumes)],
            "volumes": volumes,
            "terminationGracePeriodSeconds": 30,
            "automountServiceAccountToken": false,
            "enableServiceLinks": false,
            "securityContext": self.security_context(),
            "affinity": self.affinity(),
            "tolerations": self.tolerations(),
            "nodeSelector": settings.node_selector,
            "topologySpreadConstraints": settings.topology_spread_constraints,
            "priorityClassName": settings.priority_class_name,
            "serviceAccountName": settings.service_account_name,
            "imagePullSecrets": settings.image_pull_secrets,
        })
    }

    fn container(&self, arguments: Vec<String>, volumes: &[Value]) -> Value {
        let mount = |volume: &Value| {
            let name = volume["name"].as_str().unwrap_or_default();
            json!({ "name": name, "mountPath": format!("/atoll/{name}") })
        };
        let machine = self.set.has_keepers().then(|| from_field("NODE_NAME", "spec.nodeName"));
        let ca_bundle = self
            .ca_bundle()
            .map(|_| ("AWS_CA_BUNDLE", format!("/atoll/{S3_CA_VOLUME}/{S3_CA_FILE}")));
        let of_volume = self.environment.iter().cloned().chain(ca_bundle);
        let env = [from_field("POD_IP", "status.podIP")]
            .into_iter()
            .chain(machine)
            .chain(of_volume.map(|(name, value)| json!({ "name": name, "value": value })))
            .chain(self.settings.env.iter().map(|v| json!(v)));
        let credentials = match self.mount() {
            Some(Mount::S3(s3)) => s3.credentials_secret.as_ref(),
            _ => None,
        };
        let probe = |path, period_seconds, failures| {
            json!({
                "httpGet": { "path": path, "port": "metrics" },
                "periodSeconds": period_seconds, "failureThreshold": failures, "timeoutSeconds": 3,
            })
        };
        let redis = self.set.is_nodes().then_some(("redis", REDIS_PORT));
        let ports = [("grpc", GRPC_PORT), ("metrics", METRICS_PORT)].into_iter().chain(redis);
        let ports = ports.map(|(name, port)| json!({ "name": name, "containerPort": port }));
        json!({
            "name": CONTAINER,
            "image": self.image,
            "args": arguments,
            "env": Vec::from_iter(env),
            "envFrom": credentials.map(|name| json!([{ "secretRef": { "name": name } }])),
            "ports": Vec::from_iter(ports),
            "resources": self.resources(),
            "volumeMounts": Vec::from_iter(volumes.iter().map(mount)),
            "startupProbe": probe("/livez", 1, 300),
            "readinessProbe": probe("/readyz", 2, 2),
            "livenessProbe": probe("/livez", 5, 4),
            // This is how a condition comes to quote the error that a process ended with.
            "terminationMessagePolicy": "FallbackToLogsOnError",
            "securityContext": {
                "allowPrivilegeEscalation": false,
                "readOnlyRootFilesystem": true,
                "capabilities": { "drop": ["ALL"] },
            },
        })
    }

    fn arguments(&self, process: &Process) -> Vec<String> {
        let mut arguments = process.arguments();
        arguments.extend([
            "--advertise=$(POD_IP)".into(),
            format!("--listen=:{GRPC_PORT}"),
            format!("--metrics=:{METRICS_PORT}"),
            match self.credentials.allow_anyone {
                true => "--allow-anyone".into(),
                false => "--client-passwords=/atoll/client-password".into(),
            },
            "--peer-passwords=/atoll/peer-password".into(),
        ]);
        arguments.extend(self.set.has_keepers().then(|| "--machine=$(NODE_NAME)".into()));
        arguments.extend(self.users_secret().map(|_| "--users=/atoll/users".into()));
        if let Some(tls) = self.tls {
            arguments.push(format!("--tls=/atoll/{TLS_VOLUME}"));
            arguments.extend(tls.allow_plaintext.then(|| "--allow-plaintext".into()));
        }
        match self.mount() {
            None => arguments.push(format!("--home={}:{GRPC_PORT}", self.home)),
            // The kubelet would make a mount's `subPath` as root, where the pod may not write.
            Some(Mount::Claim(Claim { sub_path: Some(folder), .. })) => {
                arguments.push(format!("--volume=/atoll/volume/{folder}"));
            }
            Some(Mount::Claim(_)) => arguments.push("--volume=/atoll/volume".into()),
            Some(Mount::S3(s3)) => {
                arguments.push(format!("--volume=s3://{}/{}", s3.bucket, s3.prefix));
                arguments.extend(s3.region.iter().map(|region| format!("--s3-region={region}")));
                arguments.extend(s3.endpoint.iter().map(|url| format!("--s3-endpoint={url}")));
            }
        }
        if self.set.is_nodes() {
            arguments.push(format!("--resp=:{REDIS_PORT}"));
            // Every kube-proxy needs a moment to take the pod out of the Service.
            arguments.push("--linger=3s".into());
        }
        arguments
    }

    fn resources(&self) -> ResourceRequirements {
        let (cpu, request, limit) = match self.set.role {
            Role::Coordinator => ("20m", ByteSize::mebibytes(32), ByteSize::mebibytes(256)),
            // The margin is for what `memory` leaves out: connections, the allocator's slack, and
            // the kernel's memory for sockets and files.
            Role::Node { memory, .. } | Role::Remote { memory, .. } => {
                let limit = ByteSize::mebibytes((memory.0 + memory.0 / 4).div_ceil(1 << 20) + 32);
                ("100m", limit, limit)
            }
        };
        let mut resources = self.settings.resources.clone().unwrap_or_default();
        let (requests, limits) =
            (resources.requests.get_or_insert_default(), resources.limits.get_or_insert_default());
        // Where a user sets only a limit, Kubernetes requests as much. Ours could be above it.
        if !limits.contains_key("cpu") {
            requests.entry("cpu".into()).or_insert(Quantity(cpu.into()));
        }
        if !limits.contains_key("memory") {
            let asked = requests.entry("memory".into()).or_insert(Quantity(request.to_string()));
            let limit = asked.0.parse().map_or(limit, |asked| limit.max(asked));
            limits.insert("memory".into(), Quantity(limit.to_string()));
        }
        resources
    }

    fn security_context(&self) -> PodSecurityContext {
        let mut context = self.settings.security_context.clone().unwrap_or_else(|| {
            typed(json!({
                "runAsUser": USER, "runAsGroup": USER, "fsGroup": USER,
                "fsGroupChangePolicy": "OnRootMismatch",
            }))
        });
        context.run_as_non_root.get_or_insert(true);
        context.seccomp_profile.get_or_insert_with(|| typed(json!({ "type": "RuntimeDefault" })));
        // A platform that picks the user, as OpenShift does, also picks a level, and refuses others.
        if let Some(claim) = self.claim().filter(|_| context.run_as_user.is_some()) {
            let level = selinux_level(&self.owner.object.namespace().unwrap_or_default(), claim);
            context.se_linux_options.get_or_insert_with(|| typed(json!({ "level": level })));
        }
        context
    }

    fn affinity(&self) -> Affinity {
        let term =
            |labels, key| json!({ "labelSelector": { "matchLabels": labels }, "topologyKey": key });
        let apart = |weight, key| {
            let mut term: Value = term(labels::selector(self.set), key);
            // The pods that a roll is about to remove do not count.
            term["matchLabelKeys"] = json!([labels::SPEC_HASH]);
            json!({ "weight": weight, "podAffinityTerm": term })
        };
        let mut affinity = self.settings.affinity.clone().unwrap_or_default();
        affinity.pod_anti_affinity.get_or_insert_with(|| {
            let terms = [apart(100, HOSTNAME), apart(50, "topology.kubernetes.io/zone")];
            typed(json!({ "preferredDuringSchedulingIgnoredDuringExecution": terms }))
        });
        if let Some(mates) = self.machine_mates() {
            let together = affinity.pod_affinity.get_or_insert_default();
            let terms = &mut together.required_during_scheduling_ignored_during_execution;
            terms.get_or_insert_default().push(typed(term(mates, HOSTNAME)));
        }
        affinity
    }

    fn tolerations(&self) -> Vec<Toleration> {
        let mut tolerations = self.settings.tolerations.clone();
        for key in ["node.kubernetes.io/not-ready", "node.kubernetes.io/unreachable"] {
            if tolerations.iter().all(|own| own.key.as_deref() != Some(key)) {
                tolerations.push(typed(json!({
                    "key": key, "operator": "Exists", "effect": "NoExecute",
                    "tolerationSeconds": LOST_NODE_SECONDS,
                })));
            }
        }
        tolerations
    }
}

/// The id of the only volume that a pod accepts.
pub(super) fn volume_id(pod: &Pod) -> Option<&str> {
    let containers = pod.spec.iter().flat_map(|spec| &spec.containers);
    let mut arguments = containers.flat_map(|container| container.args.iter().flatten());
    let in_flag = arguments.find_map(|argument| argument.strip_prefix(VOLUME_ID_FLAG));
    in_flag.or_else(|| pod.annotations().get(labels::VOLUME_ID).map(String::as_str))
}

/// An environment variable that holds a field of the pod.
fn from_field(name: &str, path: &str) -> Value {
    json!({ "name": name, "valueFrom": { "fieldRef": { "fieldPath": path } } })
}

/// The level of all pods that mount a claim. Without one, the container runtime would draw a level
/// for each pod and relabel the files with it, which locks the earlier pods out.
fn selinux_level(namespace: &str, claim: &Claim) -> String {
    let hash = xxh3_64(format!("{namespace}/{}", claim.name).as_bytes());
    // Two different ones of the 1,024 categories, the lower first.
    format!("s0:c{},c{}", hash % 512, 512 + (hash >> 32) % 512)
}
