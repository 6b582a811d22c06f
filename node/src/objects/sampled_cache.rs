//! What a home node's reads go through.

use std::sync::Arc;

use atoll_cache::{Content, Item, Page, Source, WARM_KEYS};
use atoll_placement::{Address, Place};
use atoll_resp::Writer;
use atoll_runtime::Error;
use atoll_runtime::pool::Lane;
use atoll_server::access::{Right, Rights};
use bytes::Bytes;

use super::reader::{Items, Reader};
use crate::cache::Cache;
use crate::owner::{Buckets, own_redirect};
use crate::record;
use crate::router::Router;
use crate::usage::Usage;

/// Reads for one user of a home node.
pub(crate) type HomeReader = Reader<SampledCache>;

/// The cooperative cache, with what is read from it noted as load.
#[derive(Clone)]
pub(crate) struct SampledCache {
    pub(super) router: Arc<Router>,
    pub(super) cache: Arc<Cache>,
    pub(super) buckets: Arc<Buckets>,
    pub(super) usage: Arc<Usage>,
}

impl Items for SampledCache {
    async fn read(&self, item: &Item) -> Result<(Content, Source), Error> {
        if item.chunk.is_none()
            && self.buckets.committer.may_be_linked(&item.address.key)
            && let Some(redirect) = own_redirect(&self.buckets, &item.address).await?
        {
            return Ok((Some(redirect), Source::Local));
        }
        let (content, source) = self.cache.read(item).await?;
        match (item.chunk, &content) {
            (None, _) => {
                self.usage.note_object(&item.address, content.as_ref().map_or(0, Bytes::len))
            }
            (Some(chunk), Some(data)) => {
                self.usage.note_chunk(&item.address, chunk.index, data.len())
            }
            (Some(_), None) => {}
        }
        Ok((content, source))
    }

    fn around(&self, address: &Address) -> Vec<(Bytes, Bytes)> {
        let page = self.cache.page_at(&Item::object(address.clone()));
        let objects = Vec::from_iter(page.iter().flat_map(Page::known));
        for (key, record) in &objects {
            self.usage.note_data(Place { key, ..address.into() }, record.len());
        }
        objects
    }

    fn lane(&self, address: &Address) -> Lane {
        self.router.lane(address)
    }
}

impl SampledCache {
    /// Answers up to [`WARM_KEYS`] `GET`s from this node's memory, for as long as that has a small
    /// string or knows of no object, and `out` is below `enough_bytes`. Returns how many. The
    /// caller counts the reads.
    pub(crate) fn answer_gets(
        &self,
        rights: &Rights,
        keys: &[&[u8]],
        out: &mut Writer,
        enough_bytes: usize,
    ) -> usize {
        let (mut places, mut count) = ([Place::default(); WARM_KEYS], 0);
        for (slot, place) in places.iter_mut().zip(keys.iter().map_while(|key| Place::of(key).ok()))
        {
            (*slot, count) = (place, count + 1);
        }
        if count > 1 {
            self.cache.warm(&places[..count]);
        }
        let is_answered = |place: &&Place| {
            out.bytes().len() < enough_bytes
                && rights.allow(Right::Read, place.key)
                && self.answer_get(**place, out)
        };
        places[..count].iter().take_while(is_answered).count()
    }

    fn answer_get(&self, place: Place, out: &mut Writer) -> bool {
        let answer = |row: Option<&[u8]>| {
            out.optional(row.map_or(Some(None), record::plain_value)?);
            Some(row.map_or(0, <[u8]>::len))
        };
        let row_bytes = self.cache.hit(place, answer).flatten();
        row_bytes.inspect(|bytes| self.usage.note_request(place, *bytes)).is_some()
    }
}
