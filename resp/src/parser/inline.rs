//! A command as a person types it: words, perhaps in quotes.

use std::ops::Range;

/// Appends the words of a line to `text`, and their places to `words`. Fails on a quote that is
/// not closed, or not at the end of its word.
pub(super) fn split(line: &[u8], text: &mut Vec<u8>, words: &mut Vec<Range<usize>>) -> Option<()> {
    let mut rest = line.trim_ascii();
    while !rest.is_empty() {
        let start = text.len();
        let is_plain = |byte: &&u8| !byte.is_ascii_whitespace() && !b"\"'".contains(byte);
        text.extend(rest.iter().take_while(is_plain));
        rest = &rest[text.len() - start..];
        if let [quote @ (b'"' | b'\''), inside @ ..] = rest {
            rest = unquote(*quote, inside, text)?;
            rest.first().is_none_or(u8::is_ascii_whitespace).then_some(())?;
        }
        words.push(start..text.len());
        rest = rest.trim_ascii_start();
    }
    Some(())
}

/// Returns what follows the closing quote.
fn unquote<'a>(quote: u8, mut rest: &'a [u8], text: &mut Vec<u8>) -> Option<&'a [u8]> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16).map(|digit| digit as u8);
    loop {
        let (byte, length) = match (quote, rest) {
            (_, []) => return None,
            (_, [byte, after @ ..]) if *byte == quote => return Some(after),
            (b'"', [b'\\', b'x', high, low, ..]) if digit(high).and(digit(low)).is_some() => {
                (digit(high)? << 4 | digit(low)?, 4)
            }
            (b'"', [b'\\', escaped, ..]) => {
                let control = b"abtnr".iter().position(|letter| letter == escaped);
                (control.map_or(*escaped, |index| b"\x07\x08\t\n\r"[index]), 2)
            }
            (_, [b'\\', b'\'', ..]) => (b'\'', 2),
            (_, [byte, ..]) => (*byte, 1),
        };
        text.push(byte);
        rest = &rest[length..];
    }
}
