//! The manifests of the page on backups, from a cluster with `durability: Memory`.

use atoll_client::Client;

use crate::harness::{NODES, Sandbox, until, until_true};

#[tokio::test]
async fn a_backup_job_and_a_restore_job_make_a_second_cluster() {
    let sandbox = Sandbox::shared("backup").await.with_operator().await;
    sandbox.apply("StorageVolume", "quickstart", "{durability: Memory}").await;
    sandbox.apply("Coordinator", "quickstart", "{volume: quickstart, replicas: 1}").await;
    sandbox.apply("BuddyGroup", "quickstart", "{coordinator: quickstart}").await;
    sandbox.until_ready().await;
    until_true("all have keepers", async || sandbox.metric(NODES, "atoll_keepers").await == 6.0)
        .await;
    sandbox.client().await.put("notes/hello", "world").await.unwrap();

    let page = include_str!("../../../docs/backups.md");
    let commands = page.split("```sh\n").nth(1).unwrap().split("```").next().unwrap();
    sandbox.run(&commands.replace("kubectl wait", "kubectl wait --timeout 3m")).await;
    sandbox.apply("Coordinator", "restored", "{volume: restored, replicas: 1}").await;
    sandbox.apply("BuddyGroup", "restored", "{coordinator: restored, replicas: 1}").await;
    sandbox.until_reason("BuddyGroup", "restored", "Ready").await;

    let password =
        "kubectl get secret restored-credentials -o jsonpath={.data.password} | base64 -d";
    let (service, password) =
        (format!("restored.{}:7400", sandbox.namespace), sandbox.run(password).await);
    let connect = async || Client::builder(&service).password(&password).connect().await.ok();
    let copy = until("the Service answers", connect).await;
    assert_eq!(copy.get("notes/hello").await.unwrap().unwrap().value, "world");
    sandbox.run("kubectl wait --for condition=NothingLost coordinator/quickstart").await;
}
