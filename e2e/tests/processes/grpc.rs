//! What a program in another language sees: the bare gRPC services.

use std::time::Duration;

use atoll_api::net::Dialer;
use atoll_api::v1::objects_client::ObjectsClient;
use atoll_api::v1::put_stream_request::{Header, Part};
use atoll_api::v1::{
    Attribute, BatchGetRequest, GetRequest, ListRequest, PutOptions, PutRequest, PutStreamRequest,
};
use atoll_e2e::Cluster;
use futures::{StreamExt, stream};
use tonic::transport::Channel;
use tonic::{Code, Status};
use tonic_health::pb::health_client::HealthClient;
use tonic_health::pb::{HealthCheckRequest, health_check_response::ServingStatus};
use tonic_reflection::pb::v1::ServerReflectionRequest;
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::server_reflection_request::MessageRequest;

use crate::start;

fn channel(cluster: &Cluster) -> Channel {
    Dialer::default().channel(&cluster.endpoint(), Duration::from_secs(30)).unwrap()
}

fn put(key: &str, value: impl Into<bytes::Bytes>, options: PutOptions) -> PutRequest {
    PutRequest { key: key.to_owned().into(), value: value.into(), options: Some(options) }
}

/// The header for a value of `size` bytes, and then `pieces` pieces of 1 MiB.
fn parts(size: u64, pieces: usize) -> impl futures::Stream<Item = PutStreamRequest> {
    let header = Part::Header(Header { key: "k".into(), size, options: None });
    let pieces = stream::repeat(Part::Piece(vec![7; 1 << 20].into())).take(pieces);
    stream::iter([header]).chain(pieces).map(|part| PutStreamRequest { part: Some(part) })
}

#[track_caller]
fn check_invalid<T: std::fmt::Debug>(result: Result<T, Status>, expected: &str) {
    let status = result.unwrap_err();
    assert!(
        status.code() == Code::InvalidArgument && status.message().contains(expected),
        "{status}"
    );
}

#[tokio::test]
async fn health_and_reflection_answer() {
    let (cluster, _) = start().await;
    let is_serving = async || {
        let reply = HealthClient::new(channel(&cluster)).check(HealthCheckRequest::default()).await;
        (reply.unwrap().into_inner().status() == ServingStatus::Serving).then_some(())
    };
    atoll_e2e::until("the node is serving", is_serving).await.unwrap();

    let request = ServerReflectionRequest {
        host: String::new(),
        message_request: Some(MessageRequest::ListServices(String::new())),
    };
    let replies = ServerReflectionClient::new(channel(&cluster))
        .server_reflection_info(stream::iter([request]))
        .await;
    let services = format!("{:?}", replies.unwrap().into_inner().message().await.unwrap());
    assert!(
        services.contains("atoll.v1.Objects") && services.contains("atoll.v1.Cluster"),
        "{services}"
    );
}

#[tokio::test]
async fn a_repeated_request_id_takes_effect_once_even_after_every_process_has_died() {
    let (mut cluster, client) = start().await;
    let request =
        put("k", "first", PutOptions { request_id: "id-1".into(), ..PutOptions::default() });
    let first =
        ObjectsClient::new(channel(&cluster)).put(request.clone()).await.unwrap().into_inner();
    client.put("k", "second").await.unwrap();

    cluster.kill_all().await.unwrap();
    cluster.start().await.unwrap();

    assert_eq!(
        ObjectsClient::new(channel(&cluster)).put(request).await.unwrap().into_inner(),
        first
    );
    assert_eq!(client.get("k").await.unwrap().unwrap().value, "second");
}

#[tokio::test]
async fn a_repeated_request_id_takes_effect_once_whatever_has_become_of_the_links_on_its_way() {
    let (cluster, client) = start().await;
    let send = async |key: &str, bytes: usize| {
        let options = PutOptions { request_id: "id".into(), ..PutOptions::default() };
        let reply =
            ObjectsClient::new(channel(&cluster)).put(put(key, vec![1; bytes], options)).await;
        reply.unwrap().into_inner()
    };
    for (top, bytes) in [("small", 1), ("large", 1 << 20)] {
        let at = |name: &str| format!("{top}/{name}");
        let link_to = async |version: &str| {
            client.link_directory(at("live"), at(version)).replace(true).await.unwrap();
            client.link(at("latest"), at(version) + "/y").replace(true).await.unwrap();
        };
        let send_all = async || {
            let [x, y, z] = ["live/x", "latest", "plain/z"].map(at);
            [send(&x, bytes).await, send(&y, bytes).await, send(&z, bytes).await]
        };
        link_to("v1").await;
        let first = send_all().await;

        link_to("v2").await;
        client.delete(at("plain/z")).await.unwrap();
        client.remove_directory(at("plain")).await.unwrap();
        client.link_directory(at("plain"), at("v2")).await.unwrap();
        assert_eq!(send_all().await, first);

        client.remove_directory(at("live")).await.unwrap();
        client.delete(at("latest")).await.unwrap();
        assert_eq!(send_all().await, first);

        let objects = client.list(top).recursive(true).objects();
        let keys: Vec<_> = objects.map(|info| info.unwrap().key).collect().await;
        assert_eq!(keys, ["v1/x", "v1/y"].map(at));
    }
}

#[tokio::test]
async fn a_stream_that_is_not_whole_writes_nothing() {
    let (cluster, client) = start().await;
    let mut objects = ObjectsClient::new(channel(&cluster));
    client.put("k", "old").await.unwrap();
    check_invalid(objects.put_stream(parts(3 << 20, 2)).await, "the stream has 2097152");
    check_invalid(objects.put_stream(parts(2 << 20, 3)).await, "the stream has more");
    assert_eq!(client.get("k").await.unwrap().unwrap().value, "old");

    objects.put_stream(parts(3 << 20, 3)).await.unwrap();
    let whole = objects.get(GetRequest { key: "k".into(), ..GetRequest::default() }).await;
    assert_eq!(whole.unwrap_err().code(), Code::OutOfRange);
}

#[tokio::test]
async fn what_is_too_large_is_refused_with_the_limit() {
    let (cluster, _) = start().await;
    let (mut objects, none) = (ObjectsClient::new(channel(&cluster)), PutOptions::default);
    check_invalid(objects.put(put(&"k".repeat(1025), "", none())).await, "limit is 1024 bytes");
    for size in [(1 << 20) + 1, 64 << 20] {
        check_invalid(objects.put(put("k", vec![0; size], none())).await, "limit is 1048576 bytes");
    }
    // The stream never ends, so the refusal comes from the header alone.
    check_invalid(
        objects.put_stream(parts((1 << 30) + 1, 0).chain(stream::pending())).await,
        "1 GiB",
    );
    let attributes = vec![Attribute { name: "a".into(), value: vec![0; 64 << 10].into() }];
    check_invalid(objects.put(put("k", "", PutOptions { attributes, ..none() })).await, "64 KiB");
    check_invalid(
        objects.batch_get(BatchGetRequest { keys: vec!["k".into(); 1001] }).await,
        "limit is 1000 keys",
    );
    check_invalid(
        objects.list(ListRequest { page_token: "junk".into(), ..Default::default() }).await,
        "page token",
    );
}
