//! The flags that say how to reach a cluster.

use std::time::Duration;
use std::{env, fs};

use anyhow::{Context, anyhow, bail};
use atoll_client::{Client, Error};
use clap::Args;
use clap::builder::FalseyValueParser;

use super::values::duration;

#[derive(Args)]
#[command(next_help_heading = "Connection")]
pub(crate) struct Connection {
    /// Any node of the cluster, or an address that forwards to one. With https:// it uses TLS
    #[arg(
        long,
        global = true,
        env = "ATOLL_ENDPOINT",
        value_name = "HOST:PORT",
        default_value = "127.0.0.1:7400"
    )]
    endpoint: String,
    /// Send every request to the endpoint, instead of straight to the key's owner
    #[arg(long, global = true, env = "ATOLL_NO_DIRECT", value_parser = FalseyValueParser::new())]
    no_direct: bool,
    /// How long a request keeps trying
    #[arg(long, global = true, value_name = "DURATION", default_value = "30s", value_parser = duration)]
    pub(crate) timeout: Duration,
    /// Whose password ATOLL_PASSWORD is [default: default]
    #[arg(long, global = true, env = "ATOLL_USER", value_name = "NAME")]
    user: Option<String>,
    /// Use TLS, and trust the certificates in this file
    #[arg(long, global = true, env = "ATOLL_CA_FILE", value_name = "FILE")]
    ca_file: Option<String>,
    /// Use TLS, and expect this name in the certificate [default: the host of the endpoint]
    #[arg(long, global = true, env = "ATOLL_SERVER_NAME", value_name = "NAME")]
    server_name: Option<String>,
}

impl Connection {
    pub(crate) async fn connect(&self) -> anyhow::Result<Client> {
        let given = |text: &Option<String>| text.clone().filter(|text| !text.is_empty());
        let mut client =
            Client::builder(&self.endpoint).direct(!self.no_direct).timeout(self.timeout);
        // There is no flag for it, since any user of the machine can read a process's arguments.
        match env::var("ATOLL_PASSWORD") {
            Ok(password) if !password.is_empty() => client = client.password(password),
            Err(env::VarError::NotUnicode(_)) => bail!("ATOLL_PASSWORD is not UTF-8"),
            _ => {}
        }
        if let Some(user) = given(&self.user) {
            client = client.user(user);
        }
        if let Some(file) = given(&self.ca_file) {
            client =
                client.authority(fs::read(&file).with_context(|| format!("cannot read {file}"))?);
        }
        if let Some(name) = given(&self.server_name) {
            client = client.server_name(name);
        }
        client.connect().await.map_err(|error| match self.advice(&error) {
            Some(advice) => anyhow!("{error}; {advice}"),
            None => error.into(),
        })
    }

    fn advice(&self, error: &Error) -> Option<&'static str> {
        Some(match error {
            Error::NeedsTls(_) => "give --ca-file, or begin the endpoint with https://",
            Error::Handshake(_) => "check --ca-file and --server-name",
            Error::Denied(_) if self.user.is_some() => "set ATOLL_PASSWORD to that user's password",
            Error::Denied(_) => {
                "set ATOLL_PASSWORD to the key `password` of the Secret COORDINATOR-credentials"
            }
            Error::Unavailable(_) => "start a cluster with `atoll up`, or name one with --endpoint",
            _ => return None,
        })
    }
}
