//! Notes that an owner keeps for a while: the replies of a batch, or the place of a scan.

use std::sync::Arc;
use std::time::Duration;

use atoll_core::Malformed;
use atoll_core::rows::{self, Row, RowValue};
use atoll_core::stored::{self, Receipt};
use atoll_placement::Address;
use atoll_resp::Replies;
use atoll_runtime::Error;
use atoll_runtime::clock::unix_ms;
use atoll_runtime::pool::Lane;
use bytes::Bytes;
use prost::Message;

use crate::objects::claims::Mode;
use crate::objects::owner::latest;
use crate::objects::write::{RECEIPT_LIFETIME, max_weight_bytes};
use crate::objects::{Objects, Owner};
use crate::router::Route;

pub(super) fn row(address: &Address, id: &[u8], note: Bytes) -> Row {
    let expires_at_ms = unix_ms() + Duration::as_millis(&RECEIPT_LIFETIME) as u64;
    let receipt = Receipt { outcome: None, expires_at_ms, note };
    Row { key: rows::receipt_key(address, id), value: Some(receipt.to_row_value()) }
}

pub(super) fn note_of(Replies { bytes, ends }: &Replies) -> Bytes {
    stored::Replies { bytes: bytes.clone(), ends: ends.clone() }.encode_to_vec().into()
}

pub(super) fn replies_in(note: Bytes) -> Result<Replies, Malformed> {
    let stored::Replies { bytes, ends } =
        Message::decode(note).map_err(|_| Malformed("receipt"))?;
    Ok(Replies { bytes, ends })
}

impl Objects {
    /// Leaves a note under a key and an id, unless there is one. Returns the one that stands.
    pub(in crate::objects) async fn remember(
        &self,
        address: &Address,
        id: &Bytes,
        note: Bytes,
    ) -> Result<Bytes, Error> {
        let send = async |route| match route {
            Route::Here => self.owner.remember(address.clone(), id.clone(), note.clone()).await,
            Route::To(peer) => peer.remember(address.clone(), id.clone(), note.clone()).await,
        };
        self.router.at_owner(address, send).await
    }
}

impl Owner {
    pub(crate) async fn remember(
        self: &Arc<Self>,
        address: Address,
        id: Bytes,
        note: Bytes,
    ) -> Result<Bytes, Error> {
        let (owner, bucket) = (self.clone(), self.buckets.taking_writes(&address).await?);
        let weight_bytes = max_weight_bytes(&address, note.len());
        // A transaction that holds the key may be about to leave a receipt.
        let claim = self.buckets.claims.claim(vec![(Mode::Plain, address.clone())], &[]).await;
        let room = self.buffer.reserve(Lane(bucket.store.id.0), weight_bytes).await;
        self.see_through(async move {
            let (_claim, _kept, store) = (claim, bucket.keep().await?, &bucket.store);
            let (ticket, note) = {
                let _turn = owner.key_locks[owner.key_lock_of(&address)].lock().await;
                let earlier = latest::<Receipt>(store, &rows::receipt_key(&address, &id)).await?;
                store.stage(room, |_| match earlier.filter(|own| own.expires_at_ms > unix_ms()) {
                    Some(earlier) => (Vec::new(), earlier.note),
                    None => (vec![row(&address, &id, note.clone())], note),
                })
            };
            store.publish(owner.log.until_durable(ticket).await);
            Ok(note)
        })
        .await
    }
}
