//! The patterns of `KEYS` and `MATCH`.
//!
//! A client chooses both the pattern and the texts, so nothing here goes back to try again. A
//! pattern is read once, and a match keeps one bit for each place in it that the text can have
//! reached. Each byte of a text then costs one step for every 64 elements of the pattern.

use crate::Refusal;

/// The longest key has this many bytes, so a pattern with more elements could match none.
const MAX_ELEMENTS: usize = 1024;
const MAX_WORDS: usize = MAX_ELEMENTS / 64 + 1;

/// A pattern with `*`, `?`, `[a-z]`, `[^a]` and `\`. An *element* is any part but `*`.
pub struct Pattern {
    elements: usize,
    /// For each byte, the places that follow an element which it fits.
    fits: Vec<u64>,
    /// The places that have a `*`.
    stars: Vec<u64>,
    /// Redis matches an empty text with one `*` at most.
    fits_empty: bool,
}

/// A set of bytes.
#[derive(Clone, Copy, Default)]
struct Class([u128; 2]);

impl Pattern {
    /// Takes time in proportion to the pattern's length.
    pub fn new(text: &[u8]) -> Result<Self, Refusal> {
        let (mut rest, mut classes, mut stars) = (text, Vec::new(), vec![0; MAX_WORDS]);
        loop {
            let class;
            (class, rest) = match rest {
                [] => break,
                [b'*', after @ ..] => {
                    stars[classes.len() / 64] |= 1 << (classes.len() % 64);
                    rest = after;
                    continue;
                }
                [b'?', after @ ..] => (Class::default().inverse(), after),
                [b'[', b'^', after @ ..] => {
                    let (class, after) = Class::read(after);
                    (class.inverse(), after)
                }
                [b'[', after @ ..] => Class::read(after),
                [b'\\', byte, after @ ..] | [byte, after @ ..] => {
                    (Class::default().with(*byte, *byte), after)
                }
            };
            if classes.len() == MAX_ELEMENTS {
                return Err(Refusal::new(format_args!(
                    "a pattern may have up to {MAX_ELEMENTS} characters and classes beside `*`"
                )));
            }
            classes.push(class);
        }
        stars.truncate(classes.len() / 64 + 1);
        let mut fits = vec![0; 256 * stars.len()];
        for (place, class) in (1..).zip(&classes) {
            for byte in (0..256).filter(|byte| class.contains(*byte)) {
                fits[byte * stars.len() + place / 64] |= 1 << (place % 64);
            }
        }
        Ok(Self { elements: classes.len(), fits, stars, fits_empty: matches!(text, b"" | b"*") })
    }

    /// Whether the whole of a text fits.
    pub fn matches(&self, text: &[u8]) -> bool {
        if text.is_empty() || text.len() < self.elements {
            return text.is_empty() && self.fits_empty;
        }
        let (words, mut reached) = (self.stars.len(), [0u64; MAX_WORDS]);
        reached[0] = 1;
        for byte in text {
            let (fits, mut carry, mut any) = (&self.fits[usize::from(*byte) * words..], 0, 0);
            for ((word, fits), stars) in reached.iter_mut().zip(fits).zip(&self.stars) {
                (*word, carry) = ((((*word << 1) | carry) & fits) | (*word & stars), *word >> 63);
                any |= *word;
            }
            if any == 0 {
                return false;
            }
        }
        (reached[self.elements / 64] >> (self.elements % 64)) & 1 == 1
    }

    /// How many steps it took to make its table, and takes to match so many bytes.
    pub(crate) fn steps(&self, text_bytes: usize) -> usize {
        256 * self.elements + self.stars.len() * text_bytes
    }
}

impl Class {
    /// Also returns what follows it. One that is not closed runs to the pattern's end.
    fn read(mut text: &[u8]) -> (Self, &[u8]) {
        let mut class = Self::default();
        loop {
            let (a, b, rest) = match text {
                [] => return (class, text),
                [b']', rest @ ..] => return (class, rest),
                [b'\\', literal, rest @ ..] => (literal, literal, rest),
                [from, b'-', to, rest @ ..] => (from, to, rest),
                [literal, rest @ ..] => (literal, literal, rest),
            };
            (class, text) = (class.with(*a.min(b), *a.max(b)), rest);
        }
    }

    fn with(self, first: u8, last: u8) -> Self {
        let from = |start: u32| u128::MAX.checked_shl(start).unwrap_or(0);
        let (start, end, [low, high]) = (u32::from(first), u32::from(last) + 1, self.0);
        let upper = from(start.saturating_sub(128)) & !from(end.saturating_sub(128));
        Self([low | (from(start) & !from(end)), high | upper])
    }

    fn inverse(self) -> Self {
        Self(self.0.map(|half| !half))
    }

    fn contains(self, byte: usize) -> bool {
        (self.0[byte / 128] >> (byte % 128)) & 1 == 1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn matches(pattern: &[u8], text: &[u8]) -> bool {
        Pattern::new(pattern).unwrap().matches(text)
    }

    #[test]
    fn each_element_fits_what_it_should() {
        for (pattern, fitting, other) in [
            ("a*b*c", "aXbbYc", "aXbbYcd"),
            ("*", "", "\u{0}\u{0}"),
            ("?", "x", "xy"),
            ("[c-a]x", "bx", "dx"),
            ("[^a\\]]", "b", "]"),
            ("\\*", "*", "a"),
            ("*ab", "aab", "aba"),
        ] {
            assert!(matches(pattern.as_bytes(), fitting.as_bytes()), "{pattern}");
            assert_eq!(matches(pattern.as_bytes(), other.as_bytes()), pattern == "*", "{pattern}");
        }
        assert!(!matches(&[b"a*".repeat(200), b"b".into()].concat(), &[b'a'; 1000]));
    }

    #[test]
    fn ranges_and_long_patterns_cross_the_edges_of_words() {
        let fitting = (0..=255).filter(|byte| matches(b"[\x7e-\x81\xff]", &[*byte]));
        assert_eq!(Vec::from_iter(fitting), [0x7e, 0x7f, 0x80, 0x81, 0xff]);
        for length in [63, 64, 65, MAX_ELEMENTS] {
            let (pattern, text) = (b"a*".repeat(length), b"ab".repeat(length));
            assert!(matches(&pattern, &text) && !matches(&pattern, &text[1..]), "{length}");
        }
        assert!(Pattern::new(&[b'?'; MAX_ELEMENTS + 1]).is_err());
    }
}
