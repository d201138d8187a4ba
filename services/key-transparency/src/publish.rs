//! Queues records for publication: whatever arrived during one epoch forms the next.

use std::{sync::Arc, time::Duration};

use anyhow::anyhow;
use prometheus::IntGauge;
use qpc_identity::{Domain, Record};
use qpc_runtime::{Fault, database::PgPool};
use qpc_wire::{ErrorCode, WireError};
use tokio::sync::{mpsc, oneshot, watch};

use crate::{
    epoch::{self, Verdict},
    keys::Keys,
    metrics::DirectoryMetrics,
};

const QUEUE_RECORDS: usize = 4096;
const EPOCH_RECORDS: usize = 256;

/// Longer than the database lets a hung replica keep the lock. It ends the wait on a connection
/// that died without a word.
const EPOCH_TIMEOUT: Duration = Duration::from_secs(20);

pub(crate) struct Publisher {
    domain: Domain,
    queue: mpsc::Sender<Waiting>,
    waiting: IntGauge,
}

struct Waiting {
    record: Record,
    answer: oneshot::Sender<Result<(), WireError>>,
    _counted: Counted,
}

impl Publisher {
    /// The writer ends when this is dropped, once it has answered all that is queued.
    /// `grown` changes with each epoch.
    pub(crate) fn start(
        pool: PgPool,
        keys: Arc<Keys>,
        metrics: DirectoryMetrics,
        grown: watch::Sender<()>,
    ) -> Self {
        let (queue, queued) = mpsc::channel(QUEUE_RECORDS);
        let publisher =
            Self { domain: keys.domain.clone(), queue, waiting: metrics.waiting.clone() };
        tokio::spawn(write(queued, pool, keys, metrics, grown));
        publisher
    }

    /// Ends once a durable checkpoint covers the `SignedRecord`.
    pub(crate) async fn publish(&self, signed: &[u8]) -> Result<(), Fault> {
        let record = Record::parse(signed).map_err(WireError::from)?;
        if record.address().domain() != self.domain {
            let message = format!("this directory holds only the accounts of {}", self.domain);
            return Err(WireError::bad_request(message).into());
        }
        let busy = || WireError {
            retry_after_ms: 250,
            ..WireError::new(
                ErrorCode::Unavailable,
                "the key directory is overloaded; try again shortly",
            )
        };
        let (answer, outcome) = oneshot::channel();
        let waiting = Waiting { record, answer, _counted: Counted::new(&self.waiting) };
        self.queue.try_send(waiting).map_err(|_| busy())?;
        Ok(outcome.await.map_err(|_| busy())??)
    }
}

async fn write(
    mut queued: mpsc::Receiver<Waiting>,
    pool: PgPool,
    keys: Arc<Keys>,
    metrics: DirectoryMetrics,
    grown: watch::Sender<()>,
) {
    let mut batch = Vec::new();
    while !batch.is_empty() || queued.recv_many(&mut batch, EPOCH_RECORDS).await > 0 {
        while batch.len() < EPOCH_RECORDS
            && let Ok(next) = queued.try_recv()
        {
            batch.push(next);
        }
        // Whoever has given up will send again, and after an outage that is most of the queue.
        batch.retain(|waiting| !waiting.answer.is_closed());
        if batch.is_empty() {
            continue;
        }
        let verdicts = commit(&pool, &keys, &metrics, &batch).await;
        grown.send_if_modified(|()| verdicts.contains(&Verdict::Added));
        for (waiting, verdict) in std::iter::zip(std::mem::take(&mut batch), verdicts) {
            match verdict {
                Verdict::Added | Verdict::Present => drop(waiting.answer.send(Ok(()))),
                Verdict::Refused(error) => drop(waiting.answer.send(Err(error))),
                Verdict::Deferred => batch.push(waiting),
            }
        }
    }
}

async fn commit(
    pool: &PgPool,
    keys: &Keys,
    metrics: &DirectoryMetrics,
    batch: &[Waiting],
) -> Vec<Verdict> {
    let records: Vec<_> = batch.iter().map(|waiting| &waiting.record).collect();
    let timer = metrics.publish_seconds.start_timer();
    let outcome = tokio::time::timeout(EPOCH_TIMEOUT, epoch::commit(pool, keys, &records)).await;
    timer.observe_duration();
    let late = |_| Err(anyhow!("an epoch took over {} s", EPOCH_TIMEOUT.as_secs()).into());
    match outcome.unwrap_or_else(late) {
        Ok(verdicts) => {
            let added = verdicts.iter().filter(|&verdict| *verdict == Verdict::Added).count();
            if added > 0 {
                metrics.epochs.inc();
                metrics.batch_size.observe(added as f64);
            }
            verdicts
        }
        Err(fault) => {
            metrics.failures.inc();
            let error = fault.into_wire();
            batch.iter().map(|_| Verdict::Refused(error.clone())).collect()
        }
    }
}

/// Counts in a gauge for as long as it lives.
struct Counted(IntGauge);

impl Counted {
    fn new(gauge: &IntGauge) -> Self {
        gauge.inc();
        Self(gauge.clone())
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.dec();
    }
}
