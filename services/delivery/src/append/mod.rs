//! Appends messages, with group commit: whatever arrived during one transaction forms the next.

mod store;

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use qpc_runtime::{
    Fault,
    database::{self, PgPool},
};
use qpc_wire::{ChannelId, Log, WireError, limits::ENTRIES_PER_CALL, pb};
use sha2::{Digest, Sha256};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};

use self::store::store;
use crate::{follow::Followers, hub::Watchers, log, metrics::DeliveryMetrics};

/// Appends above this size have a writer of their own, so that chat does not wait behind them.
const LARGE_BYTES: usize = 128 * 1024;
const QUEUE_APPENDS: usize = 16_384;
const QUEUE_BYTES: usize = 128 << 20;
const BATCH_APPENDS: usize = 1024;
const BATCH_MESSAGES: usize = 4096;
const BATCH_BYTES: usize = 4 << 20;
const BATCH_TIMEOUT: Duration = Duration::from_secs(5);

/// An append whose log is locked tries again after these pauses, until its caller's deadline.
const FIRST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(32);

pub(crate) struct Appender {
    small: Queue,
    large: Queue,
}

struct Queue {
    appends: mpsc::Sender<Append>,
    room: Arc<Semaphore>,
}

struct Append {
    channel: ChannelId,
    after_commit: i64,
    capability_hash: [u8; 32],
    messages: Vec<Bytes>,
    room: OwnedSemaphorePermit,
    answer: oneshot::Sender<Outcome>,
}

pub(crate) enum Placed {
    /// The first message's position.
    At(u64),
    /// The channel is a copy, and this is its hub.
    Elsewhere(String),
}

/// `None` if another transaction holds the log.
pub(crate) type Outcome = Result<Option<Placed>, WireError>;

impl Appender {
    /// The writers end when this is dropped, once they have answered all that is queued.
    pub(crate) fn start(
        pool: &PgPool,
        followers: &Followers,
        watchers: &Watchers,
        metrics: &DeliveryMetrics,
    ) -> Self {
        let queue = || {
            let (appends, waiting) = mpsc::channel(QUEUE_APPENDS);
            tokio::spawn(write(
                waiting,
                database::reserve_for_writer(pool),
                followers.clone(),
                watchers.clone(),
                metrics.clone(),
            ));
            Queue { appends, room: Arc::new(Semaphore::new(QUEUE_BYTES)) }
        };
        Self { small: queue(), large: queue() }
    }

    /// Messages that it stores are durable when it returns.
    pub(crate) async fn append(&self, request: &pb::AppendRequest) -> Result<Placed, WireError> {
        let mut pause = FIRST_PAUSE;
        loop {
            if let Some(placed) = self.try_append(request.clone()).await? {
                return Ok(placed);
            }
            tokio::time::sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    /// It is queued at once, so that several can share a transaction before any is awaited.
    pub(crate) fn try_append(
        &self,
        request: pb::AppendRequest,
    ) -> impl Future<Output = Outcome> + use<> {
        let queued = self.enqueue(request);
        async { queued?.await.map_err(|_| WireError::overloaded())? }
    }

    fn enqueue(&self, request: pb::AppendRequest) -> Result<oneshot::Receiver<Outcome>, WireError> {
        if !(1..=ENTRIES_PER_CALL).contains(&request.messages.len())
            || request.messages.iter().any(Bytes::is_empty)
        {
            return Err(WireError::bad_request(format!(
                "an append holds 1 to {ENTRIES_PER_CALL} messages, none of them empty"
            )));
        }
        if request.capability.len() != 32 {
            return Err(WireError::bad_request("a capability is 32 bytes"));
        }
        let size: usize = request.messages.iter().map(Bytes::len).sum();
        let queue = if size > LARGE_BYTES { &self.large } else { &self.small };
        let room = queue.room.clone().try_acquire_many_owned(size.try_into().unwrap_or(u32::MAX));
        let (answer, outcome) = oneshot::channel();
        let append = Append {
            channel: ChannelId::parse(&request.channel)?,
            after_commit: log::column(request.after_commit),
            capability_hash: Sha256::digest(&request.capability).into(),
            messages: request.messages,
            room: room.map_err(|_| WireError::overloaded())?,
            answer,
        };
        queue.appends.try_send(append).map_err(|_| WireError::overloaded())?;
        Ok(outcome)
    }
}

async fn write(
    mut waiting: mpsc::Receiver<Append>,
    mut pool: PgPool,
    followers: Followers,
    watchers: Watchers,
    metrics: DeliveryMetrics,
) {
    while let Some(first) = waiting.recv().await {
        let (mut size, mut messages) = (first.room.num_permits(), first.messages.len());
        let mut batch = vec![first];
        while size < BATCH_BYTES
            && messages < BATCH_MESSAGES
            && batch.len() < BATCH_APPENDS
            && let Ok(next) = waiting.try_recv()
        {
            size += next.room.num_permits();
            messages += next.messages.len();
            batch.push(next);
        }
        // Whoever has given up will send again, and after an outage that is most of the queue.
        batch.retain(|append| !append.answer.is_closed());
        if batch.is_empty() {
            continue;
        }
        metrics.batch_size.observe(batch.len() as f64);
        let timer = metrics.batch_seconds.start_timer();
        let outcomes = database::in_time(BATCH_TIMEOUT, store(&pool, &mut batch)).await;
        timer.observe_duration();

        match outcomes {
            Ok(outcomes) => {
                for (append, (outcome, peers)) in batch.into_iter().zip(outcomes) {
                    if let Ok(None) = outcome {
                        metrics.contended.inc();
                    } else if let Ok(Some(Placed::At(first))) = outcome {
                        watchers.announce(append.channel, peers);
                        metrics.enqueued.inc_by(append.messages.len() as u64);
                        let entry = |(position, body)| pb::Entry {
                            position,
                            kind: pb::EntryKind::Message.into(),
                            body,
                        };
                        followers.announce(
                            Log::Channel(append.channel),
                            (first..).zip(append.messages).map(entry).collect(),
                            &[],
                        );
                    }
                    let _ = append.answer.send(outcome);
                }
            }
            Err(error) => {
                pool = database::reserve_for_writer(&pool);
                let error = Fault::from(error).into_wire();
                for append in batch {
                    // The connection may have broken after the transaction ended.
                    followers.announce(Log::Channel(append.channel), Vec::new(), &[]);
                    let _ = append.answer.send(Err(error.clone()));
                }
            }
        }
    }
}
