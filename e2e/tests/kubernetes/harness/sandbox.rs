//! One test's namespace.

use std::any::Any;
use std::net::SocketAddr;
use std::ops::Deref;

use atoll_api::resources::Migration;
use atoll_client::{Client, ClientBuilder};
use k8s_openapi::api::core::v1::{Pod, Secret, Service};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::api::{ApiResource, DynamicObject, GroupVersionKind, ListParams};
use kube::config::KubeConfigOptions;
use kube::{Api, Config};
use tokio::sync::{OnceCell, RwLock};

use super::{Shell, context, until};

/// The name of the resources of a sandbox's cluster.
pub(crate) const GROUP: &str = "quickstart";
/// Selects its nodes' pods.
pub(crate) const NODES: &str = "atoll.dev/group=quickstart";

/// Tests share the Kubernetes cluster, but for those that disturb all of it.
static TURNS: RwLock<()> = RwLock::const_new(());
static DEFINITIONS: OnceCell<()> = OnceCell::const_new();

pub(crate) struct Sandbox {
    shell: Shell,
    pub(crate) kube: kube::Client,
    _turn: Box<dyn Any + Send + Sync>,
}

impl Deref for Sandbox {
    type Target = Shell;

    fn deref(&self) -> &Shell {
        &self.shell
    }
}

impl Sandbox {
    /// An empty namespace.
    pub(crate) async fn shared(name: &str) -> Self {
        Self::new(name, Box::new(TURNS.read().await)).await
    }

    /// An empty namespace, while no other test runs.
    pub(crate) async fn alone(name: &str) -> Self {
        Self::new(name, Box::new(TURNS.write().await)).await
    }

    async fn new(name: &str, turn: Box<dyn Any + Send + Sync>) -> Self {
        let options =
            KubeConfigOptions { context: Some(context()), ..KubeConfigOptions::default() };
        let kube = Config::from_kubeconfig(&options).await.unwrap().try_into().unwrap();
        let shell = Shell { namespace: format!("atoll-{name}-{}", std::process::id()) };
        let define = "kubectl apply -f crds -o name | grep ^customresourcedefinition |
            { kubectl wait --for condition=Established $(cat); }";
        DEFINITIONS.get_or_init(async || _ = shell.run(define).await).await;
        shell
            .run(
                "kubectl create namespace $NAMESPACE
                kubectl label namespace $NAMESPACE pod-security.kubernetes.io/enforce=restricted",
            )
            .await;
        Self { shell, kube, _turn: turn }
    }

    pub(crate) async fn with_operator(self) -> Self {
        self.install_operator("").await;
        self
    }

    pub(crate) async fn install_operator(&self, flags: &str) {
        let own = "--set watchNamespace=$NAMESPACE --set crds.install=false";
        self.run(&format!("helm install atoll-operator charts/atoll-operator {own} {flags}")).await;
    }

    /// Adds an operator and the quickstart, and waits until that is ready.
    pub(crate) async fn with_cluster(self) -> Self {
        self.install_operator("").await;
        self.apply_quickstart().await;
        self
    }

    /// The same with one coordinator and one node.
    pub(crate) async fn with_small_cluster(self) -> Self {
        self.install_operator("").await;
        self.apply("StorageVolume", GROUP, "{}").await;
        self.apply("Coordinator", GROUP, "{volume: quickstart, replicas: 1}").await;
        self.apply("BuddyGroup", GROUP, "{coordinator: quickstart, replicas: 1}").await;
        self.until_ready().await;
        self
    }

    /// Ownership does not follow use in it, so that a test knows the shares and the migrations.
    pub(crate) async fn apply_quickstart(&self) {
        self.run("kubectl apply -f manifests/quickstart.yaml").await;
        self.patch("coordinator/quickstart", r#"{"migration": {"followUse": false}}"#).await;
        self.until_ready().await;
    }

    /// Waits until the coordinator and the group are ready under their latest specs.
    pub(crate) async fn until_ready(&self) {
        for kind in ["BuddyGroup", "Coordinator", "BuddyGroup"] {
            self.until_reason(kind, GROUP, "Ready").await;
        }
    }

    /// Waits until a resource's first condition has this reason, and returns its message.
    pub(crate) async fn until_reason(&self, kind: &str, name: &str, reason: &str) -> String {
        let resource = ApiResource::from_gvk(&GroupVersionKind::gvk("atoll.dev", "v1alpha1", kind));
        let api =
            Api::<DynamicObject>::namespaced_with(self.kube.clone(), &self.namespace, &resource);
        until(&format!("{kind} {name} says {reason}"), async || {
            let object = api.get(name).await.ok()?;
            let first: Condition =
                serde_json::from_value(object.data["status"]["conditions"][0].clone()).ok()?;
            let is_current = first.observed_generation == object.metadata.generation;
            (is_current && first.reason == reason).then_some(first.message)
        })
        .await
    }

    pub(crate) async fn pods(&self, selector: &str) -> Vec<Pod> {
        let api = Api::namespaced(self.kube.clone(), &self.namespace);
        api.list(&ListParams::default().labels(selector)).await.unwrap().items
    }

    pub(crate) async fn migrations(&self) -> Vec<Migration> {
        let api = Api::namespaced(self.kube.clone(), &self.namespace);
        api.list(&ListParams::default()).await.unwrap().items
    }

    pub(crate) async fn leader(&self) -> String {
        self.run("kubectl get coordinator quickstart -o jsonpath={.status.leader}").await
    }

    /// The address of the group's Service.
    pub(crate) async fn endpoint(&self) -> String {
        let api = Api::<Service>::namespaced(self.kube.clone(), &self.namespace);
        let ip = api.get(GROUP).await.unwrap().spec.unwrap().cluster_ip.unwrap();
        SocketAddr::new(ip.parse().unwrap(), 7400).to_string()
    }

    pub(crate) async fn password(&self) -> String {
        let api = Api::<Secret>::namespaced(self.kube.clone(), &self.namespace);
        let mut data = api.get("quickstart-credentials").await.unwrap().data.unwrap();
        String::from_utf8(data.remove("password").unwrap().0).unwrap()
    }

    pub(crate) async fn builder(&self) -> ClientBuilder {
        Client::builder(self.endpoint().await).password(self.password().await)
    }

    /// Waits for the kube-proxies, which may hear of a ready pod after the operator does.
    pub(crate) async fn client(&self) -> Client {
        until("the Service answers", async || self.builder().await.connect().await.ok()).await
    }

    /// The sum of one series over the pods that `selector` picks.
    pub(crate) async fn metric(&self, selector: &str, series: &str) -> f64 {
        let mut sum = 0.0;
        for pod in self.pods(selector).await.into_iter().filter(super::is_serving) {
            let address =
                SocketAddr::new(pod.status.unwrap().pod_ip.unwrap().parse().unwrap(), 9400);
            sum += atoll_e2e::metric(&address.to_string(), series).await.unwrap();
        }
        sum
    }

    pub(crate) async fn failovers(&self) -> f64 {
        self.metric("app.kubernetes.io/component=coordinator", "atoll_failovers_total").await
    }

    pub(crate) async fn restart_operator(&self) {
        self.run("kubectl delete pod -l app.kubernetes.io/name=atoll-operator --force").await;
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.clean_up(
                "kubectl get atoll,pods -o wide
                kubectl logs -l app.kubernetes.io/name --prefix --tail 25 --max-log-requests 20",
            );
        }
        self.clean_up("kubectl delete namespace $NAMESPACE --wait=false");
    }
}
