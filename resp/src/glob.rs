//! The patterns of `KEYS` and `MATCH`.

/// Whether a text fits a pattern with `*`, `?`, `[a-z]`, `[^a]` and `\`. Only the last `*` is ever
/// tried again, so the time is at most the product of the lengths.
pub fn matches(mut pattern: &[u8], mut text: &[u8]) -> bool {
    if text.is_empty() {
        return matches!(pattern, b"" | b"*");
    }
    let mut last_star = None;
    while let [byte, rest @ ..] = text {
        if let [b'*', after @ ..] = pattern {
            (pattern, last_star) = (after, Some((after, rest)));
        } else if let Some(after) = match_one(pattern, *byte) {
            (pattern, text) = (after, rest);
        } else if let Some((after, resumed)) = last_star {
            (pattern, text) = (after, resumed);
            last_star = resumed.get(1..).map(|later| (after, later));
        } else {
            return false;
        }
    }
    pattern.iter().all(|&byte| byte == b'*')
}

/// What is left of a pattern, if its first element fits the byte.
fn match_one(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    let (fits, rest) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', class @ ..] => {
            let (fits, rest) = in_class(class, byte);
            (!fits, rest)
        }
        [b'[', class @ ..] => in_class(class, byte),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte, rest),
    };
    fits.then_some(rest)
}

/// A class that is not closed runs to the pattern's end.
fn in_class(mut class: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut fits = false;
    loop {
        let (a, b, rest) = match class {
            [] => return (fits, class),
            [b']', rest @ ..] => return (fits, rest),
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [from, b'-', to, rest @ ..] => (from, to, rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        fits |= (a.min(b)..=a.max(b)).contains(&&byte);
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
}
