//! Users and TLS, from Secrets.

use atoll_client::Error;
use atoll_e2e::Authority;

use crate::harness::{Load, NODES, Sandbox, lives, until};

async fn issue(sandbox: &Sandbox, authority: &Authority, names: &[&str]) {
    let folder = tempfile::tempdir().unwrap();
    authority.issue(folder.path(), names).unwrap();
    let create =
        format!("kubectl create secret generic tls --from-file {}", folder.path().display());
    sandbox.run(&format!("{create} --dry-run=client -o yaml | kubectl apply -f -")).await;
}

#[tokio::test]
async fn a_running_cluster_gets_users_and_tls_and_a_new_certificate_and_fails_no_request() {
    let sandbox = Sandbox::shared("tls").await.with_operator().await;
    sandbox.apply("StorageVolume", "quickstart", "{}").await;
    sandbox.apply("Coordinator", "quickstart", "{volume: quickstart, replicas: 1}").await;
    sandbox.apply("BuddyGroup", "quickstart", "{coordinator: quickstart, replicas: 2}").await;
    sandbox.until_ready().await;
    let plain = sandbox.client().await;
    let plain_load = Load::of([plain.clone()]);

    let at_once = r#"kubectl patch coordinator quickstart --type merge -p '{"spec": {"tls": {"secret": "tls"}}}'"#;
    sandbox.fails(at_once, "first roll it with tls.allowPlaintext").await;
    let both = r#"{"tls": {"secret": "tls", "allowPlaintext": true}, "credentials": {"usersSecret": "users"}}"#;
    sandbox.patch("coordinator/quickstart", both).await;
    sandbox.until_reason("Coordinator", "quickstart", "SecretNotFound").await;
    sandbox
        .run(
            "kubectl create secret generic users --from-literal 'bad=hunter2' \
            --from-literal 'app={password: word, write: [app]}'",
        )
        .await;
    let authority = Authority::new("test").unwrap();
    issue(&sandbox, &authority, &["first.test"]).await;
    let message = sandbox.until_reason("Coordinator", "quickstart", "BadUser").await;
    assert!(message.contains("`bad`") && !message.contains("hunter2"), "{message}");
    sandbox.run(r#"kubectl patch secret users -p '{"data": {"bad": null}}'"#).await;
    sandbox.until_ready().await;

    let secured = async |name| sandbox.builder().await.authority(authority.pem()).server_name(name);
    let client = secured("first.test").await.connect().await.unwrap();
    let load = Load::of([client.clone()]);
    plain_load.finish(&client).await;
    sandbox.patch("coordinator/quickstart", r#"{"tls": {"allowPlaintext": false}}"#).await;
    sandbox.until_ready().await;
    assert!(matches!(sandbox.builder().await.connect().await, Err(Error::NeedsTls(_))));

    let before = lives(&sandbox.pods(NODES).await);
    issue(&sandbox, &authority, &["first.test", "second.test"]).await;
    let connect =
        async || secured("second.test").await.user("app").password("word").connect().await.ok();
    let app = until("a node has the new certificate", connect).await;
    app.put("app/key", "value").await.unwrap();
    assert!(matches!(app.put("other/key", "value").await, Err(Error::Forbidden(_))));
    load.finish(&client).await;
    assert_eq!(lives(&sandbox.pods(NODES).await), before);
}

#[tokio::test]
async fn the_network_policy_is_valid_and_an_empty_list_admits_nobody() {
    let sandbox = Sandbox::shared("policy").await;
    let apply = "helm template a charts/atoll -n $NAMESPACE -s templates/networkpolicy.yaml \
        --set networkPolicy.enabled=true --set-json 'networkPolicy.clients=[]' | kubectl apply -f -";
    sandbox.run(apply).await;
    let ports = "kubectl get networkpolicy a -o jsonpath={.spec.ingress[*].ports[*].port}";
    assert_eq!(sandbox.run(ports).await, "grpc metrics");
}
