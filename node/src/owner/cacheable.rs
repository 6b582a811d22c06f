//! Which objects a page may know, as far as the rules and the holds of this node go.

use atoll_core::rows;
use atoll_engine::Sequencer;
use atoll_engine::rules::Rules;
use atoll_placement::Address;
use bytes::{Bytes, BytesMut};

use crate::commit::Committer;

/// Whether a page may know an object.
pub(crate) fn is_cacheable(committer: &Committer, address: &Address) -> bool {
    // The rules are read second, since new ones are in place before their hold ends.
    may_be_cached(&committer.sequencer(), &committer.rules(), address)
}

/// For each object that a page may know and that the buffer has: its published row.
pub(crate) fn cacheable_rows<'a>(
    committer: &Committer,
    addresses: impl Iterator<Item = &'a Address> + Clone,
) -> Vec<Option<Option<Bytes>>> {
    let (sequencer, rules, mut key) = (committer.sequencer(), committer.rules(), Vec::new());
    sequencer.buckets.prefetch(addresses.clone());
    let rows = Vec::from_iter(addresses.map(|address| {
        rows::write_object_key(&mut key, address);
        let row = sequencer.buckets.published_at(address, &key)?;
        may_be_cached(&sequencer, &rules, address).then_some((address, row.value))
    }));
    // One allocation for all, since the cache copies what it keeps.
    let values = rows.iter().flatten().filter_map(|(_, value)| *value);
    let mut copies = BytesMut::with_capacity(values.clone().map(<[u8]>::len).sum());
    values.for_each(|value| copies.extend_from_slice(value));
    let mut copies = copies.freeze();
    let mut copy = |at, row: &[u8]| rules.purges.apply_at(at, copies.split_to(row.len()));
    rows.into_iter().map(|row| row.map(|(at, value)| value.map(|row| copy(at, row)))).collect()
}

fn may_be_cached(sequencer: &Sequencer, rules: &Rules, address: &Address) -> bool {
    !sequencer.holds.has_tree_over(address)
        && !rules.renames.touch(&address.key)
        && !rules.is_linked(&address.key)
}
