//! `atoll query`.

use std::io::{self, Write};

use atoll_client::{Client, ObjectInfo};
use atoll_placement::Escape;
use serde_json::json;

use crate::args::directories as args;
use crate::output::{attribute_text, attributes_as_json, json_text, note};

pub(crate) async fn run(client: &Client, args: args::Query) -> anyhow::Result<()> {
    let takes_all = args.select.iter().any(|name| name == "*");
    let mut query = client
        .query(args.directory.as_encoded_bytes())
        .shallow(args.shallow)
        .order_by(args.order_by.unwrap_or_default())
        .descending(args.descending)
        .all_attributes(takes_all)
        .attributes(args.select.clone());
    if let Some(condition) = args.condition {
        query = query.filter(condition);
    }
    let (mut left, mut token) = (args.limit.map_or(usize::MAX, |limit| limit as usize), args.after);
    let mut out = io::BufWriter::new(io::stdout().lock());
    loop {
        let page = query.clone().limit(left).page(token).await?;
        for object in &page.objects {
            let order = if takes_all { &[] } else { &args.select[..] };
            writeln!(
                out,
                "{}",
                if args.json { as_json(&object.info) } else { as_text(&object.info, order) }
            )?;
        }
        out.flush()?;
        left = left.saturating_sub(page.objects.len());
        token = match page.next_token {
            Some(next) if left > 0 => Some(next),
            last => {
                last.inspect(|last| {
                    note(format_args!(
                        "there may be more; go on with --after {}",
                        hex::encode(last)
                    ))
                });
                return Ok(());
            }
        };
    }
}

fn as_json(info: &ObjectInfo) -> String {
    let attributes = attributes_as_json(info);
    json!({ "key": json_text(&info.key), "version": info.version.0, "size": info.size, "attributes": attributes })
        .to_string()
}

/// The attributes come in the given order, and otherwise in that of their names.
fn as_text(info: &ObjectInfo, order: &[String]) -> String {
    let mut attributes = Vec::from_iter(&info.attributes);
    attributes.sort_by_key(|(name, _)| order.iter().position(|own| own == *name));
    let fields =
        attributes.into_iter().map(|(name, value)| format!("\t{}", attribute_text(name, value)));
    info.key.escaped().to_string() + &String::from_iter(fields)
}
