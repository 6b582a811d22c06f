//! A changed spec or image replaces the pods.

use std::sync::atomic::Ordering;
use std::time::Duration;

use kube::ResourceExt;

use crate::harness::Strictness::FirstTry;
use crate::harness::{GROUP, Load, NODES, Sandbox, SlowWatches, is_serving, lives, until_true};

const ALL: &str = "atoll.dev/coordinator=quickstart";

/// Checks throughout `change` that at most one of the five pods is down. Returns the names of those
/// that were there at first, in the order in which they went.
async fn one_at_a_time(sandbox: &Sandbox, change: impl Future<Output = ()>) -> Vec<String> {
    let (mut remaining, mut gone) = (sandbox.pods(ALL).await, Vec::new());
    let watch = async {
        loop {
            let (stopping, staying): (Vec<_>, Vec<_>) = sandbox
                .pods(ALL)
                .await
                .into_iter()
                .partition(|p| p.metadata.deletion_timestamp.is_some());
            let serving = staying.iter().filter(|pod| is_serving(pod)).count();
            assert!(
                serving >= 4 && stopping.len() <= 1,
                "{serving} serve, {} stop",
                stopping.len()
            );
            let went =
                remaining.extract_if(.., |old| staying.iter().all(|pod| pod.uid() != old.uid()));
            gone.extend(went.map(|pod| pod.name_any()));
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    };
    tokio::select! { () = watch => {}, () = change => {} }
    gone
}

#[tokio::test]
async fn a_changed_spec_rolls_one_pod_at_a_time_and_the_leader_last() {
    let sandbox = Sandbox::shared("roll").await.with_cluster().await;
    let (load, leader) = (Load::start(&sandbox, FirstTry).await, sandbox.leader().await);
    let order = one_at_a_time(&sandbox, async {
        sandbox.patch("coordinator/quickstart", r#"{"leaseDuration": "3s"}"#).await;
        sandbox.until_ready().await;
    })
    .await;
    load.finish(&sandbox.client().await).await;

    assert_eq!((order.len(), order.last()), (5, Some(&leader)), "{order:?}");
    assert!(order[..3].iter().all(|name| name.contains("-node-")), "{order:?}");
    let arguments = sandbox.run(&format!("kubectl get pods -l {ALL} -o jsonpath={{..args}}")).await;
    assert_eq!(arguments.matches("--lease=3s").count(), 5, "{arguments}");
}

#[tokio::test]
async fn a_new_search_key_reaches_every_node_and_restarts_none() {
    let sandbox = Sandbox::shared("search").await.with_cluster().await;
    let (before, client) = (lives(&sandbox.pods(ALL).await), sandbox.client().await);
    client.put("people/ada", "").attribute("age", "36").await.unwrap();
    let keys = r#"{"searchKeys": [{"directory": "people", "numbers": ["age"]}]}"#;
    sandbox.patch("storagevolume/quickstart", keys).await;
    let series = r#"atoll_search_keys{state="ready"}"#;
    until_true("all nodes have it", async || sandbox.metric(NODES, series).await == 3.0).await;

    let query = client.query("people").filter("age > 9".parse().unwrap());
    assert_eq!(query.page(None).await.unwrap().objects.len(), 1);
    assert_eq!(lives(&sandbox.pods(ALL).await), before);
}

#[tokio::test]
async fn a_changed_policy_reaches_every_node_and_restarts_none() {
    let sandbox = Sandbox::shared("policy").await.with_cluster().await;
    let before = lives(&sandbox.pods(ALL).await);
    sandbox.patch("buddygroup/quickstart", r#"{"eviction": "SeDa"}"#).await;
    let series = r#"atoll_cache_eviction_policy{policy="SeDa"}"#;
    until_true("all nodes have it", async || sandbox.metric(NODES, series).await == 3.0).await;
    sandbox.until_ready().await;
    assert_eq!(lives(&sandbox.pods(ALL).await), before);

    let remote = "{coordinator: quickstart, role: Remote, eviction: SeDa}";
    let error = sandbox.try_apply("BuddyGroup", "far", remote).await.unwrap_err();
    assert!(error.contains("no choice of eviction"), "{error}");
}

#[tokio::test]
async fn a_bad_tag_and_then_a_good_one_settle_unaided_and_serve_throughout() {
    let sandbox = Sandbox::shared("tag").await.with_cluster().await;
    let (load, before) = (Load::start(&sandbox, FirstTry).await, lives(&sandbox.pods(NODES).await));
    let order = one_at_a_time(&sandbox, async {
        let bad = r#"{"image": "localhost:1/atoll:no-such-tag", "memory": "128Mi"}"#;
        sandbox.patch("buddygroup/quickstart", bad).await;
        let message = sandbox.until_reason("BuddyGroup", GROUP, "ImagePullFailed").await;
        assert!(message.contains("no-such-tag") && message.contains("spec.image"), "{message}");
        assert_eq!(lives(&sandbox.pods(NODES).await)[..3], before);

        let good = concat!(r#"{"image": "atoll:"#, env!("CARGO_PKG_VERSION"), r#""}"#);
        sandbox.patch("buddygroup/quickstart", good).await;
        sandbox.until_ready().await;
    })
    .await;
    load.finish(&sandbox.client().await).await;
    assert_eq!((order.len(), sandbox.failovers().await), (3, 0.0));
    assert_eq!(sandbox.metric(NODES, "atoll_memory_limit_bytes").await, f64::from(3 * (128 << 20)));
}

#[tokio::test]
async fn at_most_one_pod_is_down_even_when_the_watches_lag() {
    let sandbox = Sandbox::shared("stale").await;
    let operator = SlowWatches::start(&sandbox).await;
    sandbox.apply_quickstart().await;
    let load = Load::start(&sandbox, FirstTry).await;
    let order = one_at_a_time(&sandbox, async {
        sandbox.patch("buddygroup/quickstart", r#"{"memory": "128Mi"}"#).await;
        sandbox.until_ready().await;
    })
    .await;
    load.finish(&sandbox.client().await).await;
    assert_eq!((order.len(), sandbox.migrations().await.len()), (3, 3));
    assert!(operator.delays.load(Ordering::Relaxed) > 10);
}
