//! Finishes the renames that concern a key, before its owner uses the key.
//!
//! Each function returns the rules under which it has done so. Its caller passes those to
//! [`Rules::check_renamed_under`] afterwards, since another rename may have come meanwhile.

use std::sync::Arc;

use atoll_core::rows::RowValue;
use atoll_core::stored::{Link, Record};
use atoll_engine::rules::Rules;
use atoll_placement::{Address, Name, Role};
use atoll_runtime::Error;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};

use crate::commit::LOOKUPS;
use crate::owner::buckets::Buckets;

pub(crate) async fn finish_renames<'a>(
    buckets: &Buckets,
    addresses: impl IntoIterator<Item = &'a Address>,
) -> Result<Arc<Rules>, Error> {
    let rules = buckets.rules();
    let names = moving_among(&rules, addresses);
    if !names.is_empty() {
        Box::pin(move_all(buckets, &rules, names)).await?;
    }
    Ok(rules)
}

/// Finishes the renames that concern the key of a read. If the key lies below a link, the inner
/// error is a row that redirects the reader.
pub(crate) async fn finish_renames_for_read(
    buckets: &Buckets,
    address: &Address,
) -> Result<Result<Arc<Rules>, Bytes>, Error> {
    let rules = buckets.decided_rules(|path| address.key.starts_with(path)).await?;
    if rules.is_linked(&address.key) {
        return Ok(Err(redirect(&*buckets.decided_rules(|_| true).await?, address)?));
    }
    move_all(buckets, &rules, moving_among(&rules, [address])).await?;
    Ok(Ok(rules))
}

fn moving_among<'a>(rules: &Rules, addresses: impl IntoIterator<Item = &'a Address>) -> Vec<Name> {
    let is_moving = |at: &&Address| rules.renames.touch(&at.key) && !rules.is_linked(&at.key);
    let names = addresses.into_iter().filter(is_moving).map(Name::at);
    names.filter(|name| name.role != Role::Marker).collect()
}

async fn move_all(buckets: &Buckets, rules: &Arc<Rules>, names: Vec<Name>) -> Result<(), Error> {
    if names.is_empty() {
        return Ok(());
    }
    let requests = &buckets.directory_requests;
    let work = Vec::from_iter(names.iter().map(|name| requests.move_name(rules, name)));
    stream::iter(work).buffer_unordered(LOOKUPS).try_collect().await
}

/// The row that redirects a read, if this node's own copy of the rules can tell. That spares an
/// owner.
pub(crate) async fn own_redirect(
    buckets: &Buckets,
    address: &Address,
) -> Result<Option<Bytes>, Error> {
    let rules = buckets.own_rules().await?.filter(|rules| rules.is_linked(&address.key));
    rules.map(|rules| redirect(&rules, address)).transpose()
}

/// What is read below a link to a directory: a link with no version.
fn redirect(rules: &Rules, address: &Address) -> Result<Bytes, Error> {
    let link = Link { target: rules.follow(&address.key)?, relative: false };
    Ok(Record { link: Some(link), ..Record::default() }.to_row_value())
}
