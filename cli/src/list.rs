//! `atoll ls`.

use std::io::{self, BufWriter, StdoutLock, Write};

use anyhow::ensure;
use atoll_client::{Client, DirectoryEntry, Link, ObjectInfo};
use atoll_placement::Escape;
use futures::TryStreamExt;
use serde_json::{Value, json};

use crate::args;
use crate::directories::glance;
use crate::output::{attributes_as_json, json_text, note, timestamp};

pub(crate) async fn run(client: &Client, args: args::Ls) -> anyhow::Result<()> {
    let name = args.directory.as_deref().unwrap_or_default().as_encoded_bytes();
    let list = client.list(name).recursive(args.recursive);
    let mut lines = Lines { args: &args, out: BufWriter::new(io::stdout().lock()), count: 0 };
    if !args.objects {
        let mut directories = list.clone().directories();
        while let Some(entry) = directories.try_next().await? {
            lines.directory(&entry)?;
        }
    }
    if !args.directories {
        let mut objects = list.objects();
        while let Some(info) = objects.try_next().await? {
            lines.object(&info)?;
        }
    }
    if lines.count == 0 && glance(client, name).await.is_none() {
        match client.stat_link(name).await?.filter(|_| !args.directories) {
            Some(info) => lines.object(&info)?,
            None => note("nothing lies there"),
        }
    }
    Ok(lines.out.flush()?)
}

/// Prints entries in the form that the flags ask for.
struct Lines<'a> {
    args: &'a args::Ls,
    out: BufWriter<StdoutLock<'static>>,
    count: u64,
}

impl Lines<'_> {
    fn directory(
        &mut self,
        DirectoryEntry { path, link, .. }: &DirectoryEntry,
    ) -> anyhow::Result<()> {
        let json = || json!({ "type": "directory", "path": json_text(path) });
        self.print(path, link.as_ref(), ["-"; 3].map(Into::into), json)
    }

    fn object(&mut self, info: &ObjectInfo) -> anyhow::Result<()> {
        let json = || {
            json!({
                "type": if info.link.is_some() { "link" } else { "object" },
                "key": json_text(&info.key),
                "version": info.version.0,
                "size": info.size,
                "modified": timestamp(info.modified_at),
                "expires": info.expires_at.map(timestamp),
                "attributes": attributes_as_json(info),
            })
        };
        let details =
            [info.size.to_string(), info.version.to_string(), timestamp(info.modified_at)];
        self.print(&info.key, info.link.as_ref(), details, json)
    }

    fn print(
        &mut self,
        name: &[u8],
        link: Option<&Link>,
        [size, version, time]: [String; 3],
        json: impl FnOnce() -> Value,
    ) -> anyhow::Result<()> {
        self.count += 1;
        if self.args.json {
            let mut json = json();
            json["link"] = link.map(|link| json_text(&link.target)).into();
            json["relative"] = link.map(|link| link.relative).into();
            writeln!(self.out, "{json}")?;
        } else if self.args.null {
            ensure!(!name.contains(&0), "`{}` has a zero byte; use --json", name.escaped());
            self.out.write_all(&[name, b"\0"].concat())?;
        } else if self.args.long {
            // The first arrow on a line is that of a link.
            let name = name.escaped().to_string().replace("->", r"-\x3E");
            let arrow = link.map(arrow).unwrap_or_default();
            writeln!(self.out, "{size:>10} {version:>8} {time:>20} {name}{arrow}")?;
        } else {
            writeln!(self.out, "{}", name.escaped())?;
        }
        Ok(())
    }
}

/// A relative target is shown with a dot first, as `atoll ln` takes it.
fn arrow(Link { target, relative, .. }: &Link) -> String {
    let has_dots = matches!(target.split(|byte| *byte == b'/').next(), Some(b"." | b".."));
    format!(" -> {}{}", if *relative && !has_dots { "./" } else { "" }, target.escaped())
}
