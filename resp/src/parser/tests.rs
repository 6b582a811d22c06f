use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::{Protocol, Writer};

const LIMITS: Limits = Limits { arguments: 8, bulk_bytes: 100, request_bytes: 300 };

type Request = Vec<Vec<u8>>;

/// All that a parser finds when `input` arrives `step` bytes at a time.
fn read(input: &[u8], step: usize) -> (Vec<Request>, Option<ProtocolError>) {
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

fn requests() -> impl Strategy<Value = Vec<Request>> {
    vec(vec(vec(any::<u8>(), 0..25), 0..8), 0..5)
}

/// Pieces that often come close to a request.
fn noise() -> impl Strategy<Value = Vec<u8>> {
    let pieces = ["*", "$", "\r\n", "\n", "1", "2", "-", "\"", "'", "\\", " ", "*1\r\n", "$1\r\n"];
    let known = proptest::sample::select(pieces.to_vec()).prop_map(Vec::from);
    vec(prop_oneof![4 => known, 1 => vec(any::<u8>(), 1)], 0..30).prop_map(|all| all.concat())
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn arrays_read_back_however_they_are_cut(requests in requests(), step in 1..40usize) {
        let mut out = Writer::new(Protocol::Resp2);
        for request in &requests {
            out.array(request.len());
            request.iter().for_each(|argument| out.bulk(argument));
        }
        prop_assert_eq!(read(out.bytes(), step), (requests, None));
    }

    #[test]
    fn the_short_cut_for_gets_sees_what_the_parser_does(
        keys in vec(vec(any::<u8>(), 0..20), 1..5),
        (place, byte) in (any::<usize>(), any::<u8>()),
    ) {
        let mut out = Writer::new(Protocol::Resp2);
        for key in &keys {
            out.array(2);
            [&b"GeT"[..], key].iter().for_each(|word| out.bulk(word));
        }
        let mut input = out.bytes().to_vec();
        let found = Vec::from_iter(Parser::default().gets(&input).map(|(key, _)| key.to_vec()));
        prop_assert_eq!(found, keys);

        let place = place % input.len();
        input[place] = byte;
        let (mut parser, mut start) = (Parser::default(), 0);
        for (key, end) in Parser::default().gets(&input) {
            let frame = parser.parse(&input[start..], &LIMITS).unwrap().unwrap();
            let words = Vec::from_iter(frame.arguments());
            prop_assert!(words[0].eq_ignore_ascii_case(b"get") && words[1..] == [key]);
            prop_assert_eq!(start + frame.length, end);
            start = end;
        }
    }

    #[test]
    fn quoted_lines_read_back_however_they_are_cut(requests in requests(), step in 1..40usize) {
        let quote = |word: &Vec<u8>| format!("\"{}\" ", word.escape_ascii());
        let line = |request: &Request| request.iter().map(quote).collect::<String>() + "\r\n";
        let input: String = requests.iter().map(line).collect();
        prop_assert_eq!(read(input.as_bytes(), step), (requests, None));
    }

    #[test]
    fn the_cuts_never_change_what_any_bytes_mean(input in noise(), step in 1..5usize) {
        prop_assert_eq!(read(&input, step), read(&input, input.len()));
    }
}

#[test]
fn what_is_too_large_or_nested_is_refused_at_its_header() {
    let long = format!("*4\r\n{}$100\r\n", format!("$100\r\n{:100}\r\n", "").repeat(2));
    for (input, error) in [
        ("*9\r\n", ProtocolError::TooManyArguments(8)),
        ("*1\r\n$101\r\n", ProtocolError::BulkTooLong(100)),
        (&long, ProtocolError::RequestTooLong(300)),
        ("*1\r\n$-1\r\n", ProtocolError::BulkLength),
        ("*1\r\n*", ProtocolError::NotBulk(b'*')),
        ("*1\r\n$1\r\nabc", ProtocolError::BulkEnd),
        (&format!("*{}", "1".repeat(30)), ProtocolError::ArrayLength),
        (&"a".repeat(MAX_LINE_BYTES), ProtocolError::LineTooLong),
        ("get 'a'b\n", ProtocolError::Quotes),
    ] {
        assert_eq!(read(input.as_bytes(), 7), (Vec::new(), Some(error)));
    }
}
