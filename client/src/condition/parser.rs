//! Reads a condition such as `city = Lyon and (age >= 18 or name ^= 'de la')`.

use std::str::FromStr;

use atoll_api::limits;
use atoll_api::v1::condition::Operator;
use bstr::ByteVec;

use super::Condition;
use crate::Error;
use crate::error::Checked;

/// The longer of two that start alike comes first.
const OPERATORS: [(&str, Operator); 7] = [
    ("<=", Operator::LessOrEqual),
    (">=", Operator::GreaterOrEqual),
    ("^=", Operator::Prefix),
    ("==", Operator::Equal),
    ("=", Operator::Equal),
    ("<", Operator::Less),
    (">", Operator::Greater),
];
/// Each pair of brackets can add two levels, which keeps within [`limits::MAX_CONDITION_DEPTH`].
const MAX_DEPTH: usize = 16;

impl FromStr for Condition {
    type Err = Error;

    /// `and` binds more tightly than `or`. A name or a value is quoted with `'` or `"` if it is
    /// empty, or has a space or any of `()<>=^!`. Within quotes, the quote itself is written twice.
    /// With an `e` before them, as in `e'a\xff'`, they take `\xHH`, `\0`, `\n`, `\r`, `\t` and `\\`.
    fn from_str(text: &str) -> Result<Self, Error> {
        let mut parser = Parser { rest: text };
        let condition = parser.any(0)?;
        match parser.rest.trim() {
            "" => limits::check_condition(&condition.0).checked().map(|()| condition),
            _ => Err(parser.expected("`and`, `or` or the end")),
        }
    }
}

struct Parser<'a> {
    rest: &'a str,
}

fn ends_word(character: char) -> bool {
    character.is_whitespace() || "()<>=^!".contains(character)
}

impl<'a> Parser<'a> {
    fn any(&mut self, depth: usize) -> Result<Condition, Error> {
        let mut condition = self.all(depth)?;
        while self.keyword("or") {
            condition = condition.or(self.all(depth)?);
        }
        Ok(condition)
    }

    fn all(&mut self, depth: usize) -> Result<Condition, Error> {
        let mut condition = self.one(depth)?;
        while self.keyword("and") {
            condition = condition.and(self.one(depth)?);
        }
        Ok(condition)
    }

    fn one(&mut self, depth: usize) -> Result<Condition, Error> {
        if self.sign("(") {
            if depth == MAX_DEPTH {
                return Err(Error::Invalid(format!("brackets nest up to {MAX_DEPTH} deep")));
            }
            let inner = self.any(depth + 1)?;
            return if self.sign(")") {
                Ok(inner)
            } else {
                Err(self.expected("`and`, `or` or `)`"))
            };
        }
        let attribute = self.word("the name of an attribute")?;
        let operator = OPERATORS.into_iter().find(|(sign, _)| self.sign(sign));
        let (_, operator) = operator.ok_or_else(|| self.expected("one of = < <= > >= ^="))?;
        Ok(Condition::compare(attribute, operator, self.word("a value")?))
    }

    fn sign(&mut self, sign: &str) -> bool {
        self.rest.trim_start().strip_prefix(sign).map(|rest| self.rest = rest).is_some()
    }

    fn bare_word(&self) -> (&'a str, &'a str) {
        let rest = self.rest.trim_start();
        rest.split_at(rest.find(ends_word).unwrap_or(rest.len()))
    }

    fn keyword(&mut self, keyword: &str) -> bool {
        let (word, rest) = self.bare_word();
        word.eq_ignore_ascii_case(keyword).then(|| self.rest = rest).is_some()
    }

    fn word(&mut self, what: &str) -> Result<Vec<u8>, Error> {
        match ["'", "\"", "e'", "e\""].into_iter().find(|opening| self.sign(opening)) {
            Some(opening) => match opening.strip_prefix('e') {
                Some(quote) => self.quoted(quote).map(Vec::unescape_bytes),
                None => self.quoted(opening).map(String::into_bytes),
            },
            None => match self.bare_word() {
                ("", _) => Err(self.expected(what)),
                (word, rest) => {
                    self.rest = rest;
                    Ok(word.into())
                }
            },
        }
    }

    /// The text up to the closing `quote`.
    fn quoted(&mut self, quote: &str) -> Result<String, Error> {
        let mut text = String::new();
        loop {
            let (part, rest) = self.rest.split_once(quote).ok_or_else(|| {
                Error::Invalid(format!("the condition has a {quote} that is not closed"))
            })?;
            text += part;
            self.rest = rest;
            let Some(rest) = rest.strip_prefix(quote) else { return Ok(text) };
            text += quote;
            self.rest = rest;
        }
    }

    fn expected(&self, what: &str) -> Error {
        Error::Invalid(match self.rest.trim() {
            "" => format!("the condition ends where it needs {what}"),
            rest => format!("the condition needs {what} at `{rest}`"),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn and_binds_before_or_unless_brackets_say_otherwise() {
        let (a, b) = (Condition::at_most("a", "-1.5"), Condition::prefix("b c", ""));
        let or = || Condition::equal("or", "and");
        assert_eq!(
            "a<=-1.5 OR 'b c' ^= \"\" and or = and".parse::<Condition>().unwrap(),
            a.clone().or(b.clone().and(or()))
        );
        assert_eq!(
            "(a<=-1.5 or 'b c'^='')and or=and".parse::<Condition>().unwrap(),
            a.or(b).and(or())
        );
    }

    #[test]
    fn any_bytes_can_be_written() {
        for (text, value) in [
            (r#"'it''s "x"'"#, &br#"it's "x""#[..]),
            (r#""it's ""x""""#, br#"it's "x""#),
            (r"'C:\new\'", br"C:\new\"),
            (r"e'\xff\0\n\\n'''", b"\xff\0\n\\n'"),
            ("it's", b"it's"),
        ] {
            let parsed = format!("{text} = {text}").parse::<Condition>().unwrap();
            assert_eq!(parsed, Condition::equal(value.to_vec(), value.to_vec()), "{text}");
        }
    }

    #[test]
    fn a_mistake_is_named_with_its_place() {
        for (text, expected) in [
            ("", "ends where it needs the name of an attribute"),
            ("a != 1", "needs one of = < <= > >= ^= at `!= 1`"),
            ("a = New York", "needs `and`, `or` or the end at `York`"),
            ("(a = 1", "ends where it needs `and`, `or` or `)`"),
            ("a = 'b", "has a ' that is not closed"),
            (&"(".repeat(99), "nest up to 16 deep"),
            (&["a = 1"; 9000].join(" or "), "9000 comparisons; the limit is 64 comparisons"),
        ] {
            let error = text.parse::<Condition>().unwrap_err().to_string();
            assert!(error.ends_with(expected), "{error}");
        }
    }
}
