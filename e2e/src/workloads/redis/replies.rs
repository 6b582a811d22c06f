//! What a reply says: a value, or what became of a write.

use crate::RedisReply;

/// How a write has ended.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Fate {
    Made,
    NotMade,
    InDoubt,
}

pub(super) fn value(reply: &RedisReply) -> Vec<u8> {
    match reply {
        RedisReply::Bulk(bytes) => bytes.clone(),
        RedisReply::Nil => Vec::new(),
        other => panic!("{other:?} is no value"),
    }
}

/// An outage and a full volume give the only errors that the faults may cause.
pub(super) fn answer(reply: Option<&RedisReply>) -> Option<&RedisReply> {
    let RedisReply::Error(text) = reply? else { return reply };
    let is_excused = ["ERR ", "LOADING ", "OOM ", "EXECABORT "].iter().any(|c| text.starts_with(c));
    assert!(is_excused, "a command has failed: {text}");
    None
}

/// An error is taken at its word: unless it says otherwise, the write must never show.
pub(super) fn fate(reply: Option<&RedisReply>) -> Fate {
    match (answer(reply), reply) {
        (Some(RedisReply::NilArray), _) => Fate::NotMade,
        (Some(_), _) => Fate::Made,
        (_, Some(RedisReply::Error(text))) if !text.contains("may or may not") => Fate::NotMade,
        _ => Fate::InDoubt,
    }
}

/// The ids that a value is a row of.
pub(super) fn ids(value: &[u8]) -> Vec<u64> {
    value.as_chunks().0.iter().copied().map(u64::from_be_bytes).collect()
}
