//! Watches of a directory.

use std::collections::VecDeque;

use atoll_api::v1::objects_client::ObjectsClient;
use atoll_api::v1::watch_response::Change;
use atoll_api::v1::{WatchRequest, WatchResponse};
use atoll_placement::Listing;
use bytes::Bytes;
use tonic::{Response, Status, Streaming};

use crate::batch::catch_up_session;
use crate::error::Checked;
use crate::routing::{Router, Seat};
use crate::{Error, Version};

/// The changes in a directory, in order for each key. It connects anew by itself.
#[derive(Debug)]
pub struct Watch {
    router: Router,
    request: WatchRequest,
    stream: Option<(Streaming<WatchResponse>, Seat)>,
    events: VecDeque<Event>,
    /// Whether the client's reads may not show the events yet.
    is_ahead_of_session: bool,
}

/// What a [`Watch`] reports. An object that expires is not among it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// An object was written.
    Put {
        /// Its key.
        key: Bytes,
        /// Its new version.
        version: Version,
    },
    /// An object was deleted.
    Delete {
        /// Its key.
        key: Bytes,
        /// Higher than its last version, and lower than its next.
        version: Version,
    },
    /// Changes may have been missed here, since the watcher fell behind or a node failed. List the
    /// directory to catch up.
    Missed,
}

impl Watch {
    pub(crate) async fn start(
        router: &Router,
        directory: &[u8],
        recursive: bool,
    ) -> Result<Self, Error> {
        let request = WatchRequest { directory: Bytes::copy_from_slice(directory), recursive };
        let stream = Some(connect(router, &request).await?);
        let (router, events) = (router.clone(), VecDeque::new());
        Ok(Self { router, request, stream, events, is_ahead_of_session: false })
    }

    /// Waits for the next event. After an error it may be called again, and it is safe to cancel.
    pub async fn next(&mut self) -> Result<Event, Error> {
        loop {
            if self.is_ahead_of_session {
                catch_up_session(&self.router).await?;
                self.is_ahead_of_session = false;
            }
            if let Some(event) = self.events.pop_front() {
                return Ok(event);
            }
            let Some((stream, seat)) = &mut self.stream else {
                self.stream = Some(connect(&self.router, &self.request).await?);
                return Ok(Event::Missed);
            };
            // If its cause lasts, connecting anew meets it again.
            let Ok(Some(WatchResponse { missed, changes, .. })) = stream.message().await else {
                self.stream = None;
                continue;
            };
            self.is_ahead_of_session = seat.is_outside_session;
            let event = |Change { key, version, deleted }| match deleted {
                true => Event::Delete { key, version: Version(version) },
                false => Event::Put { key, version: Version(version) },
            };
            self.events.extend(
                missed.then_some(Event::Missed).into_iter().chain(changes.into_iter().map(event)),
            );
        }
    }
}

async fn connect(
    router: &Router,
    request: &WatchRequest,
) -> Result<(Streaming<WatchResponse>, Seat), Error> {
    let listing = Listing::new(&request.directory, request.recursive).checked()?;
    let ready = router.call(Some(&listing.range().start), |link| async move {
        let seat = link.seat();
        let mut objects = ObjectsClient::new(seat.channel.clone());
        let mut stream = objects.watch(link.request(request.clone())).await?.into_inner();
        stream
            .message()
            .await?
            .ok_or_else(|| Status::unavailable("the watch ended before it was ready"))?;
        Ok(Response::new((stream, seat)))
    });
    ready.await
}
