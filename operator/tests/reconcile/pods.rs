//! What the pods get from their resources.

use serde_json::{Value, json};

use crate::api_server::ApiServer;
use crate::{declare, declare_cluster, until, until_exists, until_reason, with_operator};

/// What a pod tells the cluster autoscaler, and Karpenter.
fn marks(pod: &Value) -> Value {
    let annotations = &pod["metadata"]["annotations"];
    json!([
        annotations["cluster-autoscaler.kubernetes.io/safe-to-evict"],
        annotations["karpenter.sh/do-not-disrupt"],
    ])
}

fn variable(pod: &Value, name: &str) -> Value {
    let mut variables = pod["spec"]["containers"][0]["env"].as_array().unwrap().iter();
    variables
        .find(|found| found["name"] == name)
        .map_or(Value::Null, |found| found["value"].clone())
}

#[tokio::test]
async fn autoscalers_may_evict_only_a_pod_that_another_stands_in_for() {
    let (stays, may_go) = (json!(["false", "true"]), json!(["true", null]));
    let api = ApiServer::start().await;
    declare_cluster(&api, "once", json!({ "claim": { "accessMode": "ReadWriteOnce" } }));
    declare_cluster(&api, "many", json!({}));
    declare(&api, "BuddyGroup", "many", json!({ "replicas": 1 }));
    with_operator(&api, async |_| {
        for (pod, expected) in [
            ("once-node-1", &stays),
            ("once-coordinator-1", &stays),
            ("many-coordinator-1", &may_go),
            ("many-node-0", &stays),
        ] {
            assert_eq!(
                marks(&until_exists(&api, &format!("pods/{pod}")).await),
                *expected,
                "{pod}"
            );
        }

        // Scaling changes the marks, and rolls no pod.
        let first = || api.get("pods/many-node-0");
        let hash = |pod: &Value| pod["metadata"]["labels"]["atoll.dev/spec-hash"].clone();
        let uid = first()["metadata"]["uid"].take();
        declare(&api, "BuddyGroup", "many", json!({ "replicas": 2 }));
        until("it may go", || marks(&first()) == may_go).await;
        assert_eq!(hash(&until_exists(&api, "pods/many-node-1").await), hash(&first()));
        declare(&api, "BuddyGroup", "many", json!({ "replicas": 1 }));
        until("it stays", || marks(&first()) == stays).await;
        assert_eq!(first()["metadata"]["uid"], uid);
    })
    .await;
}

#[tokio::test]
async fn pods_that_share_a_claim_share_its_selinux_level_and_machine_but_no_folder() {
    let api = ApiServer::start().await;
    api.put("persistentvolumeclaims/mine", json!({ "spec": { "accessModes": ["ReadWriteMany"] } }));
    for (name, folder) in [("a", "apps/a"), ("b", "apps/ab"), ("c", "apps/a/logs")] {
        let claim = json!({ "existing": "mine", "subPath": folder, "accessMode": "ReadWriteOnce" });
        declare_cluster(&api, name, json!({ "claim": claim }));
    }
    declare_cluster(&api, "other", json!({}));
    let picked = json!({ "coordinator": "other", "pod": { "securityContext": {} } });
    declare(&api, "BuddyGroup", "picked", picked);
    with_operator(&api, async |_| {
        let level = async |pod: &str| {
            let pod = until_exists(&api, &format!("pods/{pod}")).await;
            pod["spec"]["securityContext"]["seLinuxOptions"]["level"].clone()
        };
        let shared = level("a-node-0").await;
        assert!(shared.as_str().unwrap().starts_with("s0:c"));
        for pod in ["a-node-1", "a-coordinator-0", "b-node-0"] {
            assert_eq!(level(pod).await, shared, "{pod}");
        }
        assert_ne!(level("other-node-0").await, shared);
        assert_eq!(level("picked-node-0").await, Value::Null);

        assert!(
            api.get("pods/a-node-0").to_string().contains(r#""--volume=/atoll/volume/apps/a""#)
        );
        let terms = "/spec/affinity/podAffinity/requiredDuringSchedulingIgnoredDuringExecution";
        let (pod, other) = (api.get("pods/a-node-0"), api.get("pods/b-node-0"));
        let mates = pod.pointer(&format!("{terms}/0/labelSelector/matchLabels")).unwrap();
        for (key, value) in mates.as_object().unwrap() {
            assert_eq!(other["metadata"]["labels"][key], *value, "{key}");
        }
        until_reason(&api, "coordinators/c", "VolumeInUse").await;
    })
    .await;
}

#[tokio::test]
async fn the_volumes_settings_reach_its_pods_and_a_new_authority_rolls_them() {
    let api = ApiServer::start().await;
    let s3 = json!({ "bucket": "b", "instanceRole": true, "caBundle": { "configMap": "ca" } });
    declare_cluster(&api, "a", json!({ "s3": s3, "sizeLimit": "1Gi", "allowFlush": true }));
    declare_cluster(&api, "plain", json!({ "s3": { "bucket": "c" } }));
    with_operator(&api, async |_| {
        until_reason(&api, "storagevolumes/a", "CaBundleNotFound").await;
        api.put("configmaps/ca", json!({ "data": { "ca.crt": "first" } }));
        let node = until_exists(&api, "pods/a-node-0").await;
        let coordinator = until_exists(&api, "pods/a-coordinator-0").await;
        let plain = until_exists(&api, "pods/plain-node-0").await;
        for (name, value) in [
            ("AWS_CA_BUNDLE", "/atoll/s3-ca/ca.crt"),
            ("ATOLL_S3_INSTANCE_ROLE", "true"),
            ("ATOLL_SIZE_LIMIT", "1073741824"),
        ] {
            let found = [&node, &coordinator, &plain].map(|pod| variable(pod, name));
            assert_eq!(json!(found), json!([value, value, null]), "{name}");
        }
        let allows_flush = [&node, &plain].map(|pod| variable(pod, "ATOLL_ALLOW_FLUSH"));
        assert_eq!(json!(allows_flush), json!(["true", null]));
        let items = json!([{ "key": "ca.crt", "path": "ca.crt" }]);
        let volume = json!({ "name": "s3-ca", "configMap": { "name": "ca", "items": items } });
        assert!(node["spec"]["volumes"].as_array().unwrap().contains(&volume), "{node}");

        api.put("configmaps/ca", json!({ "data": { "ca.crt": "second" } }));
        until_reason(&api, "buddygroups/a", "Rolling").await;
    })
    .await;
}
