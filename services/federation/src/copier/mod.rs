//! Sends each peer the pages that its copies lack.
//!
//! A peer has one batch on its way at a time, which bounds the memory that any backlog takes. Its
//! receipts say where each copy ends, so nothing here has to survive a crash.

mod queue;
mod sources;

use std::{
    collections::HashMap,
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use qpc_wire::{ChannelId, ErrorCode, pb};
use tokio::time::{sleep, timeout};

pub(crate) use self::{queue::Queue, sources::start};
use crate::{Federation, link, peer::Peer, quoted};

/// Cursors are saved this often, and not between a message and the next.
const SAVE_PERIOD: Duration = Duration::from_millis(250);
const MAX_UNSAVED: usize = 16_384;

const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(500);
const LONGEST_THROTTLE: Duration = Duration::from_secs(10);

/// Long enough for the largest entry on a slow line. Pings find a dead connection sooner.
const COPY_TIMEOUT: Duration = Duration::from_secs(60);

struct Copier {
    federation: Arc<Federation>,
    peer: Arc<Peer>,
    /// Where the peer has said that its copies end, since the last save.
    unsaved: HashMap<ChannelId, u64>,
    next_save: Instant,
}

/// What a page covered.
struct Sent {
    channel: ChannelId,
    after: u64,
    end: u64,
    head: u64,
}

/// Runs until it is dropped.
pub(crate) async fn copy_to(federation: Arc<Federation>, peer: Arc<Peer>) {
    let mut copier = Copier {
        federation,
        peer: peer.clone(),
        unsaved: HashMap::new(),
        next_save: Instant::now(),
    };
    loop {
        if !copier.unsaved.is_empty() && copier.next_save <= Instant::now() {
            copier.save().await;
        }
        let channels = peer.queue.take();
        if channels.is_empty() {
            let filled = peer.queue.filled.notified();
            if copier.unsaved.is_empty() {
                filled.await
            } else {
                drop(timeout(SAVE_PERIOD, filled).await)
            }
        } else if peer.is_mine.load(Ordering::Relaxed)
            && let Err(pause) = copier.send(&channels).await
        {
            sleep(pause).await;
            peer.queue.add(channels);
        }
    }
}

impl Copier {
    /// The error is how long to wait before the whole batch is tried again.
    async fn send(&mut self, channels: &[ChannelId]) -> Result<(), Duration> {
        let peer = self.peer.clone();
        let (connection, queue) = (peer.link.up().await, &peer.queue);
        let failed = |trouble: String| {
            queue.note_trouble(trouble);
            PAUSE_AFTER_FAILURE
        };
        let cursors = channels.iter().map(|&channel| pb::CopyCursor {
            channel: channel.into(),
            position: self.unsaved.get(&channel).copied(),
        });
        let request =
            pb::ReadPagesRequest { peer: peer.domain.to_string(), cursors: cursors.collect() };
        let read = self.federation.delivery().read_pages(request).await;
        let pb::ReadPagesResponse { pages, read } = read
            .map_err(|status| {
                failed(format!(
                    "this server's delivery service is not working: {}",
                    link::words(&status)
                ))
            })?
            .into_inner();
        queue.put_back(channels.get(read as usize..).unwrap_or_default());
        let sent: Vec<_> = pages.iter().filter_map(Sent::of).collect();
        if sent.is_empty() {
            return Ok(());
        }

        let answer =
            timeout(COPY_TIMEOUT, connection.client().copy(pb::CopyRequest { pages })).await;
        let receipts = match answer
            .map_err(|_| failed("the peer takes more than a minute over one batch".into()))?
        {
            Ok(response) => response.into_inner().receipts,
            Err(status) => match link::refusal(&status) {
                Some(error) if error.code() == ErrorCode::TooLarge => {
                    vec![pb::Receipt { head: 0, error: Some(error) }; sent.len()]
                }
                refusal => {
                    let pause =
                        failed(format!("the peer takes no pages: {}", link::words(&status)));
                    return Err(refusal
                        .and_then(|it| it.retry_after())
                        .map_or(pause, |asked| asked.clamp(pause / 10, LONGEST_THROTTLE)));
                }
            },
        };
        if receipts.len() != sent.len() {
            return Err(failed("the peer's answer to a batch is malformed".into()));
        }
        sent.into_iter().zip(receipts).for_each(|(sent, receipt)| self.take(sent, receipt));
        Ok(())
    }

    fn take(&mut self, Sent { channel, after, end, head }: Sent, receipt: pb::Receipt) {
        let (queue, metrics) = (&self.peer.queue, &self.federation.metrics);
        let trouble = match receipt.error {
            Some(error) => format!(
                "the peer refuses the next entry of a channel, which waits: {}",
                quoted(&error.message)
            ),
            // Another replica may have sent more. If that is not why, the hub has lost entries.
            None if receipt.head > head => {
                "the peer's copy of a channel is longer than the log here".into()
            }
            None => {
                if self.unsaved.is_empty() {
                    self.next_save = Instant::now() + SAVE_PERIOD;
                }
                self.unsaved.insert(channel, receipt.head);
                if receipt.head >= end {
                    metrics.sent.inc_by(end - after);
                    return if receipt.head < head {
                        queue.add([channel])
                    } else {
                        queue.caught_up(channel)
                    };
                } else if receipt.head > after {
                    return queue.add([channel]);
                }
                "the peer has lost entries of a channel, which are sent again".into()
            }
        };
        metrics.refused_pages.inc();
        queue.set_back(channel, trouble);
    }

    async fn save(&mut self) {
        let cursors = self.unsaved.iter().map(|(&channel, &position)| pb::CopyCursor {
            channel: channel.into(),
            position: Some(position),
        });
        let request = pb::SaveCopyCursorsRequest {
            peer: self.peer.domain.to_string(),
            cursors: cursors.collect(),
        };
        if self.federation.delivery().save_copy_cursors(request).await.is_ok()
            || self.unsaved.len() > MAX_UNSAVED
        {
            self.unsaved.clear();
        }
        self.next_save = Instant::now() + PAUSE_AFTER_FAILURE;
    }
}

impl Sent {
    fn of(page: &pb::Page) -> Option<Self> {
        let count = page.messages.len() as u64 + u64::from(!page.commit.is_empty());
        Some(Self {
            channel: ChannelId::parse(&page.channel).ok()?,
            after: page.after,
            end: page.after + count,
            head: page.head,
        })
    }
}
