//! The arguments that `SCAN` and `HSCAN` share.

use bytes::Bytes;

use crate::argument::is;
use crate::{Pattern, Refusal, integer};

/// Reads a cursor. As in C, a negative one wraps round.
pub fn cursor(text: &[u8]) -> Result<u64, Refusal> {
    let number = |text: &[u8]| str::from_utf8(text).ok()?.parse::<u64>().ok();
    let cursor = match text {
        [] => Some(0),
        [b'-', digits @ ..] => number(digits).map(u64::wrapping_neg),
        _ => number(text),
    };
    cursor.ok_or_else(|| Refusal::new("invalid cursor"))
}

/// Which names a scan returns.
pub struct Filter {
    /// About how many it looks at.
    pub count: usize,
    /// The text of its `MATCH`.
    pub text: Option<Bytes>,
    pattern: Option<Pattern>,
    type_name: Option<Bytes>,
}

impl Filter {
    /// Reads `MATCH` and `COUNT`, and `TYPE` if the scan is `of_keys`.
    pub fn parse(words: &[Bytes], of_keys: bool) -> Result<Self, Refusal> {
        let mut filter = Self { count: 10, text: None, pattern: None, type_name: None };
        for option in words.chunks(2) {
            match option {
                [name, value] if is(name, "match") => filter.text = Some(value.clone()),
                [name, value] if is(name, "type") && of_keys => {
                    filter.type_name = Some(value.clone());
                }
                [name, value] if is(name, "count") => match integer(value)? {
                    ..=0 => return Err(Refusal::SYNTAX),
                    count => filter.count = count as usize,
                },
                _ => return Err(Refusal::SYNTAX),
            }
        }
        filter.pattern = filter.text.as_deref().map(Pattern::new).transpose()?;
        Ok(filter)
    }

    /// How many steps its pattern takes for names of so many bytes.
    pub(crate) fn steps(&self, name_bytes: usize) -> usize {
        self.pattern.as_ref().map_or(0, |pattern| pattern.steps(name_bytes))
    }

    /// Whether it returns a name of this type.
    pub fn admits(&self, name: &[u8], type_name: &str) -> bool {
        self.type_name.as_ref().is_none_or(|wanted| is(wanted, type_name))
            && self.pattern.as_ref().is_none_or(|pattern| pattern.matches(name))
    }
}
