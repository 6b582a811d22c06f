//! Divides commands among the owners of their keys, and joins the owners' replies.

use std::ops::Range;

use bytes::Bytes;

use crate::{Command, KeyRead, KeyWrite, Kind, Protocol, Replies, Writer, integer};

/// How the replies to a command's pieces make its own.
#[derive(Clone, Copy)]
enum Join {
    /// They are all the same, or there is only one.
    Same,
    /// They are numbers, to be added.
    Sum,
    /// They are arrays of one element each.
    Array,
}

/// Remembers where each command has gone.
pub struct Split {
    /// For each command, with its range in `pieces`.
    joins: Vec<(Join, Range<usize>)>,
    /// The part that each piece is in.
    pieces: Vec<usize>,
}

impl Split {
    /// `part_of` numbers the parts from 0. Returns the commands of each part up to the last that has
    /// any, in their order. Returns nothing if what a command does in one part depends on another.
    pub fn of(
        commands: &[Command],
        mut part_of: impl FnMut(&Bytes) -> usize,
    ) -> Option<(Self, Vec<Vec<Command>>)> {
        let capacity = commands.len();
        let (mut joins, mut pieces) = (Vec::with_capacity(capacity), Vec::with_capacity(capacity));
        let (mut parts, mut homes) = (Vec::<Vec<Command>>::new(), Vec::new());
        for command in commands {
            homes.clear();
            homes.extend(command.keys().map(&mut part_of));
            let (first, start) = (*homes.first()?, pieces.len());
            let mut add = |part: usize, piece: Command| {
                parts.resize_with(parts.len().max(part + 1), Vec::new);
                parts[part].push(piece);
                pieces.push(part);
            };
            let join = if homes.iter().all(|home| *home == first) {
                add(first, command.clone());
                Join::Same
            } else {
                divide(command, &homes, add)?
            };
            joins.push((join, start..pieces.len()));
        }
        Some((Self { joins, pieces }, parts))
    }

    /// The replies to the commands, from those of each part. Returns nothing if they do not fit.
    pub fn join(&self, parts: &[Replies], protocol: Protocol) -> Option<Replies> {
        let mut parts = Vec::from_iter(parts.iter().map(Replies::each));
        let (mut out, mut ends) = (Writer::new(protocol), Vec::with_capacity(self.joins.len()));
        out.expect(self.joins.len());
        for (join, own) in &self.joins {
            let mut replies = self.pieces[own.clone()].iter().map(|at| parts.get_mut(*at)?.next());
            match join {
                Join::Same => {
                    let first = replies.next()??;
                    replies.all(|other| other == Some(first)).then(|| out.raw(first))?;
                }
                Join::Sum => {
                    out.integer(replies.map(|reply| number_in(reply?)).sum::<Option<_>>()?)
                }
                Join::Array => {
                    out.array(own.len());
                    for reply in replies {
                        out.raw(reply?.strip_prefix(b"*1\r\n")?);
                    }
                }
            }
            ends.push(out.bytes().len() as u32);
        }
        Some(Replies { bytes: out.into_bytes(), ends })
    }
}

/// Divides a command whose keys lie in several parts. `homes` has the part of each key.
fn divide(command: &Command, homes: &[usize], mut add: impl FnMut(usize, Command)) -> Option<Join> {
    let Command { spec, args } = command;
    let (join, words_for_a_key) = match spec.kind {
        Kind::Write(KeyWrite::MSet) if args.len() % 2 == 1 => (Join::Same, 2),
        Kind::Write(KeyWrite::Del) | Kind::Read(KeyRead::Exists) => (Join::Sum, 1),
        Kind::Read(KeyRead::MGet) => (Join::Array, 1),
        _ => return None,
    };
    let mut pieces = Vec::<(usize, Vec<Bytes>)>::new();
    for (words, &home) in args[1..].chunks(words_for_a_key).zip(homes) {
        let earlier = match join {
            // Its replies have to come in the order of the keys.
            Join::Array => None,
            _ => pieces.iter_mut().find(|(part, _)| *part == home),
        };
        match earlier {
            Some((_, piece)) => piece.extend_from_slice(words),
            None => pieces.push((home, [&args[..1], words].concat())),
        }
    }
    pieces.into_iter().for_each(|(part, args)| add(part, Command { spec, args: args.into() }));
    Some(join)
}

fn number_in(reply: &[u8]) -> Option<i64> {
    integer(reply.strip_prefix(b":")?.strip_suffix(b"\r\n")?).ok()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::{Context, Keyspace, Object, run};

    #[derive(Default)]
    struct Keys(BTreeMap<Vec<u8>, Object>);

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

        fn defer(&mut self, _: &Command) -> bool {
            false
        }

        fn want(&mut self, _: &[u8]) {}
    }

    fn command(line: &str) -> Command {
        Command::new(line.split(' ').map(|word| word.to_owned().into()).collect()).unwrap()
    }

    fn part_of(key: &Bytes) -> usize {
        usize::from(key[0] % 3)
    }

    fn replies(commands: &[Command]) -> Replies {
        let context = Context {
            now_ms: 1,
            seed: 1,
            protocol: Protocol::Resp2,
            max_string_bytes: 1 << 20,
            max_hash_bytes: 1 << 20,
            max_reply_bytes: 1 << 20,
        };
        run(commands, &mut Keys::default(), &context).unwrap()
    }

    const LINES: &str =
        "mset( [a-f] [1-9x]){1,5}|(del|exists|mget)( [a-f]){1,5}|(incr|get) [a-f]|hset [a-f] f v";

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn the_parts_answer_as_one_keyspace_does(lines in prop::collection::vec(LINES, 1..12)) {
            let commands = Vec::from_iter(lines.iter().map(|line| command(line)));
            let (split, parts) = Split::of(&commands, part_of).unwrap();
            let each = Vec::from_iter(parts.iter().map(|part| replies(part)));
            prop_assert_eq!(split.join(&each, Protocol::Resp2), Some(replies(&commands)));
        }
    }

    #[test]
    fn a_command_whose_keys_depend_on_each_other_stays_whole() {
        for line in ["rename a b", "copy a b", "msetnx a 1 b 2", "mset a 1 b"] {
            assert!(Split::of(&[command(line)], part_of).is_none(), "{line}");
        }
        assert!(Split::of(&[command("rename a d")], part_of).is_some());
    }
}
