//! Which S3 server a command turns to, and whom it trusts. The servers here refuse every request.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use atoll_e2e::Authority;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::aws_lc_rs;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::{ATOLL, fails};

/// Returns the URL of a server that answers with `status`.
async fn server(status: &'static str, tls: Option<TlsAcceptor>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let scheme = if tls.is_some() { "https" } else { "http" };
    let url = format!("{scheme}://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let _ = match &tls {
                Some(tls) => async { refuse(tls.accept(stream).await?, status).await }.await,
                None => refuse(stream, status).await,
            };
        }
    });
    url
}

async fn refuse(stream: impl AsyncRead + AsyncWrite + Unpin, status: &str) -> std::io::Result<()> {
    let mut lines = BufReader::new(stream).lines();
    while lines.next_line().await?.is_some_and(|line| !line.is_empty()) {}
    let reply = format!("HTTP/1.1 {status}\r\nconnection: close\r\ncontent-length: 0\r\n\r\n");
    lines.get_mut().write_all(reply.as_bytes()).await?;
    lines.get_mut().shutdown().await
}

fn acceptor(folder: &Path) -> TlsAcceptor {
    let chain = vec![CertificateDer::from_pem_file(folder.join("tls.crt")).unwrap()];
    let key = PrivateKeyDer::from_pem_file(folder.join("tls.key")).unwrap();
    let config = ServerConfig::builder_with_provider(aws_lc_rs::default_provider().into());
    let config = config.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    Arc::new(config.with_single_cert(chain, key).unwrap()).into()
}

fn check_at(endpoint: &str) -> Command {
    let mut command = Command::new(ATOLL);
    command.env_clear().envs([("AWS_ACCESS_KEY_ID", "test"), ("AWS_SECRET_ACCESS_KEY", "test")]);
    command.args(["check", "s3://bucket/prefix", "--s3-endpoint", endpoint]);
    command
}

#[tokio::test(flavor = "multi_thread")]
async fn the_endpoint_flag_wins_over_the_environment() {
    let (named, other) =
        (server("403 Forbidden", None).await, server("401 Unauthorized", None).await);
    for variable in ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"] {
        fails(check_at(&named).env(variable, &other), "403 Forbidden");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_private_authority_is_trusted_when_it_is_named() {
    let folder = tempfile::tempdir().unwrap();
    Authority::new("storage").unwrap().issue(folder.path(), &["127.0.0.1"]).unwrap();
    let url = server("403 Forbidden", Some(acceptor(folder.path()))).await;
    let (bundle, notes) = (folder.path().join("ca.crt"), folder.path().join("notes"));
    fs::write(&notes, "no certificate").unwrap();

    fails(check_at(&url).env("AWS_CA_BUNDLE", bundle), "403 Forbidden");
    fails(&mut check_at(&url), "certificate");
    fails(check_at(&url).env("AWS_CA_BUNDLE", notes), "holds no certificate");
}
