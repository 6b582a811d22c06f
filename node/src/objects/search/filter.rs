//! A query's condition, as intervals of cells.

use atoll_api::limits::MAX_COMPARED_BYTES;
use atoll_api::v1::Condition;
use atoll_api::v1::condition::{Comparison, Kind, Operator};
use atoll_core::stored::SearchKey;
use atoll_placement::Escape;
use atoll_runtime::Error;
use bytes::Bytes;

use super::cells;
use super::packed::Interval;

#[derive(Debug)]
pub(super) enum Filter {
    /// The cell of the column with this index lies in an interval.
    Within(usize, Interval),
    /// None of these is itself an `All`, and no two are `Within` one column.
    All(Vec<Filter>),
    Any(Vec<Filter>),
}

/// The attributes that a condition compares, once for each comparison.
pub(super) fn attributes_of(condition: Option<&Condition>) -> Result<Vec<&Bytes>, Error> {
    let (mut names, mut open) = (Vec::new(), Vec::from_iter(condition));
    while let Some(condition) = open.pop() {
        match &condition.kind {
            Some(Kind::Comparison(comparison)) => names.push(&comparison.attribute),
            Some(Kind::All(parts) | Kind::Any(parts)) if !parts.conditions.is_empty() => {
                open.extend(&parts.conditions);
            }
            _ => return Err(Error::Invalid("a part of the condition is empty".into())),
        }
    }
    Ok(names)
}

pub(super) fn column_of(key: &SearchKey, attribute: &[u8]) -> Result<usize, Error> {
    let found = key.columns.iter().position(|column| column.attribute == attribute);
    found.ok_or_else(|| Error::Invalid(format!("`{}` is not declared", attribute.escaped())))
}

impl Filter {
    /// It is always an `All`.
    pub(super) fn new(key: &SearchKey, condition: Option<&Condition>) -> Result<Self, Error> {
        Self::all(key, condition)
    }

    fn all<'a>(
        key: &SearchKey,
        conditions: impl IntoIterator<Item = &'a Condition>,
    ) -> Result<Self, Error> {
        let (mut parts, mut open) = (Vec::new(), Vec::from_iter(conditions));
        while let Some(condition) = open.pop() {
            match &condition.kind {
                Some(Kind::Comparison(comparison)) => {
                    let (column, interval) = interval_of(key, comparison)?;
                    match parts
                        .iter_mut()
                        .find(|part| matches!(part, Self::Within(c, _) if *c == column))
                    {
                        Some(Self::Within(_, earlier)) => earlier.narrow_to(&interval),
                        _ => parts.push(Self::Within(column, interval)),
                    }
                }
                Some(Kind::All(inner)) => open.extend(&inner.conditions),
                Some(Kind::Any(inner)) => {
                    let choices = inner.conditions.iter().map(|choice| Self::all(key, [choice]));
                    parts.push(Self::Any(choices.collect::<Result<_, _>>()?));
                }
                None => {}
            }
        }
        Ok(Self::All(parts))
    }

    pub(super) fn matches(&self, cells: &[impl AsRef<[u8]>]) -> bool {
        match self {
            Self::Within(column, interval) => interval.contains(cells[*column].as_ref()),
            Self::All(parts) => parts.iter().all(|part| part.matches(cells)),
            Self::Any(parts) => parts.iter().any(|part| part.matches(cells)),
        }
    }

    /// The columns and intervals that every match lies in.
    pub(super) fn bounds(&self) -> impl Iterator<Item = (usize, &Interval)> {
        let parts = if let Self::All(parts) = self { &parts[..] } else { &[] };
        parts.iter().filter_map(|part| match part {
            Self::Within(column, interval) => Some((*column, interval)),
            _ => None,
        })
    }
}

fn interval_of(key: &SearchKey, comparison: &Comparison) -> Result<(usize, Interval), Error> {
    let Comparison { attribute, operator, value } = comparison;
    let index = column_of(key, attribute)?;
    let invalid = |why: String| Error::Invalid(format!("`{}` {why}", attribute.escaped()));
    let operator = Operator::try_from(*operator)
        .map_err(|_| invalid(format!("is compared by the unknown operator {operator}")))?;
    if value.len() >= MAX_COMPARED_BYTES {
        let (length, limit) = (value.len(), MAX_COMPARED_BYTES - 1);
        return Err(invalid(format!("is compared with {length} bytes; the limit is {limit}")));
    }
    let column = &key.columns[index];
    if column.number && operator == Operator::Prefix {
        return Err(invalid("is a number, and has no prefix; give a range".into()));
    }
    let cell = cells::of_value(column, value)
        .ok_or_else(|| invalid(format!("is a number, and `{}` is none", value.escaped())))?;
    let (own, all) = (Interval::starting_with(&cell), cells::any_value());
    let interval = match operator {
        Operator::Equal => own,
        Operator::Less => Interval { end: Some(cell), ..all },
        Operator::LessOrEqual => Interval { end: own.end, ..all },
        Operator::Greater => Interval { start: own.end.unwrap_or_default(), ..all },
        Operator::GreaterOrEqual => Interval { start: cell, ..all },
        Operator::Prefix => Interval::starting_with(&cells::text_prefix(value)),
    };
    Ok((index, interval))
}
