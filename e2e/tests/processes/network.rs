//! Name servers and links that are slow.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use atoll_api::net::Dialer;
use atoll_client::Client;
use atoll_e2e::{PortBlock, Setup};

use crate::setup;

#[tokio::test]
async fn a_slow_name_server_delays_only_the_first_connection() {
    let cluster = Setup { nodes: 1, ..setup() }.start().await.unwrap();
    let unused = PortBlock::claim().unwrap();
    let addresses: [SocketAddr; 2] = [format!("127.0.0.1:{}", unused.first), cluster.endpoint()]
        .map(|address| address.parse().unwrap());
    let has_been_asked = AtomicBool::new(false);
    let dialer = Dialer::with_lookup(move |_| {
        let is_silent = has_been_asked.swap(true, Ordering::Relaxed);
        async move {
            tokio::time::sleep(Duration::from_secs(if is_silent { 3600 } else { 2 })).await;
            Ok(addresses.to_vec())
        }
    });
    for _ in 0..3 {
        let client = Client::builder("atoll.test:7400").dialer(dialer.clone()).direct(false);
        client.connect().await.unwrap().put("key", "value").await.unwrap();
    }
}

mod long {
    use std::fs;

    use atoll_e2e::{relay_slowly, seeded_bytes};
    use tokio::net::{TcpListener, TcpStream};

    use crate::{start, succeeds};

    #[tokio::test]
    #[ignore = "long"]
    async fn an_import_that_takes_longer_than_the_timeout_gets_through_a_slow_relay() {
        let ((cluster, client), tree) = (start().await, tempfile::tempdir().unwrap());
        let value = |number| seeded_bytes(number, [1 << 20, 250_000, 60_000][number as usize % 3]);
        for number in 0..54 {
            fs::write(tree.path().join(number.to_string()), value(number)).unwrap();
        }
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut import = cluster.command();
        import.arg("import").arg(tree.path()).args(["tree", "--no-direct"]);
        import.arg(format!("--endpoint={}", listener.local_addr().unwrap()));
        let relay = async {
            loop {
                let near = listener.accept().await.unwrap().0;
                let far = TcpStream::connect(cluster.endpoint()).await.unwrap();
                tokio::spawn(relay_slowly(near, far, 5_000_000));
            }
        };
        let import = tokio::task::spawn_blocking(move || succeeds(&mut import));
        tokio::select! { printed = import => print!("{}", printed.unwrap()), () = relay => {} }
        for number in 0..54 {
            let object = client.get(format!("tree/{number}")).await.unwrap().unwrap();
            assert!(object.value == value(number));
        }
    }
}
