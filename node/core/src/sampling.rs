//! Samples of the data in use, which all nodes draw alike.

/// Whether the item with this id and size is in a sample in which each stands for `sample_bytes`.
pub fn is_sampled(id: u64, bytes: u64, sample_bytes: u64) -> bool {
    ((u128::from(id) * u128::from(sample_bytes)) >> 64) < u128::from(bytes)
}
