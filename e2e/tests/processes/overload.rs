//! A node gets more calls than it has memory for.

use std::time::Duration;

use atoll_api::net::Dialer;
use atoll_api::v1::objects_client::ObjectsClient;
use atoll_api::v1::put_stream_request::{Header, Part};
use atoll_api::v1::{PutRequest, PutStreamRequest};
use atoll_e2e::{Setup, metric, until};
use futures::{StreamExt, stream};
use tokio::task::JoinSet;
use tonic::Code;

use crate::setup;

/// An eighth of 64Mi has room for 113 of them.
const UPLOADS: usize = 200;

#[tokio::test]
async fn calls_beyond_its_memory_are_refused_until_others_have_ended() {
    let cluster = Setup { nodes: 1, memory: "64Mi".into(), ..setup() }.start().await.unwrap();
    let node = cluster.settled().await.unwrap().nodes.remove(0);
    let connect = || {
        ObjectsClient::new(Dialer::default().channel(&node.grpc, Duration::from_secs(30)).unwrap())
    };

    let mut uploads = JoinSet::new();
    for number in 0..UPLOADS {
        let header = Header { key: format!("key-{number}").into(), size: 1, options: None };
        let parts = stream::iter([PutStreamRequest { part: Some(Part::Header(header)) }]);
        let mut caller = connect();
        uploads.spawn(async move { caller.put_stream(parts.chain(stream::pending())).await });
    }
    let refusal = uploads.join_next().await.unwrap().unwrap().unwrap_err();
    assert_eq!(refusal.code(), Code::Unavailable);
    assert!(refusal.message().starts_with("the node is overloaded"), "{refusal}");
    assert!(metric(&node.metrics, "atoll_overload_refusals_total").await.unwrap() >= 1.0);
    assert_eq!(metric(&node.metrics, "atoll_lease_valid").await.unwrap(), 1.0);

    uploads.shutdown().await;
    let put = PutRequest { key: "after".into(), value: vec![7; 100_000].into(), options: None };
    let write = async || connect().put(put.clone()).await.ok();
    until("it takes writes again", write).await.unwrap();
}
