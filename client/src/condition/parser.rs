//! Reads a condition such as `city = Lyon and (age >= 18 or name ^= 'de la')`.

use std::str::FromStr;

use atoll_api::v1::condition::Operator;

use super::Condition;
use crate::Error;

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
/// gRPC decoders refuse messages that nest much deeper.
const MAX_DEPTH: usize = 16;

impl FromStr for Condition {
    type Err = Error;

    /// `and` binds more tightly than `or`. A name or a value is quoted with `'` or `"` if it is
    /// empty, or has a space or any of `()<>=^!`.
    fn from_str(text: &str) -> Result<Self, Error> {
        let mut parser = Parser { rest: text };
        let condition = parser.any(0)?;
        match parser.rest.trim() {
            "" => Ok(condition),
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
        let attribute = self.word("the name of an attribute")?.to_owned();
        let operator = OPERATORS.into_iter().find(|(sign, _)| self.sign(sign));
        let (_, operator) = operator.ok_or_else(|| self.expected("one of = < <= > >= ^="))?;
        Ok(Condition::compare(attribute, operator, self.word("a value")?.to_owned()))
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

    fn word(&mut self, what: &str) -> Result<&'a str, Error> {
        let (word, rest) = match ["'", "\""].into_iter().find(|quote| self.sign(quote)) {
            Some(quote) => self.rest.split_once(quote).ok_or_else(|| {
                Error::Invalid(format!("the condition has a {quote} that is not closed"))
            })?,
            None => Some(self.bare_word())
                .filter(|(word, _)| !word.is_empty())
                .ok_or_else(|| self.expected(what))?,
        };
        self.rest = rest;
        Ok(word)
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
    fn a_mistake_is_named_with_its_place() {
        for (text, expected) in [
            ("", "ends where it needs the name of an attribute"),
            ("a != 1", "needs one of = < <= > >= ^= at `!= 1`"),
            ("a = New York", "needs `and`, `or` or the end at `York`"),
            ("(a = 1", "ends where it needs `and`, `or` or `)`"),
            ("a = 'b", "has a ' that is not closed"),
            (&"(".repeat(99), "nest up to 16 deep"),
        ] {
            let error = text.parse::<Condition>().unwrap_err().to_string();
            assert!(error.ends_with(expected), "{error}");
        }
    }
}
