//! Connections to a node's ports: how many it takes, and how it gets rid of dead ones.

use std::fs;
use std::io::Read;
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use atoll_api::internal::InspectRequest;
use atoll_api::internal::process_client::ProcessClient;
use atoll_api::net::Dialer;
use atoll_api::v1::objects_client::ObjectsClient;
use atoll_api::v1::put_stream_request::{Header, Part};
use atoll_api::v1::{GetRequest, PutStreamRequest, StatRequest};
use atoll_e2e::{Setup, code_bytes, http_get, peak_memory_bytes, seeded_bytes, until};
use futures::{StreamExt, stream};
use tokio::io::{copy, duplex, split};
use tokio::task::JoinSet;
use tonic::Code;
use tonic::transport::Channel;

use crate::setup;

fn connect(address: &str) -> Channel {
    Dialer::default().channel(address, Duration::from_secs(60)).unwrap()
}

#[tokio::test]
async fn a_port_has_room_for_511_connections_that_it_has_yet_to_take() {
    let listener = atoll_server::access::listen(([127, 0, 0, 1], 0).into()).unwrap();
    for _ in 0..511 {
        TcpStream::connect_timeout(&listener.local_addr().unwrap(), Duration::from_secs(30))
            .unwrap();
    }
}

#[tokio::test]
async fn every_port_probes_its_idle_connections() {
    const KEEPALIVE_TIMER: &str = "02:";
    let cluster = Setup { nodes: 1, ..setup() }.start().await.unwrap();
    let node = cluster.settled().await.unwrap().nodes.remove(0);
    for address in [node.grpc, node.resp.unwrap(), node.metrics, cluster.endpoint()] {
        let client = TcpStream::connect(&address).unwrap();
        let [server, own] = [client.peer_addr(), client.local_addr()]
            .map(|end| format!(":{:04X}", SocketAddr::port(&end.unwrap())));
        let is_probed = |line: &str| {
            let fields = Vec::from_iter(line.split_whitespace());
            fields[1].ends_with(&server)
                && fields[2].ends_with(&own)
                && fields[5].starts_with(KEEPALIVE_TIMER)
        };
        let find = async || {
            fs::read_to_string("/proc/net/tcp").unwrap().lines().any(is_probed).then_some(())
        };
        until(&format!("{address} has a keepalive"), find).await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn clients_get_only_so_many_grpc_connections_and_cannot_shut_out_peers() {
    let cluster = Setup { nodes: 1, memory: "64Mi".into(), ..setup() }.start().await.unwrap();
    let address = cluster.settled().await.unwrap().nodes.remove(0).grpc;
    let stat = async |channel: &Channel| {
        let request = StatRequest { key: "none".into(), ..Default::default() };
        ObjectsClient::new(channel.clone()).stat(request).await.unwrap_err()
    };
    let mut clients = Vec::new();
    let refusal = loop {
        assert!(clients.len() <= 512);
        let channel = connect(&address);
        match stat(&channel).await {
            absent if absent.code() == Code::NotFound => clients.push(channel),
            refusal => break refusal,
        }
    };
    assert!(refusal.message().contains("connections of clients"), "{refusal}");

    // Silent connections give way to newer ones.
    let mut silent = Vec::from_iter((0..300).map(|_| TcpStream::connect(&address).unwrap()));
    ProcessClient::new(connect(&address)).inspect(InspectRequest::default()).await.unwrap();
    silent[0].set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    silent[0].read_to_end(&mut Vec::new()).unwrap();

    assert_eq!(stat(&clients[0]).await.code(), Code::NotFound);
    clients.pop();
    let is_taken = async || (stat(&connect(&address)).await.code() == Code::NotFound).then_some(());
    until("a new client is taken", is_taken).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn stalled_grpc_transfers_give_way_to_others() {
    let cluster = Setup { nodes: 1, memory: "64Mi".into(), ..setup() }.start().await.unwrap();
    let address = cluster.settled().await.unwrap().nodes.remove(0).grpc;
    let (client, value) = (cluster.client().await.unwrap(), seeded_bytes(1, 4 << 20));
    client.put("large", value.clone()).await.unwrap();
    let mut objects = ObjectsClient::new(connect(&address));

    let request = GetRequest { key: "large".into(), ..Default::default() };
    let mut unread = objects.get_stream(request).await.unwrap().into_inner();
    assert!(client.get("large").await.unwrap().unwrap().value == value);

    // The node has memory for four chunks of uploads.
    let mut uploads = JoinSet::new();
    for number in 0..5 {
        let header = Header { key: format!("key-{number}").into(), size: 1 << 20, options: None };
        let parts = stream::iter([PutStreamRequest { part: Some(Part::Header(header)) }]);
        let mut objects = objects.clone();
        uploads.spawn(async move { objects.put_stream(parts.chain(stream::pending())).await });
    }
    let refusal = uploads.join_next().await.unwrap().unwrap().unwrap_err();
    assert!(refusal.message().contains("others need its memory"), "{refusal}");
    uploads.shutdown().await;

    let mut resumed = Vec::new();
    while let Some(reply) = unread.message().await.unwrap() {
        resumed.extend_from_slice(&reply.piece);
    }
    assert!(resumed == value);
}

#[tokio::test(flavor = "multi_thread")]
async fn replies_that_are_never_read_cost_only_their_own_connection() {
    let cluster = Setup { nodes: 1, memory: "64Mi".into(), ..setup() }.start().await.unwrap();
    let node = cluster.settled().await.unwrap().nodes.remove(0);
    let value = seeded_bytes(1, 1 << 20);
    cluster.client().await.unwrap().put("key", value.clone()).await.unwrap();
    let gets = |channel: Channel| {
        JoinSet::from_iter((0..100).map(|_| {
            let mut objects = ObjectsClient::new(channel.clone());
            async move { objects.get(GetRequest { key: "key".into(), ..Default::default() }).await }
        }))
    };

    // A relay that passes the requests on, and takes no reply.
    let (near, far) = duplex(1 << 20);
    let near = parking_lot::Mutex::new(Some(near));
    let deaf = Dialer::new(move |_| {
        std::future::ready(near.lock().take().ok_or(std::io::ErrorKind::NotConnected.into()))
    });
    let _unread = gets(deaf.channel(&node.grpc, Duration::from_secs(600)).unwrap());
    let mut socket = tokio::net::TcpStream::connect(&node.grpc).await.unwrap();
    let (mut requests, _replies) = split(far);
    let (from_node, mut to_node) = socket.split();
    let relay = async {
        let _ = copy(&mut requests, &mut to_node).await;
        std::future::pending().await
    };
    let others_go_on = async {
        for reply in gets(connect(&node.grpc)).join_all().await {
            assert!(reply.unwrap().into_inner().value == value);
        }
        let is_closed = async || {
            let own = format!(":{:04X}", from_node.local_addr().unwrap().port());
            let is_open = |line: &str| {
                let fields = Vec::from_iter(line.split_whitespace());
                fields[2].ends_with(&own) && fields[3] == "01"
            };
            (!fs::read_to_string("/proc/net/tcp").unwrap().lines().any(is_open)).then_some(())
        };
        until("the node has closed the connection", is_closed).await.unwrap();
    };
    tokio::select! { () = relay => {}, () = others_go_on => {} }
    assert!(peak_memory_bytes(node.pid).unwrap() - code_bytes(node.pid).unwrap() < 48 << 20);
}

#[tokio::test]
async fn idle_connections_to_the_probes_give_way_to_new_ones() {
    let cluster = Setup { nodes: 1, ..setup() }.start().await.unwrap();
    let address = cluster.settled().await.unwrap().nodes.remove(0).metrics;
    let mut idle = Vec::from_iter((0..140).map(|_| TcpStream::connect(&address).unwrap()));
    assert_eq!(http_get(&address, "/livez").await.unwrap().0, 200);
    idle[0].set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    idle[0].read_to_end(&mut Vec::new()).unwrap();
}
