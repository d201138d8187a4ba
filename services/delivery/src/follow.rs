//! Pushes what this replica stores to the gateways that follow each log.
//!
//! Pushes are hints. A gateway that falls behind loses its stream, and its clients read by cursor.

use std::{
    collections::{HashMap, HashSet},
    future::Future,
    sync::{Arc, Mutex, MutexGuard},
};

use qpc_runtime::lock;
use qpc_wire::{
    DeviceId, Log,
    limits::PUSH_BYTES,
    pb::{self, follow_response::Event},
};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};

/// Room for two full batches of appends.
const QUEUE_EVENTS: usize = 2048;

type Outgoing = Result<pb::FollowResponse, Status>;

pub(crate) type Events = ReceiverStream<Outgoing>;

#[derive(Clone, Default)]
pub(crate) struct Followers(Arc<Mutex<Gateways>>);

/// There are few gateways, so each announcement asks every one.
#[derive(Default)]
struct Gateways {
    next_id: u64,
    streams: HashMap<u64, Gateway>,
}

struct Gateway {
    logs: HashSet<Log>,
    events: mpsc::Sender<Outgoing>,
}

impl Followers {
    /// Serves one gateway until it leaves or falls behind, or `stop` ends.
    pub(crate) fn serve(
        &self,
        mut requests: Streaming<pb::FollowRequest>,
        stop: impl Future<Output = ()> + Send + 'static,
    ) -> Events {
        let (id, events) = self.join();
        let followers = self.clone();
        tokio::spawn(async move {
            let follow = async {
                while let Ok(Some(request)) = requests.message().await
                    && followers.change(id, request)
                {}
            };
            tokio::select! {
                () = follow => {}
                () = stop => {}
            }
            followers.lock().streams.remove(&id);
        });
        ReceiverStream::new(events)
    }

    /// Call only once the transaction has ended: a gateway that starts to follow after this is
    /// told to catch up, and must find the entries.
    pub(crate) fn announce(&self, log: Log, mut entries: Vec<pb::Entry>, removed: &[DeviceId]) {
        if entries.iter().map(|entry| entry.body.len()).sum::<usize>() > PUSH_BYTES {
            entries.clear();
        }
        self.lock().streams.retain(|_, gateway| {
            !gateway.logs.contains(&log) || {
                let removed_devices = removed.iter().map(|&device| device.into()).collect();
                gateway.send(Event::Stored(pb::Stored {
                    log: Some(log.into()),
                    entries: entries.clone(),
                    removed_devices,
                }))
            }
        });
    }

    fn join(&self) -> (u64, mpsc::Receiver<Outgoing>) {
        let (events, receiver) = mpsc::channel(QUEUE_EVENTS);
        let mut gateways = self.lock();
        gateways.next_id += 1;
        let id = gateways.next_id;
        gateways.streams.insert(id, Gateway { logs: HashSet::new(), events });
        (id, receiver)
    }

    /// Whether the gateway's stream goes on.
    fn change(&self, id: u64, request: pb::FollowRequest) -> bool {
        let mut gateways = self.lock();
        let Some(gateway) = gateways.streams.get_mut(&id) else { return false };
        for log in request.unfollow.iter().flat_map(|log| Log::parse(Some(log))) {
            gateway.logs.remove(&log);
        }
        gateway.logs.extend(request.follow.iter().flat_map(|log| Log::parse(Some(log))));
        request.follow.is_empty()
            || gateway.send(Event::Following(pb::Following { logs: request.follow }))
    }

    fn lock(&self) -> MutexGuard<'_, Gateways> {
        lock(&self.0)
    }
}

impl Gateway {
    fn send(&self, event: Event) -> bool {
        let outcome = self.events.try_send(Ok(pb::FollowResponse { event: Some(event) }));
        if let Err(mpsc::error::TrySendError::Full(_)) = outcome {
            tracing::warn!("a gateway fell behind on pushes; its clients will catch up by cursor");
        }
        outcome.is_ok()
    }
}

#[cfg(test)]
mod tests {
    use qpc_wire::ChannelId;

    use super::*;

    #[test]
    fn a_gateway_that_falls_behind_loses_its_stream_and_the_others_go_on() {
        let (followers, log) = (Followers::default(), Log::Channel(ChannelId([1; 16])));
        let [mut slow, mut quick] = [(); 2].map(|()| {
            let (id, events) = followers.join();
            assert!(
                followers
                    .change(id, pb::FollowRequest { follow: vec![log.into()], unfollow: vec![] })
            );
            events
        });
        for _ in 0..=QUEUE_EVENTS {
            quick.try_recv().unwrap().unwrap();
            followers.announce(log, vec![], &[]);
        }
        assert_eq!(std::iter::from_fn(|| slow.try_recv().ok()).count(), QUEUE_EVENTS);
        assert!(slow.is_closed() && !quick.is_closed());
    }
}
