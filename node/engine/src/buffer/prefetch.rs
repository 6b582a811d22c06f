//! Has the processor fetch what some lookups in buffers will need, side by side.
//!
//! Each lookup waits for main memory two or three times in a row. Short loops over several keys have
//! all their loads under way at once.

use super::layer::Layer;

/// How many keys are worth fetching at once.
const KEYS: usize = 16;
const CACHE_LINE_BYTES: usize = 64;

/// The first few keys of a batch.
#[derive(Default)]
pub(crate) struct Prefetch<'a> {
    keys: [Option<(&'a Layer, u32)>; KEYS],
    count: usize,
}

impl<'a> Prefetch<'a> {
    pub(crate) fn is_full(&self) -> bool {
        self.count == KEYS
    }

    pub(super) fn add(&mut self, layer: &'a Layer, key: &[u8]) {
        self.keys[self.count] = Some((layer, layer.hash_of(key)));
        self.count += 1;
    }

    pub(crate) fn fetch(self) {
        let mut rows = [&[][..]; KEYS];
        for ((layer, hash), row) in self.keys.into_iter().flatten().zip(&mut rows) {
            let offset = layer.likely_offset(hash).unwrap_or(layer.rows.end());
            *row = layer.rows.encoded(offset..layer.rows.end());
        }
        let mut sum = 0;
        for row in rows {
            for line in 0..3 {
                sum ^= row.get(line * CACHE_LINE_BYTES).copied().unwrap_or_default();
            }
        }
        std::hint::black_box(sum);
    }
}
