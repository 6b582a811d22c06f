//! Any bytes parse the same however they are cut, and any command that they hold runs.
#![no_main]

use std::collections::HashMap;

use atoll_resp::{Command, Context, Keyspace, Limits, Object, Parser, Protocol, ProtocolError};

const LIMITS: Limits = Limits { arguments: 64, bulk_bytes: 512, request_bytes: 2048 };
const CONTEXT: Context = Context {
    now_ms: 1 << 40,
    seed: 1,
    protocol: Protocol::Resp3,
    max_string_bytes: 4096,
    max_hash_bytes: 4096,
    max_reply_bytes: 1 << 16,
};

#[derive(Default)]
struct Keys(HashMap<Vec<u8>, Object>);

impl Keyspace for Keys {
    fn get(&self, key: &[u8]) -> Option<&Object> {
        self.0.get(key)
    }

    fn set(&mut self, key: &[u8], object: Option<Object>) -> Option<Object> {
        match object {
            Some(object) => self.0.insert(key.into(), object),
            None => self.0.remove(key),
        }
    }

    fn want(&mut self, _: &[u8]) {
        unreachable!("every value is at hand");
    }
}

fn read(input: &[u8], step: usize) -> (Vec<Vec<Vec<u8>>>, Option<ProtocolError>) {
    let (mut parser, mut requests, mut start, mut end) = (Parser::default(), Vec::new(), 0, 0);
    loop {
        match parser.parse(&input[start..end], &LIMITS) {
            Ok(Some(frame)) => {
                requests.push(frame.arguments().map(Vec::from).collect());
                start += frame.length;
            }
            Ok(None) if end < input.len() => end = input.len().min(end + step),
            other => return (requests, other.err()),
        }
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let whole = read(input, input.len());
    assert_eq!(read(input, 1), whole);
    let command = |words: Vec<Vec<u8>>| Command::new(words.into_iter().map(Into::into).collect());
    let commands = Vec::from_iter(whole.0.into_iter().flat_map(command));
    if let Some(replies) = atoll_resp::run(&commands, &mut Keys::default(), &CONTEXT) {
        assert_eq!(replies.each().filter(|reply| reply.ends_with(b"\r\n")).count(), commands.len());
    }
});
