//! The operator follows the load with pods.

use atoll_api::resources::{MigrationReason, Phase};
use atoll_e2e::WorkingSet;

use crate::harness::Strictness::FirstTry;
use crate::harness::{GROUP, Load, NODES, Sandbox, until_true};

async fn small_cluster(name: &str, max_replicas: u32) -> Sandbox {
    let sandbox = Sandbox::shared(name).await.with_operator().await;
    let (settings, cache_size) = (WorkingSet::SETTINGS, WorkingSet::CACHE_SIZE);
    let group =
        format!("replicas: 1, maxReplicas: {max_replicas}, memory: 64Mi, cacheSize: {cache_size}");
    sandbox.apply("StorageVolume", GROUP, "{}").await;
    sandbox
        .apply("Coordinator", GROUP, &format!("{{volume: quickstart, migration: {settings}}}"))
        .await;
    sandbox.apply("BuddyGroup", GROUP, &format!("{{coordinator: quickstart, {group}}}")).await;
    sandbox.until_ready().await;
    sandbox
}

#[tokio::test]
async fn a_working_set_takes_a_group_from_one_pod_to_six_and_back() {
    let sandbox = small_cluster("elastic", 6).await;
    let result = WorkingSet::new(sandbox.client().await).check_cluster_follows(6).await;
    result.unwrap_or_else(|error| panic!("{error:#}"));

    // Its last read of all the data makes the group grow again, so the pods are not counted.
    let deleted = "kubectl get events --field-selector reason=PodDeleted --no-headers \
        -o custom-columns=:message | sort -u";
    let deleted = sandbox.run(deleted).await;
    assert_eq!((deleted.lines().count(), sandbox.failovers().await), (5, 0.0));
    let generation = "kubectl get bg quickstart -o jsonpath={.metadata.generation}";
    assert_eq!(sandbox.run(generation).await, "1", "the spec was written");
    let migrations = sandbox.migrations().await;
    assert!(
        migrations.len() <= 20
            && migrations.iter().any(|m| m.spec.reason == MigrationReason::Memory)
    );
    assert!(migrations.iter().all(|m| m.status.iter().all(|status| status.phase != Phase::Failed)));
    println!("{}", sandbox.run("kubectl get migrations -o wide").await);
}

#[tokio::test]
async fn an_added_pod_outlasts_a_crash_and_the_operator_and_a_full_cluster_says_so() {
    let sandbox = small_cluster("full", 2).await;
    let set = WorkingSet::new(sandbox.client().await);
    let script = async {
        set.resize(4).await?;
        sandbox.until_ready().await;
        sandbox.restart_operator().await;
        sandbox.run("kubectl delete pod quickstart-node-1 --force --grace-period 0").await;
        until_true("it is replaced", async || sandbox.pods(NODES).await.len() == 2).await;

        set.resize(12).await?;
        sandbox.run("kubectl wait --for condition=HasRoom=False --timeout 2m bg/quickstart").await;
        assert_eq!(
            sandbox.run("kubectl get events --field-selector reason=Shrinking -o name").await,
            ""
        );
        Ok(())
    };
    set.during(script).await.unwrap();
}

#[tokio::test]
async fn a_general_access_pod_gives_its_buckets_back_when_its_memory_is_lowered() {
    let sandbox = Sandbox::shared("spot").await.with_cluster().await;
    sandbox
        .apply("BuddyGroup", "spot", "{coordinator: quickstart, access: General, replicas: 1}")
        .await;
    sandbox.until_reason("BuddyGroup", "spot", "Ready").await;
    let spot_buckets = async || sandbox.metric("atoll.dev/group=spot", "atoll_buckets").await;
    assert_eq!(spot_buckets().await, 0.0);

    let load = Load::start(&sandbox, FirstTry).await;
    let migrate = async |name, ranges: &[String], outcome| {
        let moves = ranges.iter().map(|range| format!("{{{range}, target: spot-node-0}},"));
        let spec = format!("{{source: quickstart-node-0, moves: [{}]}}", String::from_iter(moves));
        sandbox.apply("Migration", name, &spec).await;
        sandbox.until_reason("Migration", name, outcome).await
    };
    let refusal = migrate("all", &["start: '0000000000000000'".into()], "Refused").await;
    assert!(refusal.contains("leave out `moves` to drain it"), "{refusal}");
    let half =
        |bucket| format!("start: '{bucket:x}000000000000000', end: '{bucket:x}800000000000000'");
    migrate("halves", &Vec::from_iter((0..16).map(half)), "Completed").await;
    until_true("it serves them", async || spot_buckets().await > 0.0).await;

    sandbox.patch("buddygroup/spot", r#"{"memory": "64Mi"}"#).await;
    sandbox.until_reason("BuddyGroup", "spot", "Ready").await;
    load.finish(&sandbox.client().await).await;
    assert_eq!((spot_buckets().await, sandbox.failovers().await), (0.0, 0.0));
}
