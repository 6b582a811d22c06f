//! `atoll watch`.

use std::io::{self, Write};

use atoll_client::{Client, Event};
use atoll_placement::Escape;
use serde_json::json;

use crate::args;
use crate::output::{json_text, note};

pub(crate) async fn run(client: &Client, args: args::Watch) -> anyhow::Result<()> {
    let directory = args.directory.as_encoded_bytes();
    let mut watch = match args.recursive {
        true => client.watch_recursive(directory).await?,
        false => client.watch(directory).await?,
    };
    note(format_args!("watching `{}`", directory.escaped()));
    loop {
        let (event, change) = match watch.next().await? {
            Event::Put { key, version } => ("put", Some((key, version))),
            Event::Delete { key, version } => ("delete", Some((key, version))),
            _ => ("missed", None),
        };
        let line = match (change, args.json) {
            (Some((key, version)), true) => {
                json!({ "event": event, "key": json_text(&key), "version": version.0 }).to_string()
            }
            (Some((key, version)), false) => format!("{event} {version} {}", key.escaped()),
            (None, true) => json!({ "event": event }).to_string(),
            (None, false) => event.into(),
        };
        writeln!(io::stdout(), "{line}")?;
    }
}
