//! The pushes that wait for one client. Adding never blocks, so a slow client slows nobody else.

use std::{mem, sync::Mutex};

use bytes::Bytes;
use qpc_wire::{Log, PushEvent, frame, pb};
use tokio::sync::Notify;

use crate::{lock, metrics::PushMetrics};

pub(super) const QUEUE_BYTES: usize = 512 * 1024;

/// With more logs than this to catch up on, the client is told to catch up on all.
pub(super) const NAMED_CATCH_UPS: usize = 16;

pub(crate) struct PushQueue {
    waiting: Mutex<Waiting>,
    added: Notify,
    metrics: PushMetrics,
}

#[derive(Default)]
struct Waiting {
    frames: Vec<Bytes>,
    bytes: usize,
    /// A catch-up on everything has yet to go out, and covers whatever is dropped until then.
    overflowed: bool,
    catch_ups: Vec<Option<Log>>,
}

impl PushQueue {
    pub(crate) fn new(metrics: PushMetrics) -> Self {
        Self { waiting: Mutex::default(), added: Notify::new(), metrics }
    }

    /// Waits for pushes, and takes all that there are, in order. Cancelling it loses none.
    pub(crate) async fn take(&self) -> Vec<Bytes> {
        loop {
            let Waiting { mut frames, catch_ups, .. } = mem::take(&mut *lock(&self.waiting));
            if frames.is_empty() && catch_ups.is_empty() {
                self.added.notified().await;
                continue;
            }
            self.metrics.entries.inc_by(frames.len() as u64);
            self.metrics.catch_ups.inc_by(catch_ups.len() as u64);
            frames.extend(catch_ups.into_iter().map(|log| {
                frame::push(PushEvent::CatchUp, &pb::CatchUpPush { log: log.map(Into::into) })
            }));
            return frames;
        }
    }

    /// Adds the frame of an `EntriesPush`.
    pub(super) fn entries(&self, frame: &Bytes) {
        let mut waiting = lock(&self.waiting);
        if waiting.overflowed {
            return;
        }
        waiting.bytes += frame.len() + size_of::<Bytes>();
        if waiting.bytes > QUEUE_BYTES {
            *waiting = Waiting { overflowed: true, catch_ups: vec![None], ..Waiting::default() };
            self.metrics.overflows.inc();
        } else {
            waiting.frames.push(frame.clone());
        }
        drop(waiting);
        self.added.notify_one();
    }

    /// `None` stands for every log.
    pub(crate) fn catch_up(&self, log: Option<Log>) {
        let catch_ups = &mut lock(&self.waiting).catch_ups;
        if catch_ups.contains(&None) || catch_ups.contains(&log) {
            return;
        }
        if log.is_none() || catch_ups.len() == NAMED_CATCH_UPS {
            *catch_ups = vec![None];
        } else {
            catch_ups.push(log);
        }
        self.added.notify_one();
    }
}
