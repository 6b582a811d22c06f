//! What the server says of itself: `INFO`, `CONFIG GET`, `COMMAND` and `TIME`.

use std::time::{SystemTime, UNIX_EPOCH};

use atoll_resp::{COMMANDS, Command, Pattern, Refusal, Spec, Writer};
use bytes::Bytes;

use super::port::Server;

/// The release of Redis whose replies these are. Clients choose their commands by it.
pub(super) const REDIS_VERSION: &str = "7.0.0";
/// For `CONFIG GET` and `COMMAND INFO`. Redis has fewer settings than that, and fewer commands.
const MAX_NAMES: usize = 512;
const MAX_NAMES_BYTES: usize = 16 << 10;

pub(super) fn info(server: &Server, wanted: &[Bytes], out: &mut Writer) {
    // This brings the gauges up to date.
    server.node.metrics();
    let metrics = &server.port.metrics;
    let line = |name: &str, value: &dyn std::fmt::Display| format!("{name}:{value}\r\n");
    let sections = [
        (
            "Server",
            vec![
                line("redis_version", &REDIS_VERSION),
                line("atoll_version", &env!("CARGO_PKG_VERSION")),
                line("redis_mode", &"standalone"),
                line("process_id", &std::process::id()),
                line("tcp_port", &server.tcp_port),
                line("uptime_in_seconds", &server.started.elapsed().as_secs()),
            ],
        ),
        (
            "Clients",
            vec![
                line("connected_clients", &server.port.connections.get()),
                line("maxclients", &server.max_connections),
            ],
        ),
        (
            "Memory",
            vec![
                line("used_memory", &metrics.cache_used_bytes.get()),
                line("maxmemory", &0),
                line("maxmemory_policy", &"noeviction"),
            ],
        ),
        (
            "Persistence",
            vec![line("loading", &u8::from(server.loading().is_some())), line("aof_enabled", &1)],
        ),
        ("Replication", vec![line("role", &"master"), line("connected_slaves", &0)]),
        ("Cluster", vec![line("cluster_enabled", &0)]),
        ("Keyspace", Vec::new()),
    ];
    let is_wanted = |name: &str| {
        let names = [name, "all", "default", "everything"];
        let is_named =
            |word: &Bytes| names.iter().any(|name| word.eq_ignore_ascii_case(name.as_bytes()));
        wanted.is_empty() || wanted.iter().any(is_named)
    };
    let shown = sections.iter().filter(|(name, _)| is_wanted(name));
    let shown =
        Vec::from_iter(shown.map(|(name, lines)| format!("# {name}\r\n{}", lines.concat())));
    out.text(&shown.join("\r\n"));
}

pub(super) fn config(server: &Server, patterns: &[Bytes], out: &mut Writer) -> Result<(), Refusal> {
    check_size(patterns)?;
    let patterns = patterns.iter().map(|pattern| Pattern::new(&pattern.to_ascii_lowercase()));
    let patterns = patterns.collect::<Result<Vec<_>, _>>()?;
    let (connections, bulk_bytes) =
        (server.max_connections.to_string(), server.port.limits.bulk_bytes.to_string());
    let mut settings = vec![
        ("appendfsync", "always"),
        ("appendonly", "yes"),
        ("cluster-enabled", "no"),
        ("databases", "1"),
        ("maxclients", &connections),
        // No key is ever evicted from the store.
        ("maxmemory", "0"),
        ("maxmemory-policy", "noeviction"),
        ("notify-keyspace-events", ""),
        ("proto-max-bulk-len", &bulk_bytes),
        ("save", ""),
        ("timeout", "0"),
    ];
    settings.retain(|(name, _)| patterns.iter().any(|p| p.matches(name.as_bytes())));
    out.map(settings.len());
    settings.iter().flat_map(|(name, value)| [name, value]).for_each(|w| out.bulk(w.as_bytes()));
    Ok(())
}

/// Each name costs far more than its bytes, in work or in reply.
fn check_size(names: &[Bytes]) -> Result<(), Refusal> {
    let bytes: usize = names.iter().map(Bytes::len).sum();
    match names.len() <= MAX_NAMES && bytes <= MAX_NAMES_BYTES {
        true => Ok(()),
        false => Err(Refusal::new(format_args!(
            "ask for up to {MAX_NAMES} names and {MAX_NAMES_BYTES} bytes at once"
        ))),
    }
}

pub(super) fn command(args: &[Bytes], out: &mut Writer) -> Result<(), Refusal> {
    let subcommand = args.first().map_or(b"info".into(), |word| word.to_ascii_lowercase());
    match (&subcommand[..], args.get(1..).unwrap_or_default()) {
        (b"count", []) => out.count(COMMANDS.len()),
        (b"list", []) => {
            out.array(COMMANDS.len());
            COMMANDS.iter().for_each(|spec| out.bulk(spec.name.as_bytes()));
        }
        (b"list", [option, ..]) => return Err(Refusal::unsupported("option", option)),
        (b"info", []) => {
            out.array(COMMANDS.len());
            COMMANDS.iter().for_each(|spec| spec.describe(out));
        }
        (b"info", names) => {
            check_size(names)?;
            out.array(names.len());
            for name in names {
                match Spec::find(name) {
                    Some(spec) => spec.describe(out),
                    None => out.optional(None),
                }
            }
        }
        (b"getkeys", words) => return keys_of(words, out),
        _ => return Err(Refusal::unsupported("subcommand", &args[0])),
    }
    Ok(())
}

fn keys_of(words: &[Bytes], out: &mut Writer) -> Result<(), Refusal> {
    Spec::find(&words[0]).ok_or_else(|| Refusal::new("Invalid command specified"))?;
    let command = Command::new(words.to_vec());
    let command =
        command.map_err(|_| Refusal::new("Invalid number of arguments specified for command"))?;
    match command.keys().count() {
        0 => return Err(Refusal::new("The command has no key arguments")),
        count => out.array(count),
    }
    command.keys().for_each(|key| out.bulk(key));
    Ok(())
}

pub(super) fn time(out: &mut Writer) {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    out.array(2);
    out.bulk(now.as_secs().to_string().as_bytes());
    out.bulk(now.subsec_micros().to_string().as_bytes());
}
