//! Random sequences of commands, to which two correct servers give the same answers.
//!
//! In a template, `a|b` is a choice, `[a]` is optional, `a,b` is two words, and `<a>` is drawn.

use std::time::Duration;

use atoll_e2e::seeded_bytes;
use rand::prelude::*;

pub(super) type Words = Vec<Vec<u8>>;

/// One for each node.
pub(super) const CONNECTIONS: usize = 3;
/// Absolute expiries start here, long after all relative ones.
pub(super) const FAR_FUTURE_SECONDS: i64 = 4_000_000_000;

const STRING_KEYS: &[&[u8]] = &[
    b"a",
    b"b",
    b"user:1",
    b"",
    b"dir/a",
    b"dir/b",
    b"dir/",
    b"dir/sub/a",
    b"{tag}a",
    b"b{tag}",
    b"\0\xff\r\n",
    &[b'k'; 1024],
];
const HASH_KEYS: &[&[u8]] = &[b"hash", b"dir/hash", b"{tag}hash", b"/", b"\xfe/\0 *"];
const FIELDS: &[&[u8]] = &[b"f", b"g", b"count", b"a/b", b"", b"\xff\0\r\n"];

const INTEGERS: &str = "0 1 -1 7 -30 1000 9223372036854775807 -9223372036854775808";
const FLOATS: &str = "0.1 0.2 -1.5 3 5.0e3 1e-5 .5 1e20 -0 inf nan 1e5000";
const PATTERNS: &str = r"* * ? dir/* dir/? *a *a* {tag}* [a-c]* [^d]* *\* */* user:1 f nothing";
/// None is a small positive number, which as a lifetime would end at some point of the test.
const JUNK: &[&str] =
    &["", "junk", "1.5", "0", "-1", "+1", "01", " 1", "9223372036854775808", "NX"];

const WRITES: &[&str] = &[
    "APPEND <string> <value>",
    "COPY <key> <key> [DB,0|DB,0|DB,1] [REPLACE]",
    "DECR <string>",
    "DECRBY <string> <integer>",
    "DEL <key> [<key>] [<key>]",
    "EXPIRE <key> <seconds> [NX|XX|GT|LT] [XX|GT|LT]",
    "EXPIREAT <key> <at-second> [NX|XX|GT|LT]",
    "GETDEL <string>",
    "GETEX <string> [EX,<seconds>|PX,<ms>|EXAT,<at-second>|PXAT,<at-ms>] [PERSIST]",
    "GETSET <string> <value>",
    "HDEL <hash> <field> [<field>] [<field>,<field>]",
    "HINCRBY <hash> <field> <integer>",
    "HINCRBYFLOAT <hash> <field> <float>",
    "HMSET <hash> <field> <small> [<field>,<small>]",
    "HSET <hash> <field> <small>",
    "HSET <hash> <field> <small> <field> <small> [<field>,<small>]",
    "HSETNX <hash> <field> <small>",
    "INCR <string>",
    "INCRBY <string> <integer>",
    "INCRBYFLOAT <string> <float>",
    "MSET <string> <value> [<string>,<value>] [<string>,<value>]",
    "MSETNX <string> <value> [<string>,<value>]",
    "PERSIST <key>",
    "PEXPIRE <key> <ms> [NX|XX|GT|LT]",
    "PEXPIREAT <key> <at-ms> [NX|XX|GT|LT]",
    "PSETEX <string> <ms> <value>",
    "RENAME <key> <key>",
    "RENAMENX <key> <key>",
    "SET <string> <value>",
    "SET <string> <integer>",
    "SET <string> <value> [NX|XX] [GET] [KEEPTTL] [NX|GET]",
    "SET <string> <value> EX,<seconds>|PX,<ms> [NX|XX|GET|KEEPTTL]",
    "SETEX <string> <seconds> <value>",
    "SETNX <string> <value>",
    "SETRANGE <string> <offset> <small>",
    "UNLINK <key> [<key>]",
];

/// These may create a key that has already expired.
const DATED_WRITES: &[&str] = &["SET <string> <value> [GET] EXAT,<at-second>|PXAT,<at-ms>"];

const READS: &[&str] = &[
    "EXISTS <key> [<key>] [<key>]",
    "EXPIRETIME <key>",
    "GET <string>",
    "GET <key>",
    "GETRANGE <string> <index> <index>",
    "HEXISTS <hash> <field>",
    "HGET <hash> <field>",
    "HGETALL <hash>",
    "HKEYS <hash>",
    "HLEN <hash>",
    "HMGET <hash> <field> [<field>,<field>]",
    "HRANDFIELD <hash>",
    "HRANDFIELD <hash> 0|1|2|9|-1|-9 [WITHVALUES]",
    "HSCAN <hash> 0 [MATCH,<pattern>] [COUNT,100]",
    "HSTRLEN <hash> <field>",
    "HVALS <hash>",
    "KEYS <pattern>",
    "MGET <key> [<key>] [<key>,<key>,<key>]",
    "PEXPIRETIME <key>",
    "PTTL <key>",
    "SCAN 0 [MATCH,<pattern>] [COUNT,100] [TYPE,string|TYPE,hash]",
    "STRLEN <string>",
    "SUBSTR <string> <index> <index>",
    "TOUCH <key> [<key>]",
    "TTL <key>",
    "TYPE <key>",
];

/// These spell out their own mistakes. `CLIENT SETINFO` is missing since Redis 7.0 lacks it.
const OTHERS: &[&str] = &[
    "AUTH secret|default,secret|nobody,secret|a,b,c",
    "CLIENT ID|INFO|GETNAME|GETNAME",
    "CLIENT SETNAME,one|SETNAME,two|SETNAME,|SETNAME,new\nline|SETNAME|NOSUCH",
    "COMMAND [COUNT|LIST]",
    "COMMAND INFO,get,MSET,nosuch|GETKEYS,MSET,a,1,b,2|GETKEYS,GET|GETKEYS,PING,a",
    "CONFIG GET,save|GET,appendonly|GET,nosuch|GET",
    "DBSIZE",
    "ECHO <value>|<small>|a,b",
    "HELLO <protocol>|<protocol>,SETNAME,three|<protocol>,AUTH,default,secret",
    "HELLO [4|junk|<protocol>,junk]",
    "INFO [server|nosuch]",
    "NOSUCH [a]",
    "PING [<small>|a,b]",
    "SELECT 0|0|1|-1|junk",
    "TIME",
    "UNWATCH",
];

pub(super) enum Step {
    /// Commands that one connection sends together.
    Pipeline(usize, Vec<Words>),
    /// A `SCAN` or `HSCAN`, followed until its cursor is 0 again.
    Iteration(usize, Words),
    Pause(Duration),
}

pub(super) struct Generator {
    rng: StdRng,
    protocol: u8,
    /// Dealt to its end before it is shuffled again, so that a short run has every template.
    deck: Vec<&'static str>,
}

impl Generator {
    pub(super) fn new(seed: u64, protocol: u8) -> Self {
        let rng = StdRng::seed_from_u64(seed << 2 | u64::from(protocol));
        Self { rng, protocol, deck: Vec::new() }
    }

    /// Sets the protocol, and empties the store.
    pub(super) fn opening(&mut self) -> Vec<Step> {
        let mut steps = Vec::new();
        if self.protocol != 2 {
            steps.extend((0..CONNECTIONS).map(|on| self.step(on, &["HELLO <protocol>"])));
        }
        steps.push(self.step(0, &["FLUSHALL"]));
        steps
    }

    /// Reads all that the keys hold, and ends the connections.
    pub(super) fn closing(&mut self) -> Vec<Step> {
        let read =
            |key: &[u8]| ["GET", "HGETALL", "PTTL"].map(|name| vec![name.into(), key.into()]);
        let mut steps = Vec::from_iter(all_keys().map(|key| Step::Pipeline(0, read(key).into())));
        steps.push(self.step(1, &["FLUSHDB", "DBSIZE", "MULTI", "RESET", "GET a", "DISCARD"]));
        steps.extend((0..CONNECTIONS).map(|on| self.step(on, &["QUIT"])));
        steps
    }

    /// Some steps, after which no connection watches a key or is in a transaction.
    pub(super) fn episode(&mut self) -> Vec<Step> {
        let on = self.rng.random_range(0..CONNECTIONS);
        match self.rng.random_range(0..100) {
            0..45 => vec![Step::Pipeline(on, self.commands(1))],
            45..63 => {
                let count = self.rng.random_range(2..24);
                vec![Step::Pipeline(on, self.commands(count))]
            }
            63..75 => self.transaction(on),
            75..88 => self.watched_transaction(on),
            88..94 => {
                let template = self.pick(&[
                    "SCAN 0 [MATCH,<pattern>] [COUNT,1|COUNT,3|COUNT,1000] [TYPE,string|TYPE,hash]",
                    "HSCAN <hash> 0 [MATCH,<pattern>] [COUNT,1|COUNT,1000]",
                ]);
                vec![Step::Iteration(on, self.expand(template))]
            }
            94..97 => {
                let expire = self.step(on, &["PEXPIRE,<key>,20|SET,<key>,<small>,PX,20"]);
                vec![expire, Step::Pause(Duration::from_millis(30))]
            }
            97..99 => vec![self.step(on, &["EXEC|DISCARD|WATCH|MULTI,a|SCAN,junk|DBSIZE,a"])],
            _ => vec![self.step(on, &["FLUSHALL|FLUSHDB [SYNC|ASYNC|junk]"])],
        }
    }

    fn watched_transaction(&mut self, on: usize) -> Vec<Step> {
        let template = self.pick(WRITES);
        let (write, mut watch) = (self.expand(template), self.expand("WATCH <key> [<key>]"));
        if self.rng.random_bool(0.6) {
            watch.push(write[1].clone());
        }
        let writer = self.rng.random_range(0..CONNECTIONS);
        let delete = vec![b"DEL".to_vec(), write[1].clone()];
        let mut steps = vec![Step::Pipeline(on, vec![watch]), Step::Pipeline(writer, vec![write])];
        if self.rng.random_bool(0.3) {
            steps.push(Step::Pipeline(writer, vec![delete]));
        }
        if self.rng.random_bool(0.1) {
            steps.push(self.step(on, &["UNWATCH"]));
        }
        steps.extend(self.transaction(on));
        steps
    }

    fn transaction(&mut self, on: usize) -> Vec<Step> {
        let (mut commands, count) = (vec![self.expand("MULTI")], self.rng.random_range(0..7));
        commands.extend(self.commands(count));
        if self.rng.random_bool(0.1) {
            commands.push(self.expand("MULTI|WATCH,<key>|FLUSHDB"));
            commands.extend(self.commands(1));
        }
        let ending: &[_] = match self.rng.random_range(0..20) {
            0 | 1 => &["DISCARD"],
            2 => &["RESET", "HELLO <protocol>"],
            3 => &["EXEC junk"],
            _ => &["EXEC"],
        };
        commands.extend(ending.iter().map(|template| self.expand(template)));
        if self.rng.random() {
            return vec![Step::Pipeline(on, commands)];
        }
        commands.into_iter().map(|command| Step::Pipeline(on, vec![command])).collect()
    }

    fn commands(&mut self, count: usize) -> Vec<Words> {
        let mut commands = Vec::new();
        for _ in 0..count {
            if self.deck.is_empty() {
                self.deck = [WRITES, WRITES, DATED_WRITES, READS, READS, OTHERS].concat();
                self.deck.shuffle(&mut self.rng);
            }
            let template = self.deck.pop().unwrap();
            if template == "DBSIZE" {
                // Redis counts an expired key until something looks it up.
                let words = [&b"EXISTS"[..]].into_iter().chain(all_keys());
                commands.push(words.map(Vec::from).collect());
            }
            let mut words = self.expand(template);
            if !OTHERS.contains(&template) && self.rng.random_bool(0.1) {
                self.spoil(&mut words);
            }
            if self.rng.random_bool(0.1) {
                words[0].make_ascii_lowercase();
            }
            commands.push(words);
        }
        commands
    }

    /// Drops, adds or replaces an argument. It never replaces the first key.
    fn spoil(&mut self, words: &mut Words) {
        let junk = self.pick(JUNK).into();
        match self.rng.random_range(0..4) {
            0 => drop(words.pop()),
            2.. if words.len() > 2 => *words[2..].choose_mut(&mut self.rng).unwrap() = junk,
            _ => words.push(junk),
        }
    }

    fn step(&mut self, on: usize, templates: &[&str]) -> Step {
        Step::Pipeline(on, templates.iter().map(|template| self.expand(template)).collect())
    }

    fn expand(&mut self, template: &str) -> Words {
        let mut words = Vec::new();
        for part in template.split(' ') {
            if part.starts_with('[') && self.rng.random_bool(0.6) {
                continue;
            }
            let choice = self.pick(&Vec::from_iter(part.trim_matches(['[', ']']).split('|')));
            words.extend(choice.split(',').map(|word| self.draw(word)));
        }
        words
    }

    fn draw(&mut self, word: &str) -> Vec<u8> {
        let (percent, seed) = (self.rng.random_range(0..100), self.rng.random());
        // Hours apart, so that `GT` and `LT` do not depend on when a command ran.
        let seconds = self.rng.random_range(1..100_000_i64) * 3600;
        let at_second = FAR_FUTURE_SECONDS + self.rng.random_range(0..4);
        match (word, percent) {
            ("<string>", ..92) | ("<key>", ..70) | ("<hash>", ..8) => self.pick(STRING_KEYS).into(),
            ("<string>" | "<key>" | "<hash>", _) => self.pick(HASH_KEYS).into(),
            ("<field>", _) => self.pick(FIELDS).into(),
            ("<value>", ..3) => seeded_bytes(seed, self.rng.random_range(129 << 10..300 << 10)),
            ("<value>", ..8) => seeded_bytes(seed, self.rng.random_range(1000..20_000)),
            ("<value>" | "<small>", ..45) | ("<integer>", _) => self.one_of(INTEGERS),
            ("<value>" | "<small>", ..60) | ("<float>", _) => self.one_of(FLOATS),
            ("<value>" | "<small>", ..68) => Vec::new(),
            ("<value>" | "<small>", _) => seeded_bytes(seed, self.rng.random_range(1..100)),
            ("<index>", _) => self.one_of("0 0 1 3 50 -1 -1 -2 -50 140000 -140000"),
            ("<offset>", ..8) => self.one_of("-1 140000 536870913"),
            ("<offset>", _) => self.one_of("0 1 5 120"),
            ("<pattern>", _) => self.one_of(PATTERNS),
            ("<protocol>", _) => self.protocol.to_string().into(),
            ("<seconds>" | "<ms>", ..12) => self.one_of("0 -5 9223372036854775807"),
            ("<seconds>", _) => seconds.to_string().into(),
            ("<ms>", _) => (seconds * 1000).to_string().into(),
            ("<at-second>" | "<at-ms>", ..15) => self.one_of("0 -5 1000"),
            ("<at-second>", _) => at_second.to_string().into(),
            ("<at-ms>", _) => (at_second * 1000 + percent * 10).to_string().into(),
            _ => {
                assert!(!word.starts_with('<'), "nothing is drawn for {word}");
                word.into()
            }
        }
    }

    fn one_of(&mut self, choices: &str) -> Vec<u8> {
        self.pick(&Vec::from_iter(choices.split(' '))).into()
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        *choices.choose(&mut self.rng).unwrap()
    }
}

fn all_keys<'a>() -> impl Iterator<Item = &'a [u8]> {
    STRING_KEYS.iter().chain(HASH_KEYS).copied()
}
