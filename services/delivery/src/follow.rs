//! Pushes what this replica stores to the gateways that follow each log.
//!
//! Pushes are hints. A gateway that falls behind loses its stream, and its clients read by cursor.

use std::{
    collections::{HashMap, HashSet},
    future::Future,
    sync::{Arc, Mutex, MutexGuard},
};

use futures::{StreamExt, stream::BoxStream};
use prost::Message;
use qpc_runtime::lock;
use qpc_wire::{
    DeviceId, Log,
    limits::PUSH_BYTES,
    pb::{self, follow_response::Event},
};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Status, Streaming};

/// What may wait for one gateway. It holds a push of 1 KiB for every append that the gateway has let in.
const QUEUE_BYTES: usize = 32 << 20;
/// What an event and each entry in it take in memory, beside their encoding.
const EVENT_BYTES: usize = 384;
const ENTRY_BYTES: usize = 128;

/// With its room in the queue.
type Outgoing = (pb::FollowResponse, OwnedSemaphorePermit);

pub(crate) type Events = BoxStream<'static, Result<pb::FollowResponse, Status>>;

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
    events: mpsc::UnboundedSender<Outgoing>,
    room: Arc<Semaphore>,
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
        UnboundedReceiverStream::new(events).map(|(event, _room)| Ok(event)).boxed()
    }

    /// Call only once the transaction has ended: a gateway that starts to follow after this is
    /// told to catch up, and must find the entries.
    pub(crate) fn announce(&self, log: Log, mut entries: Vec<pb::Entry>, removed: &[DeviceId]) {
        if entries.iter().map(|entry| entry.body.len()).sum::<usize>() > PUSH_BYTES {
            entries = Vec::new();
        }
        // Each is a slice of a whole request, which a push that waits would keep in memory.
        entries.iter_mut().for_each(|entry| entry.body = entry.body.to_vec().into());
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

    fn join(&self) -> (u64, mpsc::UnboundedReceiver<Outgoing>) {
        let (events, receiver) = mpsc::unbounded_channel();
        let room = Arc::new(Semaphore::new(QUEUE_BYTES));
        let mut gateways = self.lock();
        gateways.next_id += 1;
        let id = gateways.next_id;
        gateways.streams.insert(id, Gateway { logs: HashSet::new(), events, room });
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
        let entries = if let Event::Stored(stored) = &event { stored.entries.len() } else { 0 };
        let response = pb::FollowResponse { event: Some(event) };
        let size = EVENT_BYTES + entries * ENTRY_BYTES + response.encoded_len();
        let size = size.try_into().unwrap_or(u32::MAX);
        let Ok(room) = self.room.clone().try_acquire_many_owned(size) else {
            tracing::warn!("a gateway fell behind on pushes; its clients will catch up by cursor");
            return false;
        };
        self.events.send((response, room)).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use qpc_wire::ChannelId;

    use super::*;

    /// How many pushes of this size wait for a gateway that reads none, beside one that reads all.
    fn waiting_when_dropped(size: usize) -> usize {
        let (followers, log) = (Followers::default(), Log::Channel(ChannelId([1; 16])));
        let [slow, mut quick] = [(); 2].map(|()| {
            let (id, mut events) = followers.join();
            let request = pb::FollowRequest { follow: vec![log.into()], unfollow: vec![] };
            assert!(followers.change(id, request));
            drop(events.try_recv().unwrap());
            events
        });
        let entry = pb::Entry { body: vec![0; size].into(), ..Default::default() };
        for _ in 0..=QUEUE_BYTES / size {
            followers.announce(log, vec![entry.clone()], &[]);
            drop(quick.try_recv().unwrap());
        }
        assert!(slow.is_closed() && !quick.is_closed());
        assert!(entry.body.is_unique(), "a push that waits holds on to its request");
        slow.len()
    }

    #[test]
    fn a_gateway_that_falls_behind_by_too_many_bytes_loses_its_stream_and_the_others_go_on() {
        assert!(waiting_when_dropped(1024) >= 16_384);
        assert!((500..512).contains(&waiting_when_dropped(PUSH_BYTES)));
    }
}
