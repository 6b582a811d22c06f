//! The supported commands. `docs/redis.md` lists the same.
//!
//! This only describes them. [`crate::run()`] leads from each to the function that carries it out.

use bytes::Bytes;

use crate::argument::is;
use crate::{Refusal, Writer};

const MAX_NAME_BYTES: usize = 12;

/// Where a command runs.
#[derive(Clone, Copy, Debug)]
pub enum Kind {
    /// Wherever its keys can be read.
    Read(KeyRead),
    /// Wherever nothing else can change its keys meanwhile.
    Write(KeyWrite),
    /// Over the whole store.
    Store(OnStore),
    /// In the connection.
    Connection(OnConnection),
}

/// A command that only reads the keys that it names. Synonyms share a variant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum KeyRead {
    Exists,
    ExpireTime,
    Get,
    GetRange,
    HExists,
    HGet,
    HGetAll,
    HKeys,
    HLen,
    HMGet,
    HRandField,
    HScan,
    HStrLen,
    HVals,
    MGet,
    PExpireTime,
    PTtl,
    StrLen,
    Ttl,
    Type,
}

/// A command that may change the keys that it names. Synonyms share a variant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum KeyWrite {
    Append,
    Copy,
    Decr,
    DecrBy,
    Del,
    Expire,
    ExpireAt,
    GetDel,
    GetEx,
    GetSet,
    HDel,
    HIncrBy,
    HIncrByFloat,
    HMSet,
    HSet,
    HSetNx,
    Incr,
    IncrBy,
    IncrByFloat,
    MSet,
    MSetNx,
    Persist,
    PExpire,
    PExpireAt,
    PSetEx,
    Rename,
    RenameNx,
    Set,
    SetEx,
    SetRange,
}

/// A command over the whole store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum OnStore {
    DbSize,
    Flush,
    Keys,
    Scan,
}

/// A command about the connection or the server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum OnConnection {
    Auth,
    Client,
    Command,
    Config,
    Discard,
    Echo,
    Exec,
    Hello,
    Info,
    Multi,
    Ping,
    Quit,
    Reset,
    Select,
    Time,
    Unwatch,
    Watch,
}

/// A command, as `COMMAND` describes it.
#[derive(Debug)]
pub struct Spec {
    /// In lower case.
    pub name: &'static str,
    /// How many words a request has, or if negative, has at least.
    arity: i64,
    /// The places of the first key and of the last, -1 for the last word, and the step.
    pub(crate) keys: Keys,
    /// Where it runs.
    pub kind: Kind,
}

type Keys = (usize, i64, usize);

const NONE: Keys = (0, 0, 0);
const ONE: Keys = (1, 1, 1);
const TWO: Keys = (1, 2, 1);
const ALL: Keys = (1, -1, 1);
const PAIRS: Keys = (1, -1, 2);

const fn read(name: &'static str, arity: i64, keys: Keys, which: KeyRead) -> Spec {
    Spec { name, arity, keys, kind: Kind::Read(which) }
}

const fn write(name: &'static str, arity: i64, keys: Keys, which: KeyWrite) -> Spec {
    Spec { name, arity, keys, kind: Kind::Write(which) }
}

const fn store(name: &'static str, arity: i64, which: OnStore) -> Spec {
    Spec { name, arity, keys: NONE, kind: Kind::Store(which) }
}

const fn own(name: &'static str, arity: i64, which: OnConnection) -> Spec {
    Spec { name, arity, keys: NONE, kind: Kind::Connection(which) }
}

/// In order of name.
pub static COMMANDS: &[Spec] = &[
    write("append", 3, ONE, KeyWrite::Append),
    own("auth", -2, OnConnection::Auth),
    own("client", -2, OnConnection::Client),
    own("command", -1, OnConnection::Command),
    own("config", -2, OnConnection::Config),
    write("copy", -3, TWO, KeyWrite::Copy),
    store("dbsize", 1, OnStore::DbSize),
    write("decr", 2, ONE, KeyWrite::Decr),
    write("decrby", 3, ONE, KeyWrite::DecrBy),
    write("del", -2, ALL, KeyWrite::Del),
    own("discard", 1, OnConnection::Discard),
    own("echo", 2, OnConnection::Echo),
    own("exec", 1, OnConnection::Exec),
    read("exists", -2, ALL, KeyRead::Exists),
    write("expire", -3, ONE, KeyWrite::Expire),
    write("expireat", -3, ONE, KeyWrite::ExpireAt),
    read("expiretime", 2, ONE, KeyRead::ExpireTime),
    store("flushall", -1, OnStore::Flush),
    store("flushdb", -1, OnStore::Flush),
    read("get", 2, ONE, KeyRead::Get),
    write("getdel", 2, ONE, KeyWrite::GetDel),
    write("getex", -2, ONE, KeyWrite::GetEx),
    read("getrange", 4, ONE, KeyRead::GetRange),
    write("getset", 3, ONE, KeyWrite::GetSet),
    write("hdel", -3, ONE, KeyWrite::HDel),
    own("hello", -1, OnConnection::Hello),
    read("hexists", 3, ONE, KeyRead::HExists),
    read("hget", 3, ONE, KeyRead::HGet),
    read("hgetall", 2, ONE, KeyRead::HGetAll),
    write("hincrby", 4, ONE, KeyWrite::HIncrBy),
    write("hincrbyfloat", 4, ONE, KeyWrite::HIncrByFloat),
    read("hkeys", 2, ONE, KeyRead::HKeys),
    read("hlen", 2, ONE, KeyRead::HLen),
    read("hmget", -3, ONE, KeyRead::HMGet),
    write("hmset", -4, ONE, KeyWrite::HMSet),
    read("hrandfield", -2, ONE, KeyRead::HRandField),
    read("hscan", -3, ONE, KeyRead::HScan),
    write("hset", -4, ONE, KeyWrite::HSet),
    write("hsetnx", 4, ONE, KeyWrite::HSetNx),
    read("hstrlen", 3, ONE, KeyRead::HStrLen),
    read("hvals", 2, ONE, KeyRead::HVals),
    write("incr", 2, ONE, KeyWrite::Incr),
    write("incrby", 3, ONE, KeyWrite::IncrBy),
    write("incrbyfloat", 3, ONE, KeyWrite::IncrByFloat),
    own("info", -1, OnConnection::Info),
    store("keys", 2, OnStore::Keys),
    read("mget", -2, ALL, KeyRead::MGet),
    write("mset", -3, PAIRS, KeyWrite::MSet),
    write("msetnx", -3, PAIRS, KeyWrite::MSetNx),
    own("multi", 1, OnConnection::Multi),
    write("persist", 2, ONE, KeyWrite::Persist),
    write("pexpire", -3, ONE, KeyWrite::PExpire),
    write("pexpireat", -3, ONE, KeyWrite::PExpireAt),
    read("pexpiretime", 2, ONE, KeyRead::PExpireTime),
    own("ping", -1, OnConnection::Ping),
    write("psetex", 4, ONE, KeyWrite::PSetEx),
    read("pttl", 2, ONE, KeyRead::PTtl),
    own("quit", -1, OnConnection::Quit),
    write("rename", 3, TWO, KeyWrite::Rename),
    write("renamenx", 3, TWO, KeyWrite::RenameNx),
    own("reset", 1, OnConnection::Reset),
    store("scan", -2, OnStore::Scan),
    own("select", 2, OnConnection::Select),
    write("set", -3, ONE, KeyWrite::Set),
    write("setex", 4, ONE, KeyWrite::SetEx),
    write("setnx", 3, ONE, KeyWrite::MSetNx),
    write("setrange", 4, ONE, KeyWrite::SetRange),
    read("strlen", 2, ONE, KeyRead::StrLen),
    read("substr", 4, ONE, KeyRead::GetRange),
    own("time", 1, OnConnection::Time),
    read("touch", -2, ALL, KeyRead::Exists),
    read("ttl", 2, ONE, KeyRead::Ttl),
    read("type", 2, ONE, KeyRead::Type),
    write("unlink", -2, ALL, KeyWrite::Del),
    own("unwatch", 1, OnConnection::Unwatch),
    Spec { keys: ALL, ..own("watch", -2, OnConnection::Watch) },
];

/// Each with its command and its arity.
const SUBCOMMANDS: &[(OnConnection, &str, i64)] = &[
    (OnConnection::Client, "getname", 2),
    (OnConnection::Client, "id", 2),
    (OnConnection::Client, "info", 2),
    (OnConnection::Client, "setinfo", 4),
    (OnConnection::Client, "setname", 3),
    (OnConnection::Command, "count", 2),
    (OnConnection::Command, "getkeys", -4),
    (OnConnection::Command, "info", -2),
    (OnConnection::Command, "list", -2),
    (OnConnection::Config, "get", -3),
];

impl Spec {
    /// The command of a name in any case.
    pub fn find(name: &[u8]) -> Option<&'static Self> {
        let mut lower = [0; MAX_NAME_BYTES];
        let lower = lower.get_mut(..name.len())?;
        lower.iter_mut().zip(name).for_each(|(lower, byte)| *lower = byte.to_ascii_lowercase());
        let index = COMMANDS.binary_search_by(|spec| spec.name.bytes().cmp(lower.iter().copied()));
        Some(&COMMANDS[index.ok()?])
    }

    /// Checks a request's number of words, and its subcommand if it needs one.
    pub(crate) fn check(&self, words: &[Bytes]) -> Result<(), Refusal> {
        let count = words.len() as i64;
        let suits = |arity: i64| count == arity || (arity < 0 && count >= -arity);
        if !suits(self.arity) {
            return Err(Refusal::arity(self.name));
        }
        let (Kind::Connection(which), Some(word)) = (self.kind, words.get(1)) else {
            return Ok(());
        };
        let mut own = SUBCOMMANDS.iter().filter(|(parent, ..)| *parent == which).peekable();
        if own.peek().is_none() {
            return Ok(());
        }
        match own.find(|(_, name, _)| is(word, name)) {
            Some((.., arity)) if suits(*arity) => Ok(()),
            Some((_, name, _)) => Err(Refusal::arity(&format!("{}|{name}", self.name))),
            None => Err(Refusal::unsupported("subcommand", word)),
        }
    }

    /// Writes its entry in the reply to `COMMAND`.
    pub fn describe(&self, out: &mut Writer) {
        let flag = match self.kind {
            Kind::Write(_) | Kind::Store(OnStore::Flush) => "write",
            Kind::Read(_) | Kind::Store(_) => "readonly",
            Kind::Connection(_) => "loading",
        };
        out.array(10);
        out.bulk(self.name.as_bytes());
        out.integer(self.arity);
        out.set(1);
        out.status(flag);
        out.count(self.keys.0);
        out.integer(self.keys.1);
        out.count(self.keys.2);
        // Its categories, tips, key specifications and subcommands.
        (0..4).for_each(|_| out.set(0));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_command_is_found_and_is_in_the_manual() {
        let manual = include_str!("../../docs/redis.md");
        for spec in COMMANDS {
            let name = spec.name.to_uppercase();
            assert_eq!(Spec::find(name.as_bytes()).map(|found| found.name), Some(spec.name));
            assert!(manual.contains(&format!("`{name}`")), "{name}");
        }
    }
}
