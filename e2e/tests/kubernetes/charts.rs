//! Installing, upgrading and uninstalling, with Helm and without.

use std::{env, fs};

use crate::harness::{NODES, ROOT, Sandbox, lives};

#[tokio::test]
async fn the_charts_pass_lint_and_refuse_unknown_values() {
    let sandbox = Sandbox::shared("lint").await;
    let monitoring = "podMonitor.enabled=true,prometheusRule.enabled=true,dashboard.enabled=true";
    sandbox.run("helm lint --strict charts/atoll charts/atoll-operator").await;
    sandbox.run(&format!("helm lint --strict charts/atoll --set {monitoring}")).await;
    let monitoring = "podMonitor.enabled=true,prometheusRule.enabled=true";
    sandbox.run(&format!("helm lint --strict charts/atoll-operator --set {monitoring}")).await;
    sandbox.fails("helm template a charts/atoll --set group.replica=1", "replica").await;
    sandbox.fails("helm template a charts/atoll-operator --set replicas=many", "replicas").await;
}

#[tokio::test]
async fn the_install_without_helm_is_current_and_works() {
    let sandbox = Sandbox::alone("plain").await;
    // Deleting the file's objects must take no cluster along, so it has no definition or Namespace.
    let render = "helm template atoll-operator charts/atoll-operator -n atoll-system";
    let chart = sandbox.run(&format!("{render} --set crds.install=false")).await;
    let expected = format!(
        "# Installs the operator without Helm. It needs the namespace atoll-system, and the folder crds.\n\
         # Generated from charts/atoll-operator by e2e/tests/kubernetes.\n{chart}"
    );
    let file = format!("{ROOT}/manifests/install.yaml");
    if env::var_os("ATOLL_REGENERATE").is_some() {
        fs::write(&file, &expected).unwrap();
    }
    let advice = "run `ATOLL_REGENERATE=1 e2e/cluster/test without_helm`";
    assert!(
        fs::read_to_string(file).unwrap() == expected,
        "manifests/install.yaml has drifted; {advice}"
    );

    let install = "sed s/atoll-system/$NAMESPACE/ manifests/install.yaml";
    sandbox.run(&format!("{install} | kubectl apply -f -")).await;
    sandbox.apply_quickstart().await;
    let (client, before) = (sandbox.client().await, lives(&sandbox.pods(NODES).await));
    client.put("k", "v").await.unwrap();

    sandbox.run(&format!("{install} | kubectl delete --cascade=foreground -f -")).await;
    assert_eq!(sandbox.run("kubectl get atoll -o name").await.lines().count(), 3);
    assert_eq!(lives(&sandbox.pods(NODES).await), before);
    assert_eq!(sandbox.client().await.get("k").await.unwrap().unwrap().value, "v");
}

#[tokio::test]
async fn an_upgrade_updates_the_definitions_and_an_uninstall_keeps_them_and_the_data() {
    let sandbox = Sandbox::alone("helm").await;
    let older = tempfile::tempdir().unwrap();
    let older = older.path().display();
    let short_names = "kubectl get crd buddygroups.atoll.dev -o jsonpath={.spec.names.shortNames}";
    // The other tests have applied the definitions with kubectl.
    let install = "helm install atoll-operator --take-ownership --force-conflicts --set replicas=2";
    sandbox
        .run(&format!(
            "cp -r charts/atoll-operator/. {older}
            sed -i 's/- bg$/- former/' {older}/templates/crds.yaml
            {install} {older}
            helm install quickstart charts/atoll --set group.replicas=2 --set dashboard.enabled=true"
        ))
        .await;
    assert_eq!(sandbox.run(short_names).await, r#"["former"]"#);
    sandbox.until_ready().await;
    let (client, before) = (sandbox.client().await, lives(&sandbox.pods(NODES).await));
    client.put("k", "v").await.unwrap();
    let operators = "app.kubernetes.io/name=atoll-operator";
    assert_eq!(sandbox.metric(operators, "atoll_operator_leader").await, 1.0);

    sandbox.run("helm upgrade atoll-operator charts/atoll-operator --force-conflicts --wait").await;
    assert_eq!(sandbox.run(short_names).await, r#"["bg"]"#);
    sandbox.run("helm uninstall atoll-operator --wait").await;
    assert_eq!(sandbox.run("kubectl get atoll -o name").await.lines().count(), 3);
    assert_eq!(lives(&sandbox.pods(NODES).await), before);
    assert_eq!(client.get("k").await.unwrap().unwrap().value, "v");

    sandbox.run("helm uninstall quickstart").await;
    sandbox
        .run(&format!("{install} charts/atoll-operator && helm install quickstart charts/atoll"))
        .await;
    sandbox.until_ready().await;
    assert_eq!(sandbox.client().await.get("k").await.unwrap().unwrap().value, "v");
    sandbox.run("helm uninstall atoll-operator --wait").await;
}
