//! `atoll ls`.

use std::cell::Cell;
use std::io::{self, IsTerminal, Write};

use atoll_client::{Client, Link, ObjectInfo};
use futures::TryStreamExt;

use crate::args;
use crate::directories::glance;
use crate::output::{note, readable, timestamp};

pub(crate) async fn run(client: &Client, args: args::Ls) -> anyhow::Result<()> {
    let directory = args.directory.unwrap_or_default();
    let list = client.list(directory.as_encoded_bytes()).recursive(args.recursive);
    let (for_a_person, is_empty) = (io::stdout().is_terminal(), Cell::new(true));
    let mut out = io::BufWriter::new(io::stdout().lock());
    let mut print = |details: [String; 3], name: &[u8], link: Option<Link>| {
        is_empty.set(false);
        let [size, version, time] = details;
        if args.long {
            write!(out, "{size:>10} {version:>8} {time:>20} ")?;
        }
        let target = link.filter(|_| args.long).map(arrow);
        let line = [name, &target.unwrap_or_default()].concat();
        out.write_all(&if for_a_person { readable(&line).into_bytes() } else { line })?;
        out.write_all(b"\n")
    };
    if !args.objects {
        let mut directories = list.clone().directories();
        while let Some(entry) = directories.try_next().await? {
            print(["-"; 3].map(Into::into), &entry.path, entry.link)?;
        }
    }
    if !args.directories {
        let mut objects = list.objects();
        while let Some(info) = objects.try_next().await? {
            print(details(&info), &info.key, info.link)?;
        }
    }
    let name = directory.as_encoded_bytes();
    if is_empty.get() && glance(client, name).await.is_none() {
        match client.stat_link(name).await?.filter(|_| !args.directories) {
            Some(info) => print(details(&info), &info.key, info.link)?,
            None => note("nothing lies there"),
        }
    }
    Ok(out.flush()?)
}

fn details(info: &ObjectInfo) -> [String; 3] {
    [info.size.to_string(), info.version.to_string(), timestamp(info.modified_at)]
}

/// A relative target is shown with a dot first, as `atoll ln` takes it.
fn arrow(Link { target, relative, .. }: Link) -> Vec<u8> {
    let has_dots = matches!(target.split(|byte| *byte == b'/').next(), Some(b"." | b".."));
    [if relative && !has_dots { &b" -> ./"[..] } else { b" -> " }, &target].concat()
}
