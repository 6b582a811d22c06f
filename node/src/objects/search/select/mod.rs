//! The first stage of a query: from a filter to one page of keys. No I/O and no clock.
//!
//! If few objects can match, it looks at them all and sorts them. Otherwise it walks in the order
//! that is asked for, and soon has a page. Either way it looks at no more than about the root of
//! the page's size times the number of objects, unless two wide conditions hardly overlap.

use std::ops::ControlFlow;

use bytes::Bytes;

use super::cells;
use super::columns::{Columns, Row};
use super::filter::Filter;
use super::packed::{Interval, PackedSet};

/// A walk ends its page at the next row of its directory after so many, since it holds up the
/// replica.
const MAX_ROWS_WALKED: usize = 20_000;
/// So many are always few.
const FEW: usize = 512;

pub(super) struct Selection<'a> {
    pub(super) filter: &'a Filter,
    /// What the names start with.
    pub(super) directory: &'a [u8],
    pub(super) is_shallow: bool,
    /// The column to order by, before the name.
    pub(super) order: Option<usize>,
    pub(super) is_descending: bool,
    /// The last position of the page before.
    pub(super) after: Option<&'a [u8]>,
    pub(super) limit: usize,
    pub(super) now_ms: u64,
}

#[derive(Debug, Default)]
pub(super) struct Selected {
    /// Each key with its position, which is what it is sorted by.
    pub(super) keys: Vec<(Vec<u8>, Bytes)>,
    /// The position to go on after, unless there is no more.
    pub(super) last: Option<Vec<u8>>,
    /// How many rows it has looked at.
    pub(super) cost: usize,
}

/// Some lines of a column, or without one, some rows.
#[derive(Clone)]
struct Stretch {
    column: Option<usize>,
    interval: Interval,
}

impl Selection<'_> {
    fn position(&self, row: &Row) -> Vec<u8> {
        [self.order.map_or(&[][..], |column| row.cells[column]), &row.name].concat()
    }

    fn takes(&self, row: &Row) -> bool {
        let own = row.name.strip_prefix(self.directory);
        own.is_some_and(|own| !self.is_shallow || !own.contains(&b'/'))
            && row.expiry_ms() > self.now_ms
            && self.filter.matches(&row.cells)
    }

    fn own_rows(&self) -> Stretch {
        Stretch {
            column: None,
            interval: Interval::starting_with(&cells::text_prefix(self.directory)),
        }
    }
}

/// The page of keys that a selection finds in some columns.
pub(super) fn select(columns: &Columns, selection: &Selection) -> Selected {
    Selector { columns }.select(selection)
}

/// Chooses the cheapest way through the columns, and takes it.
struct Selector<'a> {
    columns: &'a Columns,
}

impl Selector<'_> {
    fn select(&self, selection: &Selection) -> Selected {
        let few = FEW.max((selection.limit * self.columns.rows.len()).isqrt());
        // The caps grow, so that a narrow condition costs the same beside a wide one.
        let caps = std::iter::successors(Some(FEW), |cap| (*cap < few).then(|| few.min(cap * 4)));
        let narrowest = caps.into_iter().find_map(|cap| {
            let own = self.estimate(selection.own_rows(), cap);
            self.cover(selection.filter, cap).into_iter().chain(own).min_by_key(|(count, _)| *count)
        });
        let (ordered, lead) = self.stretch_in_order(selection, few);
        match narrowest {
            Some((_, stretches))
                if stretches.len() > 1 || stretches[0].column != ordered.column =>
            {
                self.sort(selection, &stretches)
            }
            _ => self.walk(selection, ordered, &lead),
        }
    }

    fn set_of(&self, column: Option<usize>) -> &PackedSet {
        column.map_or(&self.columns.rows, |column| &self.columns.lines[column])
    }

    fn estimate(&self, stretch: Stretch, cap: usize) -> Option<(usize, Vec<Stretch>)> {
        Some((self.set_of(stretch.column).estimate(&stretch.interval, cap)?, vec![stretch]))
    }

    /// The stretches with the fewest lines that hold every match, unless those are over `cap`.
    fn cover(&self, filter: &Filter, cap: usize) -> Option<(usize, Vec<Stretch>)> {
        match filter {
            Filter::Within(column, interval) => {
                self.estimate(Stretch { column: Some(*column), interval: interval.clone() }, cap)
            }
            Filter::All(parts) => parts
                .iter()
                .filter_map(|part| self.cover(part, cap))
                .min_by_key(|(count, _)| *count),
            Filter::Any(parts) => {
                // Each estimate is off by up to two leaves, which must not add up to a refusal.
                let (counts, stretches): (Vec<_>, Vec<_>) =
                    parts.iter().map(|part| self.cover(part, cap)).collect::<Option<_>>()?;
                Some((counts.iter().sum(), stretches.concat()))
            }
        }
    }

    /// A stretch that holds every match in order, and what its lines have before their positions.
    fn stretch_in_order(&self, selection: &Selection, few: usize) -> (Stretch, Vec<u8>) {
        let mut bounds = selection.filter.bounds();
        if let Some(order) = selection.order {
            let own = bounds.find(|(column, _)| *column == order).map(|(_, own)| own.clone());
            return (
                Stretch { column: Some(order), interval: own.unwrap_or_default() },
                Vec::new(),
            );
        }
        // The lines of one value are in order of name.
        let equalities = bounds.filter(|(column, interval)| {
            cells::is_whole(&interval.start, self.columns.key.columns[*column].number)
                && **interval == Interval::starting_with(&interval.start)
        });
        let size = |(column, interval): &(usize, &Interval)| {
            self.columns.lines[*column].estimate(interval, few).unwrap_or(usize::MAX)
        };
        match equalities.min_by_key(size) {
            Some((column, Interval { start: cell, .. })) => {
                let interval = Interval::starting_with(&[cell, selection.directory].concat());
                (Stretch { column: Some(column), interval }, cell.clone())
            }
            None => (selection.own_rows(), Vec::new()),
        }
    }

    /// Shows `visit` the row of each line of a stretch, until it breaks.
    fn visit<T>(
        &self,
        Stretch { column, interval }: &Stretch,
        is_descending: bool,
        mut visit: impl FnMut(&Row) -> ControlFlow<T>,
    ) -> Option<T> {
        self.set_of(*column).walk(interval, is_descending, |mut line| {
            let Some(column) = column else { return visit(&self.columns.parse(line)) };
            cells::take(&mut line, self.columns.key.columns[*column].number);
            visit(&self.columns.parse(&self.columns.row_of(line).expect("each line has a row")))
        })
    }

    fn key_of(&self, row: &Row) -> Bytes {
        [&self.columns.key.directory[..], &row.name].concat().into()
    }

    fn sort(&self, selection: &Selection, stretches: &[Stretch]) -> Selected {
        let Selection { after, is_descending, limit, .. } = *selection;
        let in_order = |a: &[u8], b: &[u8]| if is_descending { b.cmp(a) } else { a.cmp(b) };
        let mut page = Selected::default();
        let tidy = |keys: &mut Vec<(Vec<u8>, Bytes)>| {
            keys.sort_unstable_by(|a, b| in_order(&a.0, &b.0));
            keys.dedup();
            keys.truncate(limit + 1);
        };
        for stretch in stretches {
            self.visit::<()>(stretch, false, |row| {
                page.cost += 1;
                let position = selection.takes(row).then(|| selection.position(row));
                let position =
                    position.filter(|own| after.is_none_or(|last| in_order(last, own).is_lt()));
                page.keys.extend(position.map(|position| (position, self.key_of(row))));
                if page.keys.len() > 4 * limit {
                    tidy(&mut page.keys);
                }
                ControlFlow::Continue(())
            });
        }
        tidy(&mut page.keys);
        if page.keys.len() > limit {
            page.keys.pop();
            page.last = page.keys.last().map(|(position, _)| position.clone());
        }
        page
    }

    fn walk(&self, selection: &Selection, mut stretch: Stretch, lead: &[u8]) -> Selected {
        if let Some(after) = selection.after {
            // The lowest string that is, or is after, the line or the row at that position.
            let [at, past] = match stretch.column {
                Some(_) => [[lead, after].concat(), [lead, after, &[0]].concat()],
                None => [cells::text(after), cells::text(&[after, &[0]].concat())],
            };
            stretch.interval.narrow_to(&match selection.is_descending {
                true => Interval { start: Vec::new(), end: Some(at) },
                false => Interval { start: past, end: None },
            });
        }
        let (mut keys, mut cost) = (Vec::<(Vec<u8>, _)>::new(), 0);
        let last = self.visit(&stretch, selection.is_descending, |row| {
            cost += 1;
            if selection.takes(row) {
                if keys.len() == selection.limit {
                    return ControlFlow::Break(keys[keys.len() - 1].0.clone());
                }
                keys.push((selection.position(row), self.key_of(row)));
            }
            // The client gets the position, and may have no right to another directory's row.
            match cost >= MAX_ROWS_WALKED && row.name.starts_with(selection.directory) {
                true => ControlFlow::Break(selection.position(row)),
                false => ControlFlow::Continue(()),
            }
        });
        Selected { keys, last, cost }
    }
}

#[cfg(test)]
mod tests;
