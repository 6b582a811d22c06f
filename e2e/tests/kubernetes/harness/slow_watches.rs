//! An operator whose watches lag far behind the API server.

use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::process::{Child, Command};
use tokio_util::task::AbortOnDropHandle;

use super::Sandbox;

const LAG: Duration = Duration::from_secs(6);

/// The operator runs here, with the rights of the chart's service account. Its calls pass through a
/// relay that holds back what watches say, and then through `kubectl proxy`.
pub(crate) struct SlowWatches {
    /// How many times the relay has held something back.
    pub(crate) delays: Arc<AtomicUsize>,
    _processes: [Child; 2],
    _relay: AbortOnDropHandle<()>,
    _kubeconfig: tempfile::NamedTempFile,
}

impl SlowWatches {
    pub(crate) async fn start(sandbox: &Sandbox) -> Self {
        sandbox.install_operator("--set replicas=0").await;
        let mut proxy = sandbox.command(
            "exec kubectl --context $CONTEXT proxy --port 0 --as system:serviceaccount:$NAMESPACE:atoll-operator",
        );
        let mut proxy = proxy.stdout(Stdio::piped()).spawn().unwrap();
        let mut greeting = String::new();
        BufReader::new(proxy.stdout.as_mut().unwrap()).read_line(&mut greeting).await.unwrap();
        let upstream = greeting.split_whitespace().last().unwrap().to_owned();

        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let kubeconfig = tempfile::NamedTempFile::new().unwrap();
        let (address, namespace) = (listener.local_addr().unwrap(), &sandbox.namespace);
        let config = format!(
            "{{current-context: c, contexts: [{{name: c, context: {{cluster: c, namespace: {namespace}}}}}],
              clusters: [{{name: c, cluster: {{server: 'http://{address}'}}}}]}}"
        );
        std::fs::write(&kubeconfig, config).unwrap();
        let delays = Arc::<AtomicUsize>::default();
        let counter = delays.clone();
        let _relay = AbortOnDropHandle::new(tokio::spawn(async move {
            while let Ok((operator, _)) = listener.accept().await {
                tokio::spawn(relay(operator, upstream.clone(), counter.clone()));
            }
        }));

        let mut operator = Command::new(env!("CARGO_BIN_EXE_atoll-under-test"));
        operator.args(["operator", "--namespace", namespace, "--metrics", "127.0.0.1:0"]);
        operator.env("KUBECONFIG", kubeconfig.path()).env("ATOLL_LOG", "error").kill_on_drop(true);
        Self {
            delays,
            _processes: [operator.spawn().unwrap(), proxy],
            _relay,
            _kubeconfig: kubeconfig,
        }
    }
}

async fn relay(
    operator: TcpStream,
    upstream: String,
    delays: Arc<AtomicUsize>,
) -> std::io::Result<()> {
    let (mut requests, mut to_operator) = operator.into_split();
    let (mut replies, mut to_server) = TcpStream::connect(upstream).await?.into_split();
    let is_watch = AtomicBool::new(false);
    let up = async {
        let mut buffer = vec![0; 1 << 16];
        while let length @ 1.. = requests.read(&mut buffer).await? {
            is_watch
                .store(String::from_utf8_lossy(&buffer[..length]).contains("watch=true"), Relaxed);
            to_server.write_all(&buffer[..length]).await?;
        }
        Ok(())
    };
    let down = async {
        let mut buffer = vec![0; 1 << 16];
        while let length @ 1.. = replies.read(&mut buffer).await? {
            if is_watch.load(Relaxed) {
                delays.fetch_add(1, Relaxed);
                tokio::time::sleep(LAG).await;
            }
            to_operator.write_all(&buffer[..length]).await?;
        }
        Ok(())
    };
    tokio::select! { ended = up => ended, ended = down => ended }
}
