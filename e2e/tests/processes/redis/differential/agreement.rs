//! Where two correct servers may answer differently.

use atoll_e2e::RedisReply::{self, Array, Bulk, Error, Integer, Map, Set, Verbatim};
use atoll_resp::Spec;

use crate::redis::commands::FAR_FUTURE_SECONDS;

/// How much later than Redis a loaded machine may let Atoll run a command.
const JITTER_SECONDS: i64 = 30;

pub(super) fn lower(word: &[u8]) -> String {
    String::from_utf8_lossy(word).to_lowercase()
}

pub(super) fn agree(command: &[Vec<u8>], redis: &RedisReply, atoll: &RedisReply) -> bool {
    let name = lower(&command[0]);
    match (name.as_str(), redis, atoll) {
        (_, Error(redis), Error(atoll)) => {
            let both_start = |start| redis.starts_with(start) && atoll.starts_with(start);
            redis == atoll
                || both_start("ERR unknown command")
                || both_start("ERR unknown subcommand")
        }
        ("ttl" | "pttl" | "expiretime" | "pexpiretime", &Integer(redis @ 0..), &Integer(atoll)) => {
            let per_second = if name.starts_with('p') { 1000 } else { 1 };
            let is_exact = redis / per_second >= FAR_FUTURE_SECONDS;
            (redis - atoll).abs() <= if is_exact { 0 } else { JITTER_SECONDS * per_second }
        }
        ("scan" | "hscan", Array(_), Array(_)) => {
            match (page(command, redis), page(command, atoll)) {
                (Some((0, redis)), Some((0, atoll))) if command[cursor_index(command)] == b"0" => {
                    redis == atoll
                }
                (redis, atoll) => redis.is_some() && atoll.is_some(),
            }
        }
        _ => normal(command, redis.clone()) == normal(command, atoll.clone()),
    }
}

pub(super) fn cursor_index(scan: &[Vec<u8>]) -> usize {
    if lower(&scan[0]) == "scan" { 1 } else { 2 }
}

/// The next cursor, and in order the keys, or the fields with their values.
pub(super) fn page(scan: &[Vec<u8>], reply: &RedisReply) -> Option<(u64, Vec<Vec<RedisReply>>)> {
    let Array(parts) = reply else { return None };
    let [cursor @ Bulk(_), Array(items)] = &parts[..] else { return None };
    let width = if lower(&scan[0]) == "scan" { 1 } else { 2 };
    let mut entries = sorted(items.chunks(width).map(Vec::from));
    entries.dedup();
    Some((cursor.to_string().parse().ok()?, entries))
}

fn normal(command: &[Vec<u8>], reply: RedisReply) -> RedisReply {
    let second = command.get(1).map(|word| lower(word)).unwrap_or_default();
    match (lower(&command[0]).as_str(), second.as_str(), reply) {
        ("keys" | "hkeys" | "hvals", _, Array(items)) => Array(sorted(items)),
        ("hgetall", _, Array(items)) => Array(sorted(items.chunks(2)).concat()),
        ("hgetall", _, Map(pairs)) => Map(sorted(pairs)),
        ("hello", _, reply) => blank_values(reply, &["server", "version", "id"]),
        ("config", _, reply) => blank_values(reply, &["save", "appendonly"]),
        ("hrandfield" | "info" | "time", _, reply)
        | ("client", "id" | "info", reply)
        | ("command", "count", reply) => shape(reply),
        ("command", "list", Array(names)) => Array(sorted(names.into_iter().filter(is_supported))),
        ("command", "info", Array(entries)) => Array(entries.into_iter().map(outline).collect()),
        ("command", "", Array(entries)) => {
            let is_shared = |entry: &_| matches!(entry, Array(parts) if is_supported(&parts[0]));
            Array(sorted(entries.into_iter().filter(is_shared).map(outline)))
        }
        (_, _, reply) => reply,
    }
}

/// Keeps the types, and the lengths of arrays.
fn shape(reply: RedisReply) -> RedisReply {
    match reply {
        Integer(_) => Integer(0),
        Bulk(_) => Bulk(Vec::new()),
        Verbatim(_) => Verbatim(Vec::new()),
        Array(items) => Array(items.into_iter().map(shape).collect()),
        other => other,
    }
}

/// Keeps only the shape of some values of a map, which in RESP2 is an array.
fn blank_values(mut map: RedisReply, names: &[&str]) -> RedisReply {
    let blank = |name: &RedisReply, value: &mut RedisReply| {
        if names.contains(&name.to_string().as_str()) {
            *value = shape(value.clone());
        }
    };
    match &mut map {
        Map(pairs) => pairs.iter_mut().for_each(|(name, value)| blank(name, value)),
        Array(items) => {
            items.as_chunks_mut().0.iter_mut().for_each(|[name, value]| blank(name, value))
        }
        _ => {}
    }
    map
}

/// Keeps a command's name, its arity and the places of its keys, and empties its lists.
fn outline(entry: RedisReply) -> RedisReply {
    let Array(parts) = entry else { return entry };
    let empty = |part| if matches!(part, Array(_) | Set(_)) { Array(Vec::new()) } else { part };
    Array(parts.into_iter().map(empty).collect())
}

fn is_supported(name: &RedisReply) -> bool {
    matches!(name, Bulk(name) if Spec::find(name).is_some())
}

fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items = Vec::from_iter(items);
    items.sort();
    items
}
