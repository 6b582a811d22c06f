//! Sends a batch to the one owner of its keys, and finds out how it has ended if no answer comes.

use std::sync::Arc;

use atoll_core::sabotage::{self, Safeguard};
use atoll_engine::batch::{Batch, Forwarded, Trial};
use atoll_placement::NodeId;
use atoll_resp::Replies;
use atoll_runtime::Error;
use parking_lot::Mutex;

use crate::owner::Owner;
use crate::router::{Route, Router};

/// The last sending of one batch, for as long as it is unknown how that has ended. If that stays so,
/// its mailbox is never used again, since the batch could still overwrite a later one's replies.
#[derive(Default)]
pub(crate) struct Unanswered(Mutex<Option<Forwarded>>);

#[derive(Default)]
struct Mailboxes {
    free: Vec<u32>,
    count: u32,
    last_number: u64,
}

pub(crate) struct Forwarder {
    router: Arc<Router>,
    owner: Arc<Owner>,
    mailboxes: Mutex<Mailboxes>,
}

impl Forwarder {
    pub(crate) fn new(router: Arc<Router>, owner: Arc<Owner>) -> Self {
        Self { router, owner, mailboxes: Mutex::default() }
    }

    /// Tries once. Returns nothing if the batch has to be proposed. After an error, the batch must not
    /// be sent again before [`Self::withdraw`] has succeeded.
    pub(crate) async fn run(
        &self,
        batch: &Batch,
        owner: Option<NodeId>,
        unanswered: &Unanswered,
    ) -> Result<Option<Trial>, Error> {
        if owner == Some(self.router.node) {
            // A batch that runs here leaves no receipt. If we abandoned it when this node leaves the
            // table, and sent it to the new owner, both runs could commit.
            return self.owner.writer.execute(batch, None).await;
        }
        let send = async |owner| {
            let (peer, forwarded) = (self.router.peer(owner)?, self.begin(batch));
            *unanswered.0.lock() = Some(forwarded.clone());
            let result = peer.batches.run(batch, &forwarded).await;
            if !result.as_ref().is_err_and(Error::leaves_write_in_doubt) {
                self.end(unanswered);
            }
            result
        };
        // Boxed, because a batch that runs here should not pay for the size of this future.
        Box::pin(self.router.while_member(owner, send)).await
    }

    /// Returns the replies if the last sending has changed anything. Otherwise it never will.
    pub(crate) async fn withdraw(&self, unanswered: &Unanswered) -> Result<Option<Replies>, Error> {
        let forwarded = unanswered.0.lock().clone();
        let Some(forwarded) = forwarded.filter(|_| !sabotage::has_removed(Safeguard::Receipt))
        else {
            return Ok(None);
        };
        let send = async |route| match route {
            Route::Here => self.owner.writer.withdraw(&forwarded).await,
            Route::To(peer) => peer.batches.withdraw(&forwarded).await,
        };
        let replies = Box::pin(self.router.at_owner(&forwarded.address, send)).await;
        replies.inspect(|_| self.end(unanswered)).map_err(Error::in_doubt)
    }

    fn begin(&self, batch: &Batch) -> Forwarded {
        let table = self.router.tables.current();
        let address = table.bucket_at(&batch.keys[0].address).start.clone();
        let Mailboxes { free, count, last_number } = &mut *self.mailboxes.lock();
        let mailbox = free.pop().unwrap_or_else(|| std::mem::replace(count, count.wrapping_add(1)));
        *last_number += 1;
        Forwarded { address, sender: self.router.node, mailbox, number: *last_number }
    }

    fn end(&self, unanswered: &Unanswered) {
        let mailbox = unanswered.0.lock().take().map(|forwarded| forwarded.mailbox);
        self.mailboxes.lock().free.extend(mailbox);
    }
}
