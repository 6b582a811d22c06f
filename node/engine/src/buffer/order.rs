//! The keys of a layer in order. Only scans and flushes need that, so writes do not keep it up.

use atoll_core::Position;
use atoll_core::rows::RowRange;

use super::layer::Layer;

/// A scan sorts the newest rows in with the others once there are this many, or a 64th as many as
/// the others. Until then it looks through them one by one.
const MIN_UNSORTED_ROWS: usize = 128;

#[derive(Default)]
pub(super) struct Order {
    /// One row of each key, for the first `sorted` of these. The rest are as they were published.
    positions: Vec<Position>,
    sorted: usize,
    /// The offset of the first row that it has not seen.
    end: usize,
}

impl Order {
    /// The first `limit` keys in a range that have a published row, and perhaps others of the range.
    /// They come in no order, and some may come twice.
    pub(super) fn first_keys<'a>(
        &mut self,
        layer: &'a Layer,
        range: &RowRange,
        limit: usize,
    ) -> Vec<&'a [u8]> {
        let rows = &layer.rows;
        self.catch_up(layer);
        let (start, end) = (&range.start[..], &range.end[..]);
        let (sorted, unsorted) = self.positions.split_at(self.sorted);
        let from_start = &sorted[sorted.partition_point(|own| own.is_before(start, rows))..];
        let later = unsorted.iter().filter(|own| !own.is_before(start, rows));
        let candidates = from_start.iter().take(limit).chain(later);
        candidates.filter(|own| own.is_before(end, rows)).map(|own| own.key(rows)).collect()
    }

    fn catch_up(&mut self, layer: &Layer) {
        let rows = &layer.rows;
        let new =
            rows.within(std::mem::replace(&mut self.end, layer.published_end)..layer.published_end);
        self.positions.extend(new.map(|(offset, _)| Position::of(rows, offset as u32)));
        if self.positions.len() - self.sorted > MIN_UNSORTED_ROWS.max(self.sorted / 64) {
            // This sort finds the part that is in order, and merges the rest with it.
            self.positions.sort_by(|a, b| a.compare(*b, rows));
            self.positions.dedup_by(|a, b| a.compare(*b, rows).is_eq());
            self.sorted = self.positions.len();
        }
    }
}
