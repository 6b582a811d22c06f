//! `atoll drain`.

use std::io::{self, Write};

use atoll_client::Client;

use crate::args::Drain;

pub(crate) async fn run(client: &Client, Drain { node, undo }: Drain) -> anyhow::Result<()> {
    let outcome = if undo {
        client.undo_drain(&node).await?;
        format!("{node} takes its share of the buckets again")
    } else {
        client.drain(&node).await?;
        format!("{node} owns no bucket, and takes none until it restarts or you add --undo")
    };
    Ok(writeln!(io::stdout(), "{outcome}")?)
}
