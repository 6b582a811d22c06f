//! Where the tasks of two buckets that are to merge meet, once each has let go of its own.

use std::time::Duration;

use atoll_placement::{BucketId, Tenancy};
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::timeout;

#[derive(Default)]
pub(super) struct Meetings(Mutex<Vec<(Tenancy, oneshot::Sender<Tenancy>)>>);

impl Meetings {
    /// The tenancy of the bucket `other`, if that is let go of too. Its own bucket takes no request
    /// meanwhile, so the first to come waits only so long.
    pub(super) async fn meet(
        &self,
        own: Tenancy,
        other: BucketId,
        patience: Duration,
    ) -> Option<Tenancy> {
        let arrival = {
            let mut waiting = self.0.lock();
            waiting.retain(|(_, reply)| !reply.is_closed());
            if let Some((other, reply)) = waiting.extract_if(.., |(t, _)| t.bucket == other).next()
            {
                return reply.send(own).ok().map(|()| other);
            }
            let (reply, arrival) = oneshot::channel();
            waiting.push((own, reply));
            arrival
        };
        timeout(patience, arrival).await.ok()?.ok()
    }
}
