//! `atoll stat`.

use std::io::{self, Write};

use atoll_client::{Bytes, Client, DirectoryInfo, Error, Link, ObjectInfo};
use atoll_placement::Escape;
use serde_json::{Value, json};

use crate::args;
use crate::objects::missing;
use crate::output::{attribute_text, attributes_as_json, json_text, table, timestamp};

/// What is printed for a program, and for a person.
type Description = (Value, Vec<[String; 2]>);

pub(crate) async fn run(client: &Client, args: args::Stat) -> anyhow::Result<()> {
    let key = args.key.as_encoded_bytes();
    let found = match key.ends_with(b"/") {
        true => match directory(client, key).await? {
            None => object(client, key).await?,
            found => found,
        },
        false => match object(client, key).await {
            Ok(None) => directory(client, key).await?,
            // A user's right to the directory `a` is none to the key `a`.
            Err(refusal @ Error::Forbidden(_)) => {
                Some(directory(client, key).await.ok().flatten().ok_or(refusal)?)
            }
            found => found?,
        },
    };
    let (json, rows) = found.ok_or_else(|| missing(&args.key))?;
    let text = if args.json { format!("{json:#}\n") } else { table(&rows) };
    Ok(io::stdout().write_all(text.as_bytes())?)
}

/// A link is described by the object that it leads to, if there is one.
async fn object(client: &Client, key: &[u8]) -> Result<Option<Description>, Error> {
    let Some(own) = client.stat_link(key).await? else { return Ok(None) };
    let Some(link) = &own.link else { return Ok(Some(describe_object(&own, None))) };
    Ok(Some(match client.stat(key).await? {
        Some(target) => describe_object(&target, Some(link)),
        None => (
            json!({ "type": "link", "key": json_text(key), "link": json_text(&link.target), "target": null }),
            vec![
                ["key".into(), key.escaped().to_string()],
                ["link".into(), format!("{}, where there is no object", link.target.escaped())],
            ],
        ),
    }))
}

fn describe_object(info: &ObjectInfo, link: Option<&Link>) -> Description {
    let json = json!({
        "type": if link.is_some() { "link" } else { "object" },
        "key": json_text(&info.key),
        "link": link.map(|link| json_text(&link.target)),
        "target": info.target.as_deref().map(json_text),
        "version": info.version.0,
        "size": info.size,
        "modified": timestamp(info.modified_at),
        "expires": info.expires_at.map(timestamp),
        "attributes": attributes_as_json(info),
    });
    let mut rows = vec![["key".into(), info.key.escaped().to_string()]];
    rows.extend(link.map(|link| ["link".into(), link.target.escaped().to_string()]));
    rows.extend(info.target.iter().map(|target| ["target".into(), target.escaped().to_string()]));
    rows.extend([
        ["version".into(), info.version.to_string()],
        ["size".into(), info.size.to_string()],
        ["modified".into(), timestamp(info.modified_at)],
        ["expires".into(), info.expires_at.map_or("never".into(), timestamp)],
    ]);
    for (name, value) in &info.attributes {
        rows.push(["attribute".into(), attribute_text(name, value)]);
    }
    (json, rows)
}

async fn directory(client: &Client, path: &[u8]) -> anyhow::Result<Option<Description>> {
    Ok(client.stat_directory(path).await?.as_ref().map(describe_directory))
}

fn describe_directory(info: &DirectoryInfo) -> Description {
    let json = json!({
        "type": "directory",
        "path": json_text(&info.path),
        "link": info.link.as_ref().map(|link| json_text(&link.target)),
        "readOnly": info.read_only_by.is_some(),
        "readOnlyBy": info.read_only_by.as_deref().map(json_text),
        "defaultTtlMs": info.default_ttl.map(|ttl| ttl.as_millis() as u64),
        "defaultTtlBy": info.default_ttl_by.as_deref().map(json_text),
        "moving": info.moving,
    });
    let named = |path: &Bytes| {
        if path.is_empty() { "the top level".into() } else { path.escaped().to_string() }
    };
    let source = |by: &Option<Bytes>| {
        let above = by.as_ref().filter(|by| **by != info.path);
        above.map(|by| format!(", from {}", named(by))).unwrap_or_default()
    };
    let read_only = if info.read_only_by.is_some() { "yes" } else { "no" };
    let ttl =
        info.default_ttl.map_or("never".into(), |ttl| humantime::format_duration(ttl).to_string());
    let mut rows = vec![["directory".into(), named(&info.path)]];
    rows.extend(info.link.iter().map(|link| ["link".into(), link.target.escaped().to_string()]));
    rows.extend([
        ["read-only".into(), format!("{read_only}{}", source(&info.read_only_by))],
        ["default expiry".into(), ttl + &source(&info.default_ttl_by)],
    ]);
    rows.extend(info.moving.then(|| ["moving".into(), "a rename is under way".into()]));
    (json, rows)
}
