//! Carries many calls to one node over one stream, so that those which wait share a message.

use std::collections::HashMap;
use std::sync::Arc;

use atoll_api::internal::batches_client::BatchesClient;
use atoll_api::internal::{Answer, Call, Calls, answer, call};
use atoll_runtime::Error;
use atoll_store::tables::Tables;
use futures::{Stream, StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tonic::Status;
use tonic::transport::Channel;

use super::addressee::{Addressee, MAX_PEER_MESSAGE_BYTES};
use super::wire::failure_from_wire;

/// The most calls or answers in one message.
const BUNCH: usize = 256;

/// How a call has ended: with an answer, or with the end of its stream.
type Ending = Result<answer::Kind, Status>;

/// The calls of one stream that have no answer yet. A call keeps its seat until then,
/// even if its caller has gone.
type Unanswered = HashMap<u64, (oneshot::Sender<Ending>, Option<OwnedSemaphorePermit>)>;

/// One stream. It ends when this is dropped.
struct Line {
    calls: mpsc::UnboundedSender<Call>,
    /// Unset once the stream has ended.
    unanswered: Arc<Mutex<Option<Unanswered>>>,
    last_id: u64,
}

/// It opens a stream at the first call, and another at the first call after that has ended.
pub(super) struct Exchange {
    to: Addressee,
    channel: Channel,
    /// The other node takes each call at once, so these bound what it holds for one stream.
    seats: Arc<Semaphore>,
    line: Mutex<Option<Line>>,
}

impl Exchange {
    pub(super) fn new(to: Addressee, channel: Channel, seats: usize) -> Self {
        Self { to, channel, seats: Arc::new(Semaphore::new(seats)), line: Mutex::default() }
    }

    /// Makes a call once it has a seat. The calls that have the seats may be waiting for a decision,
    /// so that needs none.
    pub(super) async fn call(&self, kind: call::Kind) -> Result<answer::Kind, Error> {
        let seat = match kind {
            call::Kind::Decide(_) => None,
            _ => self.seats.clone().acquire_owned().await.ok(),
        };
        let (status, table_version) = match self.send(kind, seat).await {
            Ok(Ok(answer::Kind::Failure(failure))) => {
                let table_version = failure.table_version;
                (failure_from_wire(failure), table_version)
            }
            Ok(Ok(answer)) => return Ok(answer),
            Ok(Err(status)) => (status, 0),
            Err(_) => return Err(Error::stopping()),
        };
        Err(Box::pin(self.to.failure(&status, table_version)).await)
    }

    fn send(
        &self,
        kind: call::Kind,
        seat: Option<OwnedSemaphorePermit>,
    ) -> oneshot::Receiver<Ending> {
        let ((ending, receiver), mut line) = (oneshot::channel(), self.line.lock());
        loop {
            let Line { calls, unanswered, last_id } = line.get_or_insert_with(|| self.open());
            if let Some(unanswered) = &mut *unanswered.lock() {
                *last_id += 1;
                unanswered.insert(*last_id, (ending, seat));
                // If the stream has just ended, its task tells all who have no answer.
                let _ = calls.send(Call { id: *last_id, kind: Some(kind) });
                return receiver;
            }
            *line = None;
        }
    }

    fn open(&self) -> Line {
        let ((calls, queue), tables) = (mpsc::unbounded_channel(), self.to.tables.clone());
        let request = self.to.request(messages_of(queue, tables));
        let unanswered = Arc::new(Mutex::new(Some(Unanswered::new())));
        let mut client = BatchesClient::new(self.channel.clone())
            .max_decoding_message_size(MAX_PEER_MESSAGE_BYTES);
        let shared = unanswered.clone();
        tokio::spawn(async move {
            let listen = async {
                let mut messages = client.exchange(request).await?.into_inner();
                while let Some(message) = messages.message().await? {
                    if let Some(unanswered) = &mut *shared.lock() {
                        deliver(unanswered, message.answers);
                    }
                }
                Ok(Status::unavailable("the key's owner is stopping"))
            };
            let status = listen.await.unwrap_or_else(|status: Status| status);
            let rest = shared.lock().take().unwrap_or_default();
            rest.into_values().for_each(|(ending, _)| _ = ending.send(Err(status.clone())));
        });
        Line { calls, unanswered, last_id: 0 }
    }
}

fn messages_of(
    queue: mpsc::UnboundedReceiver<Call>,
    tables: Arc<Tables>,
) -> impl Stream<Item = Calls> + Send + 'static {
    in_bunches(queue).map(move |calls| Calls { table_version: tables.version(), calls })
}

fn deliver(unanswered: &mut Unanswered, answers: Vec<Answer>) {
    for Answer { id, kind } in answers {
        if let Some((ending, _seat)) = unanswered.remove(&id) {
            let _ = ending.send(kind.ok_or_else(|| Status::internal("the answer is empty")));
        }
    }
}

/// What a channel brings, with all in one bunch that the tasks which are ready to run have to add.
pub(crate) fn in_bunches<T>(queue: mpsc::UnboundedReceiver<T>) -> impl Stream<Item = Vec<T>> {
    stream::unfold(queue, |mut queue| async move {
        let mut bunch = vec![queue.recv().await?];
        tokio::task::yield_now().await;
        bunch.extend(std::iter::from_fn(|| queue.try_recv().ok()).take(BUNCH - 1));
        Some((bunch, queue))
    })
}
