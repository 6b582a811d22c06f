//! Numbered files, and how the last of them is found without a listing.
//!
//! The search looks at round numbers in base 8, from coarse to fine. So it takes a few round trips
//! for any count, and needs only a few of the earlier files to be there.

use futures::future::try_join_all;
use object_store::path::Path;

use crate::StorageError;

pub(super) const BASE: u64 = 8;
/// No sequence gets to 8^14, which is 140 years of a thousand files a second.
pub(super) const LEVELS: u32 = 15;

/// The path of a numbered file. The padding makes names sort as their numbers do.
pub(crate) fn numbered_path(folder: &Path, number: u64) -> Path {
    folder.clone().join(format!("{number:020}"))
}

/// The next multiple of each power of 8 after `number`, in rising order, from `number + 1` on.
pub(super) fn round_ups(number: u64) -> Vec<u64> {
    let steps = (0..LEVELS).map(|level| BASE.pow(level));
    let mut next = Vec::from_iter(steps.map(|step| (number + 1).next_multiple_of(step)));
    next.dedup();
    next
}

/// The highest power of 8 that divides a number above zero.
pub(super) fn step_of(number: u64) -> u64 {
    BASE.pow(number.trailing_zeros() / BASE.ilog2())
}

/// The highest of `numbers` that passes a test. All are tried side by side.
pub(super) async fn highest<F: Future<Output = Result<bool, StorageError>>>(
    numbers: Vec<u64>,
    test: impl Fn(u64) -> F,
) -> Result<Option<u64>, StorageError> {
    let passed = try_join_all(numbers.iter().copied().map(test)).await?;
    Ok(numbers.into_iter().zip(passed).filter_map(|(n, passed)| passed.then_some(n)).max())
}

/// The last file that is there, given that `last` is the highest of some round-ups that is.
pub(super) async fn descend<F: Future<Output = Result<bool, StorageError>>>(
    mut last: u64,
    is_there: impl Fn(u64) -> F,
) -> Result<u64, StorageError> {
    let mut step = step_of(last);
    while step > 0 {
        let block_end = (last + 1).next_multiple_of(step * BASE);
        let later = (last + step..block_end).step_by(step as usize).collect();
        last = highest(later, &is_there).await?.unwrap_or(last);
        step /= BASE;
    }
    Ok(last)
}
