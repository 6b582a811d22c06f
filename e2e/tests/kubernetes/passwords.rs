//! The generated password.

use atoll_client::{Client, Error};
use atoll_e2e::RedisConnection;

use crate::harness::{Load, Sandbox, until_true};

#[tokio::test]
async fn rotating_the_secret_under_load_takes_effect_and_fails_no_request() {
    let sandbox = Sandbox::shared("password").await.with_cluster().await;
    let (old_client, old) = (sandbox.client().await, sandbox.password().await);
    let nodes = old_client.status().await.unwrap().nodes;
    let until_admitted_by = async |password: &str, expected| {
        until_true(&format!("{expected} nodes admit the password"), async || {
            let mut admitted = 0;
            for node in &nodes {
                match Client::builder(&node.grpc).password(password).connect().await {
                    Ok(_) => admitted += 1,
                    Err(error) => assert!(matches!(error, Error::Denied(_)), "{error}"),
                }
            }
            admitted == expected
        })
        .await;
    };
    let patch = async |patch: &str| {
        sandbox.run(&format!("kubectl patch secret quickstart-credentials -p '{patch}'")).await
    };
    assert!(matches!(Client::connect(sandbox.endpoint().await).await, Err(Error::Denied(_))));
    until_admitted_by("new", 0).await;

    let old_load = Load::of([old_client.clone(), old_client]);
    patch(r#"{"stringData": {"alternate": "new"}}"#).await;
    until_admitted_by("new", 3).await;
    let new_client = sandbox.builder().await.password("new").connect().await.unwrap();
    let new_load = Load::of([new_client.clone(), new_client.clone()]);
    old_load.finish(&new_client).await;

    patch(r#"{"stringData": {"password": "new"}, "data": {"alternate": null}}"#).await;
    until_admitted_by(&old, 0).await;
    new_load.finish(&new_client).await;

    let service = sandbox.endpoint().await.replace(":7400", ":6379");
    let mut redis = RedisConnection::open(&service).unwrap();
    let mut run = |line: &str| redis.run(line).unwrap().to_string();
    assert!(run(&format!("AUTH {old}")).starts_with("WRONGPASS"));
    assert_eq!([run("AUTH new"), run("SET by-redis v")], ["OK", "OK"]);
    assert_eq!(new_client.get("by-redis").await.unwrap().unwrap().value, "v");
}
