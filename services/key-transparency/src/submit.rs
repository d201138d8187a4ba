//! Submits each new checkpoint to the witnesses, by C2SP tlog-witness.
//!
//! No publication waits for a witness. Every replica submits; a witness takes one at a time, and
//! tells the others the size that it has reached.

use std::time::Duration;

use anyhow::{Context as _, anyhow};
use axum::http::StatusCode;
use prometheus::IntCounterVec;
use qpc_proof::{LogKey, WitnessKey};
use qpc_runtime::{
    Context, Fatal, Fault,
    config::Party,
    database::{PgPool, in_time},
    http::{Client, Reply},
};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use crate::{cosignature, log, snapshot};

/// How soon a replica notices an epoch whose own replica failed to submit it, and tries again.
const POLL: Duration = Duration::from_secs(1);
const ROUND_TIMEOUT: Duration = Duration::from_secs(30);
const REPLY_BYTES: usize = 16 * 1024;
const CONFLICTS_PER_ROUND: usize = 5;

struct Submitter {
    witness: Party<WitnessKey>,
    pool: PgPool,
    client: Client,
    period: Duration,
    failures: IntCounterVec,
}

/// `grown` changes when this replica commits an epoch.
pub(crate) fn start(
    context: &Context,
    pool: &PgPool,
    grown: &watch::Sender<()>,
    failures: &IntCounterVec,
) -> Result<(), Fatal> {
    let settings = &context.config.key_transparency;
    for witness in &settings.witnesses {
        let submitter = Submitter {
            witness: witness.clone(),
            pool: pool.clone(),
            client: Client::new()?,
            period: settings.cosign_period,
            failures: failures.clone(),
        };
        context.spawn(submitter.run(grown.subscribe()));
    }
    Ok(())
}

impl Submitter {
    async fn run(self, mut grown: watch::Receiver<()>) {
        let (witness, mut last_failure) = (self.witness.key.name(), None);
        // An alert on a rise needs the series to exist before it.
        for cause in ["refused", "unavailable"] {
            self.failures.with_label_values(&[witness, cause]);
        }
        loop {
            let failure = match in_time(ROUND_TIMEOUT, self.submit()).await {
                Ok(None) => None,
                Ok(Some(reply)) if reply.status.is_client_error() => {
                    Some(("refused", reply.summary()))
                }
                Ok(Some(reply)) => Some(("unavailable", reply.summary())),
                Err(fault) => Some(("unavailable", fault.to_string())),
            };
            let cause = failure.as_ref().map(|(cause, _)| *cause);
            match failure {
                _ if cause == last_failure => {}
                Some((cause, error)) => {
                    tracing::warn!(witness, cause, error, "a witness does not cosign")
                }
                None => tracing::info!(witness, "a witness cosigns again"),
            }
            last_failure = cause;
            if let Some(cause) = cause {
                self.failures.with_label_values(&[witness, cause]).inc();
                sleep(POLL).await;
            } else {
                let _ = timeout(POLL.min(self.period), grown.changed()).await;
            }
        }
    }

    /// The witness's reply, if a cosignature was due and it gave none.
    async fn submit(&self) -> Result<Option<Reply>, Fault> {
        let mut told = None;
        for _ in 0..CONFLICTS_PER_ROUND {
            let Some((old, checkpoint, request)) = self.request(told).await? else {
                return Ok(None);
            };
            let reply =
                self.client.post(&self.witness.url, "add-checkpoint", request, REPLY_BYTES).await?;
            let reached =
                str::from_utf8(&reply.body).ok().and_then(|text| text.trim_end().parse().ok());
            match reply.status {
                StatusCode::OK => return self.keep(checkpoint, &reply.body).await.map(|()| None),
                StatusCode::CONFLICT if reached.is_some_and(|reached| reached != old) => {
                    told = reached
                }
                _ => return Ok(Some(reply)),
            }
        }
        // Other replicas keep getting there first.
        Ok(None)
    }

    /// The old size, the checkpoint with its key, and the request's body, unless the witness is up to date.
    /// `told` is the size that it says it has reached.
    async fn request(
        &self,
        told: Option<u64>,
    ) -> Result<Option<(u64, (LogKey, Vec<u8>), Vec<u8>)>, Fault> {
        let (mut snapshot, head) = snapshot::begin(&self.pool).await?;
        snapshot::check_noticed(&head)?;
        let last = cosignature::read(&mut *snapshot, &[self.witness.key.to_string()]).await?.pop();
        let is_current = last.as_ref().is_some_and(|last| {
            last.size == head.epoch && last.age_seconds < self.period.as_secs_f64()
        });
        let size = head.epoch.cast_unsigned();
        let note = log::checkpoint(&mut snapshot, size).await?;
        let Some(note) = note.filter(|_| !is_current) else { return Ok(None) };
        let old = told.unwrap_or(last.map_or(0, |last| last.size.cast_unsigned()));
        let proof = log::to_lines(&log::consistency(&mut snapshot, old, size).await?);
        let body = [format!("old {old}\n{proof}\n").as_bytes(), &note].concat();
        Ok(Some((old, (head.log_key()?, note), body)))
    }

    async fn keep(&self, (key, note): (LogKey, Vec<u8>), reply: &[u8]) -> Result<(), Fault> {
        let signed = |line: &str| {
            let checkpoint = key.open(&[&note, line.as_bytes()].concat()).ok()?;
            Some((checkpoint.size(), line.to_owned(), self.witness.key.cosigned_at(&checkpoint)?))
        };
        let mut lines =
            str::from_utf8(reply).context("its answer is not text")?.split_inclusive('\n');
        let (size, line, time) = lines.find_map(signed).ok_or_else(|| {
            anyhow!("its answer has no cosignature by the key in `key_transparency.witnesses`")
        })?;
        Ok(cosignature::save(&self.pool, &self.witness.key.to_string(), size, &line, time).await?)
    }
}
