//! The one way in which keys and file names are shown as text.

use std::ffi::OsStr;
use std::fmt::{self, Display};
use std::path::Path;

use bstr::ByteSlice;

/// Shows any bytes on one line, so that no two look alike and none acts on a terminal.
///
/// UTF-8 text stays as it is. A backslash is doubled. Control characters and bytes that are not
/// UTF-8 become `\n`, `\r`, `\t`, `\0` or `\xFF`.
pub trait Escape {
    /// The bytes, ready for a message or a line of output.
    fn escaped(&self) -> Escaped<'_>;
}

/// Bytes that display as [`Escape`] describes.
#[derive(Clone, Copy, Debug)]
pub struct Escaped<'a>(&'a [u8]);

impl Escape for [u8] {
    fn escaped(&self) -> Escaped<'_> {
        Escaped(self)
    }
}

impl Escape for str {
    fn escaped(&self) -> Escaped<'_> {
        Escaped(self.as_bytes())
    }
}

impl Escape for OsStr {
    fn escaped(&self) -> Escaped<'_> {
        Escaped(self.as_encoded_bytes())
    }
}

impl Escape for Path {
    fn escaped(&self) -> Escaped<'_> {
        self.as_os_str().escaped()
    }
}

impl Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.char_indices().try_for_each(|(start, end, character)| {
            let bytes = &self.0[start..end];
            match character {
                ' ' => f.write_str(" "),
                // `bstr` passes all of Unicode, but these control a terminal, end a line, or turn
                // the text around. Taken one by one, their bytes are not UTF-8.
                '\u{80}'..='\u{9f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => {
                    bytes.chunks(1).try_for_each(|byte| byte.escape_bytes().fmt(f))
                }
                _ => bytes.escape_bytes().fmt(f),
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use bstr::ByteVec;

    use super::*;

    #[test]
    fn text_stays_and_all_else_is_escaped() {
        for (bytes, expected) in [
            ("it's \"ü\"".as_bytes(), "it's \"ü\""),
            (b"a\nb\x1b[2J", r"a\nb\x1B[2J"),
            (b"\xff", r"\xFF"),
            (br"\xFF", r"\\xFF"),
            ("\u{9b}".as_bytes(), r"\xC2\x9B"),
        ] {
            assert_eq!(bytes.escaped().to_string(), expected);
        }
    }

    #[test]
    fn any_bytes_read_back_from_their_text() {
        for pair in (0..=u16::MAX).map(u16::to_be_bytes) {
            let text = pair.escaped().to_string();
            assert!(!text.contains(char::is_control), "{pair:?}");
            assert_eq!(Vec::unescape_bytes(&text), pair);
        }
    }
}
