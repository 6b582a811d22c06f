//! A write that may have been made is never reported as refused.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use atoll_api::Reason;
use atoll_client::{Client, Error};
use atoll_e2e::{Cluster, Setup, until};
use futures::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio_stream::wrappers::TcpListenerStream;
use tonic::Status;
use tonic::transport::Server;

use crate::{fails, setup};

/// A request with this value gets no answer.
const UNANSWERED: &str = "a value whose answer is lost";
const UNKNOWN: &str = "the write may or may not have been made";

/// A way to a cluster that loses the answer to one write, and from then on refuses every call.
struct Gateway {
    address: String,
    _tasks: JoinSet<()>,
}

impl Gateway {
    async fn start(cluster: &Cluster, refusal: Status) -> Self {
        let (front, refusing) = (listen().await, listen().await);
        let [address, refuser] = [&front, &refusing].map(|l| l.local_addr().unwrap().to_string());
        let refuse = move || std::future::ready(refusal.clone().into_http::<axum::body::Body>());
        let server = Server::builder().add_routes(axum::Router::new().fallback(refuse).into());
        let (mut tasks, node) = (JoinSet::new(), cluster.endpoint());
        tasks.spawn(async move {
            server.serve_with_incoming(TcpListenerStream::new(refusing)).await.unwrap()
        });
        tasks.spawn(async move {
            let has_lost = Arc::new(AtomicBool::new(false));
            loop {
                let mut near = front.accept().await.unwrap().0;
                if has_lost.load(SeqCst) {
                    let mut far = TcpStream::connect(&refuser).await.unwrap();
                    tokio::spawn(async move {
                        tokio::io::copy_bidirectional(&mut near, &mut far).await
                    });
                } else {
                    let far = TcpStream::connect(&node).await.unwrap();
                    tokio::spawn(pass_on(near, far, has_lost.clone()));
                }
            }
        });
        Self { address, _tasks: tasks }
    }

    async fn client(&self) -> Client {
        Client::builder(&self.address).direct(false).connect().await.unwrap()
    }
}

async fn listen() -> TcpListener {
    TcpListener::bind("127.0.0.1:0").await.unwrap()
}

async fn pass_on(
    mut near: TcpStream,
    mut far: TcpStream,
    has_lost: Arc<AtomicBool>,
) -> std::io::Result<()> {
    let (mut sent, mut request, mut reply) = (Vec::new(), [0; 1024], [0; 1024]);
    loop {
        tokio::select! {
            Ok(length @ 1..) = near.read(&mut request) => {
                sent.extend(&request[..length]);
                has_lost.fetch_or(String::from_utf8_lossy(&sent).contains(UNANSWERED), SeqCst);
                far.write_all(&request[..length]).await?;
            }
            Ok(length @ 1..) = far.read(&mut reply) => if !has_lost.load(SeqCst) {
                near.write_all(&reply[..length]).await?;
            },
            else => return Ok(()),
        }
    }
}

fn is_unknown(error: &Error) -> bool {
    matches!(error, Error::Unavailable(why) if why.starts_with(UNKNOWN))
}

#[tokio::test]
async fn a_refusal_after_a_lost_answer_or_an_unlisted_status_leaves_the_outcome_unknown() {
    let cluster = Setup { nodes: 1, ..setup() }.start().await.unwrap();
    let direct = cluster.client().await.unwrap();
    // Each status, and what it means as the answer to a first try.
    type Meaning = fn(&Error) -> bool;
    let cases: [(Status, Meaning); 7] = [
        (Status::unauthenticated("the cause"), |e| matches!(e, Error::Denied(_))),
        (Status::invalid_argument("the cause"), |e| matches!(e, Error::Invalid(_))),
        (Reason::Forbidden.status("the cause".into()), |e| matches!(e, Error::Forbidden(_))),
        (Reason::Full.status("the cause".into()), |e| matches!(e, Error::Full(_))),
        (Status::resource_exhausted("the cause"), is_unknown),
        (Status::permission_denied("the cause"), is_unknown),
        (Status::unimplemented("the cause"), is_unknown),
    ];
    let check = async |(number, (refusal, means)): (usize, (Status, Meaning))| {
        let (gateway, key) = (Gateway::start(&cluster, refusal).await, format!("key-{number}"));
        let client = gateway.client().await;
        let error = client.put(&key, UNANSWERED).await.unwrap_err();
        assert!(is_unknown(&error) && error.to_string().ends_with("the cause"), "{error:?}");
        until("the write shows", async || direct.get(&key).await.unwrap()).await.unwrap();

        let transaction = client.begin();
        transaction.put(&key, "other");
        for result in [
            client.put(&key, "other").await.map(drop),
            client.delete(&key).await.map(drop),
            client.rename(&key, "other").await,
            transaction.commit().await.map(drop),
        ] {
            assert!(result.as_ref().is_err_and(means), "{number}: {result:?}");
        }
        assert!(!is_unknown(&client.get(&key).await.unwrap_err()));
    };
    let at_the_command_line = async {
        let gateway = Gateway::start(&cluster, Status::unauthenticated("the cause")).await;
        let mut put = cluster.command();
        put.args(["put", "key", UNANSWERED, "--no-direct", "--endpoint", &gateway.address]);
        tokio::task::spawn_blocking(move || fails(&mut put, UNKNOWN)).await.unwrap();
    };
    tokio::join!(join_all(cases.into_iter().enumerate().map(check)), at_the_command_line);
}
