//! The encoding of a pack: several rows in order of key, stored as the value of one.
//!
//! It is a format byte and then the rows as a [`RowList`] has them. A row without a value is a
//! tombstone.

use bytes::Bytes;

use crate::row_list::try_take_row;
use crate::rows::ROW_FORMAT;
use crate::sorted_rows::prefix_of;
use crate::{Malformed, RowList, RowRef};

/// About what a row takes beside its key and its value.
const ROW_OVERHEAD_BYTES: usize = 8;

/// The rows must be in order of key.
pub fn encode(rows: &[RowRef]) -> Bytes {
    let bytes_of = |row: &RowRef| row.key.len() + row.value.map_or(0, <[u8]>::len);
    let bytes: usize = rows.iter().map(|row| bytes_of(row) + ROW_OVERHEAD_BYTES).sum();
    let mut pack = Vec::with_capacity(1 + bytes);
    pack.push(ROW_FORMAT);
    let mut list = RowList(pack);
    rows.iter().for_each(|row| list.push(row.key, row.value));
    list.0.into()
}

/// The reverse.
pub fn decode(pack: &[u8]) -> Result<Vec<RowRef<'_>>, Malformed> {
    let Some((&ROW_FORMAT, mut rest)) = pack.split_first() else {
        return Err(Malformed("pack: its format is not one that this release reads"));
    };
    let mut rows = Vec::with_capacity(rest.len() / 128);
    while !rest.is_empty() {
        rows.push(try_take_row(&mut rest).ok_or(Malformed("pack"))?);
    }
    Ok(rows)
}

/// The last change to each key in some packs, which come oldest first.
pub fn latest<'a>(packs: impl IntoIterator<Item = Vec<RowRef<'a>>>) -> Vec<RowRef<'a>> {
    let mut rows = Vec::from_iter(packs.into_iter().flatten().map(|row| (prefix_of(row.key), row)));
    // This sort is stable, and merges the parts that are in order.
    rows.sort_by(|a, b| a.0.cmp(&b.0).then_with(|| a.1.key.cmp(b.1.key)));
    let of_one_key = rows.chunk_by(|a, b| a.0 == b.0 && a.1.key == b.1.key);
    of_one_key.map(|changes| changes[changes.len() - 1].1).collect()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::collection::{btree_map, vec};
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    type Model = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

    fn model() -> impl Strategy<Value = Model> {
        btree_map(vec(0..2_u8, 1..11), prop::option::of(vec(any::<u8>(), 0..300)), 0..20)
    }

    fn rows_of(model: &Model) -> Vec<RowRef<'_>> {
        model.iter().map(|(key, value)| RowRef { key, value: value.as_deref() }).collect()
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn merged_packs_have_the_last_change_to_each_key(models in vec(model(), 0..5)) {
            let packs = Vec::from_iter(models.iter().map(|model| encode(&rows_of(model))));
            let expected = Model::from_iter(models.into_iter().flatten());
            prop_assert_eq!(latest(packs.iter().map(|pack| decode(pack).unwrap())), rows_of(&expected));
        }

        #[test]
        fn a_pack_that_is_cut_short_gives_an_error_or_its_first_rows(model in model(), cut: prop::sample::Index) {
            let pack = encode(&rows_of(&model));
            let decoded = decode(&pack[..cut.index(pack.len())]);
            prop_assert!(decoded.iter().all(|rows| rows_of(&model).starts_with(rows)));
        }

        #[test]
        fn any_bytes_give_an_error_or_rows_with_keys(bytes in vec(0..27_u8, 0..12)) {
            let pack = [&[ROW_FORMAT][..], &bytes].concat();
            prop_assert!(decode(&pack).into_iter().flatten().all(|row| !row.key.is_empty()));
        }
    }
}
