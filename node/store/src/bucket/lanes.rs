//! How the buckets of a node share the memory for merges.
//!
//! A merge of runs can take minutes, and a bucket whose new files waited for that would stop its
//! writers. So the two kinds of merge queue apart, and one bucket can run both at once.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use futures::FutureExt;
use futures::future::{BoxFuture, MaybeDone, maybe_done};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Lane {
    /// Merges of a few flushed files into a run.
    Short,
    /// Merges of runs, and rewrites.
    Long,
}

impl Lane {
    pub(super) const BOTH: [Self; 2] = [Self::Short, Self::Long];
}

/// A node's places in each lane, and its memory for the merges that have one.
#[derive(Clone)]
pub(super) struct Lanes {
    places: [Arc<Semaphore>; 2],
    memory: Arc<Semaphore>,
}

impl Lanes {
    /// There is memory for twice `jobs` merges, of which long ones can take half. A short merge on S3
    /// spends most of its time on SlateDB's records, and needs no memory for those. So its lane has
    /// more places.
    pub(super) fn new(jobs: usize) -> Self {
        let permits = |count| Arc::new(Semaphore::new(count));
        Self { places: [permits(2 * jobs), permits(jobs)], memory: permits(2 * jobs) }
    }
}

type Request = MaybeDone<BoxFuture<'static, Option<OwnedSemaphorePermit>>>;

/// One bucket's requests for places. A request keeps its position in the queue until it is withdrawn,
/// also while nobody waits for it.
pub(super) struct Requests {
    lanes: Lanes,
    made: Mutex<[Option<Request>; 2]>,
}

impl Requests {
    pub(super) fn new(lanes: Lanes) -> Self {
        Self { lanes, made: Mutex::default() }
    }

    /// Joins a lane's queue, unless it is there already. Returns whether it has a place.
    pub(super) fn ask(&self, lane: Lane) -> bool {
        self.poll(lane, &mut Context::from_waker(Waker::noop())).is_ready()
    }

    /// Asks for a place in some lanes, withdraws from the others, and waits until it has any place.
    pub(super) async fn until_placed(&self, is_wanted: impl Fn(Lane) -> bool) {
        let (wanted, others): (Vec<_>, Vec<_>) = Lane::BOTH.iter().partition(|l| is_wanted(**l));
        others.into_iter().for_each(|lane| self.withdraw(lane));
        poll_fn(|context| match wanted.iter().any(|lane| self.poll(*lane, context).is_ready()) {
            true => Poll::Ready(()),
            false => Poll::Pending,
        })
        .await;
    }

    /// Waits for the memory of one merge.
    pub(super) fn memory(&self) -> impl Future<Output = Option<OwnedSemaphorePermit>> + use<> {
        self.lanes.memory.clone().acquire_owned().map(Result::ok)
    }

    /// Gives up its place, or its position in the queue.
    pub(super) fn withdraw(&self, lane: Lane) {
        self.made.lock()[lane as usize] = None;
    }

    fn poll(&self, lane: Lane, context: &mut Context) -> Poll<()> {
        let join = || {
            let place = self.lanes.places[lane as usize].clone().acquire_owned();
            maybe_done(tokio::task::unconstrained(place).map(Result::ok).boxed())
        };
        Pin::new(self.made.lock()[lane as usize].get_or_insert_with(join)).poll(context)
    }
}
