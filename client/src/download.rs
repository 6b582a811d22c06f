//! Reads a value in pieces, and picks up where it was if its node fails.

use std::sync::Arc;

use atoll_api::v1::{GetRequest, GetStreamResponse};
use atoll_placement::Address;
use bytes::{Bytes, BytesMut};
use tonic::{Response, Status, Streaming};

use crate::error::found;
use crate::routing::{Link, Router};
use crate::{Error, Object, ObjectInfo};

/// A value that is being read. All its pieces are of one version.
pub struct Download {
    router: Router,
    address: Address,
    info: ObjectInfo,
    offset: u64,
    end: u64,
    link: Arc<Link>,
    pieces: Streaming<GetStreamResponse>,
}

impl Download {
    pub(crate) async fn start(
        router: Router,
        address: Address,
        request: GetRequest,
    ) -> Result<Option<Self>, Error> {
        let request = &request;
        let started = router.call(Some(&address), |link| async move {
            let (metadata, pieces, extensions) =
                found(link.objects().get_stream(link.request(request.clone())).await)?.into_parts();
            let started = match pieces {
                Some(mut pieces) => {
                    let info = pieces
                        .message()
                        .await?
                        .and_then(|first| first.info)
                        .ok_or_else(cut_short)?;
                    Some((ObjectInfo::from_wire(info), link, pieces))
                }
                None => None,
            };
            Ok(Response::from_parts(metadata, started, extensions))
        });
        let Some((info, link, pieces)) = started.await? else { return Ok(None) };
        let end = request
            .length
            .map_or(info.size, |length| request.offset.saturating_add(length).min(info.size));
        Ok(Some(Self { router, address, info, offset: request.offset.min(end), end, link, pieces }))
    }

    /// All of the object but its value.
    pub fn info(&self) -> &ObjectInfo {
        &self.info
    }

    /// The next piece, or `None` at the end.
    ///
    /// Fails with [`Error::Interrupted`] if the version that it began with is gone.
    pub async fn next_piece(&mut self) -> Result<Option<Bytes>, Error> {
        let router = self.router.clone();
        let mut tries = router.tries(None);
        loop {
            // The end of the stream is awaited too, since dropping it early would cancel the call.
            let status = match self.pieces.message().await {
                _ if self.offset >= self.end => return Ok(None),
                Ok(Some(GetStreamResponse { piece, .. })) => {
                    self.offset += piece.len() as u64;
                    return Ok(Some(piece));
                }
                Ok(None) => cut_short(),
                Err(status) => status,
            };
            tries.judge::<()>(&self.link, Err(status)).await?;
            let rest = GetRequest {
                key: self.address.key.clone(),
                offset: self.offset,
                length: Some(self.end - self.offset),
                with_neighbours: false,
            };
            let resumed = Self::start(self.router.clone(), self.address.clone(), rest).await?;
            *self = resumed
                .filter(|resumed| resumed.info.version == self.info.version)
                .ok_or_else(|| {
                    Error::Interrupted(
                        "the object was replaced while it was being read; read it again".into(),
                    )
                })?;
        }
    }

    pub(crate) async fn into_object(mut self) -> Result<Object, Error> {
        let mut value = BytesMut::with_capacity((self.end - self.offset) as usize);
        while let Some(piece) = self.next_piece().await? {
            value.extend_from_slice(&piece);
        }
        Ok(Object { info: self.info, value: value.freeze() })
    }
}

fn cut_short() -> Status {
    Status::unavailable("the value was cut short")
}
