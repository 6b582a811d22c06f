//! What a query asks of an object's attributes.

mod parser;

use atoll_api::v1;
use atoll_api::v1::condition::{Comparison, Conditions, Kind, Operator};
use bytes::Bytes;

/// Comparisons of attributes with values, joined by [`Self::and`] and [`Self::or`].
///
/// A comparison is false for an object that lacks the attribute. Text is compared byte by byte, and
/// a number is written in decimal and compared exactly. It can also be parsed from text:
///
/// ```
/// use atoll_client::Condition;
///
/// let parsed: Condition = "age < 18 or name ^= 'de la'".parse()?;
/// assert_eq!(parsed, Condition::less("age", "18").or(Condition::prefix("name", "de la")));
/// # Ok::<_, atoll_client::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct Condition(pub(crate) v1::Condition);

impl Condition {
    fn compare(attribute: impl Into<Bytes>, operator: Operator, value: impl Into<Bytes>) -> Self {
        let (attribute, operator, value) = (attribute.into(), operator.into(), value.into());
        Self::of(Kind::Comparison(Comparison { attribute, operator, value }))
    }

    fn of(kind: Kind) -> Self {
        Self(v1::Condition { kind: Some(kind) })
    }

    /// `=`
    pub fn equal(attribute: impl Into<Bytes>, value: impl Into<Bytes>) -> Self {
        Self::compare(attribute, Operator::Equal, value)
    }

    /// `<`
    pub fn less(attribute: impl Into<Bytes>, value: impl Into<Bytes>) -> Self {
        Self::compare(attribute, Operator::Less, value)
    }

    /// `<=`
    pub fn at_most(attribute: impl Into<Bytes>, value: impl Into<Bytes>) -> Self {
        Self::compare(attribute, Operator::LessOrEqual, value)
    }

    /// `>`
    pub fn greater(attribute: impl Into<Bytes>, value: impl Into<Bytes>) -> Self {
        Self::compare(attribute, Operator::Greater, value)
    }

    /// `>=`
    pub fn at_least(attribute: impl Into<Bytes>, value: impl Into<Bytes>) -> Self {
        Self::compare(attribute, Operator::GreaterOrEqual, value)
    }

    /// `^=`: the text starts with `value`.
    pub fn prefix(attribute: impl Into<Bytes>, value: impl Into<Bytes>) -> Self {
        Self::compare(attribute, Operator::Prefix, value)
    }

    /// Both hold.
    pub fn and(self, other: Self) -> Self {
        let parts = |one: v1::Condition| match one.kind {
            Some(Kind::All(parts)) => parts.conditions,
            _ => vec![one],
        };
        let mut conditions = parts(self.0);
        conditions.extend(parts(other.0));
        Self::of(Kind::All(Conditions { conditions }))
    }

    /// Either holds.
    pub fn or(self, other: Self) -> Self {
        let parts = |one: v1::Condition| match one.kind {
            Some(Kind::Any(parts)) => parts.conditions,
            _ => vec![one],
        };
        let mut conditions = parts(self.0);
        conditions.extend(parts(other.0));
        Self::of(Kind::Any(Conditions { conditions }))
    }
}
