//! Groups grow, shrink and lose pods.

use std::collections::BTreeSet;

use atoll_api::resources::{MigrationReason, Phase};
use atoll_client::Client;
use atoll_e2e::seeded_bytes;
use futures::{StreamExt, stream};
use kube::ResourceExt;

use crate::harness::Strictness::{FirstTry, Retried};
use crate::harness::{Load, NODES, Sandbox, lives, until_true};

async fn scale(sandbox: &Sandbox, replicas: usize) {
    sandbox.run(&format!("kubectl scale buddygroup/quickstart --replicas {replicas}")).await;
}

async fn check_shares(sandbox: &Sandbox, expected: &[u32]) {
    let client = sandbox.client().await;
    until_true(&format!("the shares are {expected:?}"), async || {
        let mut shares =
            Vec::from_iter(client.status().await.unwrap().nodes.iter().map(|n| n.buckets));
        shares.sort_unstable();
        shares == expected
    })
    .await;
}

#[tokio::test]
async fn scaling_from_3_to_6_to_2_fails_no_request() {
    let sandbox = Sandbox::shared("scale").await.with_cluster().await;
    let load = Load::start(&sandbox, FirstTry).await;
    for (replicas, shares) in [(6, &[2, 2, 3, 3, 3, 3][..]), (2, &[8, 8])] {
        scale(&sandbox, replicas).await;
        sandbox.until_ready().await;
        check_shares(&sandbox, shares).await;
    }
    load.finish(&sandbox.client().await).await;

    assert_eq!((sandbox.pods(NODES).await.len(), sandbox.failovers().await), (2, 0.0));
    let migrations = sandbox.migrations().await;
    assert_eq!(migrations.len(), 4);
    for migration in migrations {
        let status = migration.status.unwrap();
        assert_eq!(
            (migration.spec.reason, status.phase),
            (MigrationReason::ScaleIn, Phase::Completed)
        );
        assert!(
            status.buckets >= 2 && status.bytes > 0 && !status.targets.is_empty(),
            "{status:?}"
        );
    }
    assert!(sandbox.metric(NODES, r#"atoll_migrations_total{reason="scale_in"}"#).await >= 10.0);
}

#[tokio::test]
async fn shrinking_from_6_to_3_while_the_operator_restarts_loses_nothing() {
    let sandbox = Sandbox::shared("shrink").await.with_cluster().await;
    scale(&sandbox, 6).await;
    sandbox.until_ready().await;
    let load = Load::start(&sandbox, FirstTry).await;
    scale(&sandbox, 3).await;
    for begun in 1..=2 {
        until_true("a migration begins", async || sandbox.migrations().await.len() >= begun).await;
        sandbox.restart_operator().await;
    }
    sandbox.until_ready().await;
    check_shares(&sandbox, &[5, 5, 6]).await;
    load.finish(&sandbox.client().await).await;
    assert_eq!(sandbox.failovers().await, 0.0);
}

#[tokio::test]
async fn a_force_deleted_pod_is_replaced_and_never_lowers_the_wanted_size() {
    let sandbox = Sandbox::shared("force").await.with_cluster().await;
    let before = BTreeSet::from_iter(lives(&sandbox.pods(NODES).await));
    let load = Load::start(&sandbox, Retried).await;
    sandbox.run("kubectl delete pod quickstart-node-1 --force --grace-period 0").await;
    until_true("there is a new pod", async || sandbox.pods(NODES).await.len() == 3).await;
    sandbox.until_ready().await;
    check_shares(&sandbox, &[5, 5, 6]).await;
    load.finish(&sandbox.client().await).await;

    let after = BTreeSet::from_iter(lives(&sandbox.pods(NODES).await));
    assert_eq!((after.len(), after.intersection(&before).count()), (3, 2));
    let spec = "kubectl get bg quickstart -o jsonpath='{.spec.replicas} {.metadata.generation}'";
    assert_eq!(sandbox.run(spec).await, "3 1");
    let events = sandbox.run("kubectl get events --field-selector reason=ReportedGone").await;
    assert!(events.contains("quickstart-node-1 is gone"), "{events}");
}

#[tokio::test]
async fn deleting_the_leader_or_the_only_node_fails_no_request() {
    let sandbox = Sandbox::shared("delete").await.with_cluster().await;
    let load = Load::start(&sandbox, FirstTry).await;
    let leader = sandbox.leader().await;
    sandbox.run(&format!("kubectl delete pod {leader}")).await;
    // This needs a new leader.
    scale(&sandbox, 1).await;
    sandbox.until_ready().await;
    assert_ne!(sandbox.leader().await, leader);

    sandbox.run("kubectl delete pod quickstart-node-0").await;
    sandbox.until_ready().await;
    load.finish(&sandbox.client().await).await;
    assert_eq!(sandbox.failovers().await, 0.0);
    assert_eq!(sandbox.metric(NODES, r#"atoll_migrations_total{reason="stop"}"#).await, 16.0);
}

#[tokio::test]
async fn a_users_migration_drains_a_node_or_says_why_not() {
    let sandbox = Sandbox::shared("migrate").await.with_cluster().await;
    let load = Load::start(&sandbox, FirstTry).await;
    sandbox.apply("Migration", "typo", "{source: quickstart-9}").await;
    let message = sandbox.until_reason("Migration", "typo", "SourceNotFound").await;
    assert!(message.contains("no node named `quickstart-9`"), "{message}");

    for (node, reason) in [(0, "Completed"), (1, "Completed"), (2, "NoTarget")] {
        let name = format!("drain-{node}");
        sandbox.apply("Migration", &name, &format!("{{source: quickstart-node-{node}}}")).await;
        sandbox.until_reason("Migration", &name, reason).await;
    }
    check_shares(&sandbox, &[0, 0, 16]).await;
    sandbox.client().await.undo_drain("quickstart-node-0").await.unwrap();
    sandbox.run("kubectl wait --for condition=Complete --timeout 2m migration/drain-2").await;
    load.finish(&sandbox.client().await).await;

    // The drained ones go first.
    scale(&sandbox, 1).await;
    sandbox.until_ready().await;
    assert_eq!(sandbox.pods(NODES).await[0].name_any(), "quickstart-node-0");
}

#[tokio::test]
async fn ten_times_the_pool_and_a_scale_in_get_no_pod_killed_for_memory() {
    /// Thirty times 64Mi, as large values with small ones between them.
    const OBJECTS: u64 = 1920 * 8;
    let object = |index: u64| {
        let length = if index.is_multiple_of(8) { (1 << 20) - 7 * 4096 } else { 4096 };
        (format!("fill-{}/{index}", index % 97), seeded_bytes(index, length))
    };
    let read = async |client: &Client, count| {
        let check = async |index| {
            let (key, value) = object(index);
            assert!(client.get(&key).await.unwrap().unwrap().value == value, "{key}");
        };
        stream::iter(0..count).for_each_concurrent(32, check).await;
    };
    let sandbox = Sandbox::alone("fill").await.with_operator().await;
    sandbox.run("sed s/256Mi/64Mi/ manifests/quickstart.yaml | kubectl apply -f -").await;
    sandbox.until_ready().await;
    let (client, before) = (sandbox.client().await, lives(&sandbox.pods(NODES).await));

    let write = async |(key, value): (String, Vec<u8>)| _ = client.put(key, value).await.unwrap();
    stream::iter(0..OBJECTS).map(object).for_each_concurrent(32, write).await;
    read(&client, OBJECTS).await;
    assert_eq!(lives(&sandbox.pods(NODES).await), before);

    scale(&sandbox, 1).await;
    tokio::join!(read(&client, OBJECTS / 4), sandbox.until_ready());
    read(&client, OBJECTS / 8).await;
    assert_eq!(lives(&sandbox.pods(NODES).await), before[..1]);
}
