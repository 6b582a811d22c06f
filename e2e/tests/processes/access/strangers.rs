//! Every method and every command, called by those who may not.

use std::collections::BTreeSet;

use atoll_api::password::Login;
use prost::Message;
use prost_types::FileDescriptorSet;
use tonic::Code;
use tonic::transport::Channel;

use super::*;

/// The path of every method in the `.proto` files.
fn methods() -> Vec<String> {
    let sets = [
        atoll_api::ALL_DESCRIPTORS,
        tonic_health::pb::FILE_DESCRIPTOR_SET,
        tonic_reflection::pb::v1::FILE_DESCRIPTOR_SET,
        tonic_reflection::pb::v1alpha::FILE_DESCRIPTOR_SET,
    ];
    let mut paths = Vec::new();
    for file in sets.into_iter().flat_map(|set| FileDescriptorSet::decode(set).unwrap().file) {
        for service in &file.service {
            let path = |name: &str| format!("/{}.{}/{name}", file.package(), service.name());
            paths.extend(service.method.iter().map(|method| path(method.name())));
        }
    }
    paths
}

/// The services among `methods` that take a call with an empty message.
async fn admitting(channel: Channel, login: Login, methods: &[String]) -> BTreeSet<&str> {
    let (mut grpc, mut services) = (tonic::client::Grpc::new(channel), BTreeSet::new());
    for path in methods {
        grpc.ready().await.unwrap();
        let codec = tonic_prost::ProstCodec::<(), ()>::default();
        let reply = grpc.server_streaming(login.request(()), path.parse().unwrap(), codec).await;
        if !reply.is_err_and(|status| status.code() == Code::Unauthenticated) {
            services.insert(path.split('/').nth(1).unwrap());
        }
    }
    services
}

#[tokio::test]
async fn every_method_but_health_is_refused_without_its_credentials() {
    let (cluster, all) = (Guarded::start().await, methods());
    let (of_peers, of_clients): (Vec<_>, Vec<_>) = all
        .iter()
        .cloned()
        .partition(|path| path.starts_with("/atoll.internal.") && !path.contains("Backups"));
    assert!(of_peers.len() > 30 && of_clients.len() > 25);
    let health = BTreeSet::from(["grpc.health.v1.Health"]);

    for process in [HOME, FAR, COORDINATOR] {
        let (plain, secured, certified) = (
            Dialer::default().channel(&cluster.grpc(process), Duration::from_secs(10)).unwrap(),
            cluster.channel(process, None),
            cluster.channel(process, Some("tls")),
        );
        for (channel, login) in [
            (&certified, Login::default()),
            (&certified, login(None, "wrong")),
            (&certified, login(None, APP_WORD)),
            (&certified, login(Some("app"), CLIENT_WORD)),
            (&secured, login(None, PEER_WORD)),
            (&plain, login(None, CLIENT_WORD)),
            (&plain, login(None, PEER_WORD)),
        ] {
            assert_eq!(admitting(channel.clone(), login, &all).await, health);
        }
        for login in [login(None, CLIENT_WORD), login(Some("app"), APP_WORD)] {
            assert_eq!(admitting(certified.clone(), login, &of_peers).await, BTreeSet::new());
        }
        assert_eq!(admitting(certified, login(None, PEER_WORD), &of_clients).await, health);
    }
    let log = cluster.log();
    assert!(log.contains("joined") && !log.contains("-word"));
}

#[tokio::test(flavor = "multi_thread")]
async fn every_command_but_the_handshake_is_refused_without_a_password() {
    let cluster = Guarded::start().await;
    for process in [HOME, FAR] {
        let mut taken = BTreeSet::new();
        for name in atoll_resp::COMMANDS.iter().map(|spec| spec.name) {
            let subcommand = match name {
                "client" => "id",
                "config" => "get",
                _ => "1",
            };
            let words =
                |count| [name, subcommand, "1", "1"].into_iter().take(count).map(Into::into);
            let command = (1..=4).find_map(|n| atoll_resp::Command::new(words(n).collect()).ok());
            let reply = cluster.redis(process).await.call(&command.expect(name).args).unwrap();
            if !reply.to_string().starts_with("NOAUTH") {
                taken.insert(name);
            }
        }
        assert_eq!(taken, BTreeSet::from(["auth", "quit", "reset"]));

        let mut plain = RedisConnection::open(&cluster.address(10 + process)).unwrap();
        let reply = plain.run(&format!("AUTH {CLIENT_WORD}")).unwrap();
        assert_eq!(reply.to_string(), "ERR this port needs TLS");
    }
}
