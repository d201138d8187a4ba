use std::sync::Arc;

use bytes::Bytes;
use futures::FutureExt;
use prost::Message;
use qpc_wire::{ChannelId, DeviceId, Log, PushEvent, frame::PushHeader, pb};

use self::Push::{CatchUp, Entries};
use super::{
    PushQueue, Subscriber, Subscriptions,
    queue::{NAMED_CATCH_UPS, QUEUE_BYTES},
    subscriptions::{LOGS_PER_REQUEST, Link},
};
use crate::metrics::PushMetrics;

#[derive(Debug, PartialEq)]
enum Push {
    Entries(Log, u64),
    CatchUp(Option<Log>),
}

struct Client {
    queue: Arc<PushQueue>,
    subscriber: Subscriber,
}

impl Client {
    fn new(subscriptions: &Subscriptions, device: u8, logs: &[Log]) -> Self {
        let queue = Arc::new(PushQueue::new(PushMetrics::default()));
        let subscriber = subscriptions.subscriber(DeviceId([device; 16]), queue.clone());
        subscriber.follow(logs.iter().copied().collect());
        Self { queue, subscriber }
    }

    fn frames(&self) -> Vec<Bytes> {
        self.queue.take().now_or_never().unwrap_or_default()
    }

    fn pushes(&self) -> Vec<Push> {
        let parse = |frame: Bytes| {
            let (header, body) = frame.split_first_chunk().unwrap();
            match PushEvent::from_id(PushHeader::parse(*header).event).unwrap() {
                PushEvent::Entries => {
                    let push = pb::EntriesPush::decode(body).unwrap();
                    Entries(Log::parse(push.log.as_ref()).unwrap(), push.entries[0].position)
                }
                PushEvent::CatchUp => {
                    CatchUp(Log::parse(pb::CatchUpPush::decode(body).unwrap().log.as_ref()).ok())
                }
            }
        };
        self.frames().into_iter().map(parse).collect()
    }
}

fn channel(number: usize) -> Log {
    Log::Channel(ChannelId((number as u128).to_be_bytes()))
}

fn inbox(device: u8) -> Log {
    Log::Inbox(DeviceId([device; 16]))
}

fn entry(log: Log, position: u64) -> pb::Stored {
    let entry = pb::Entry { position, body: vec![0; 1024].into(), ..Default::default() };
    pb::Stored { log: Some(log.into()), entries: vec![entry], removed_devices: vec![] }
}

/// The logs to follow and to unfollow.
fn request(link: &Link) -> (Vec<Log>, Vec<Log>) {
    let request = link.next_request().now_or_never().unwrap_or_default();
    let parse =
        |logs: &[pb::LogId]| logs.iter().map(|log| Log::parse(Some(log)).unwrap()).collect();
    (parse(&request.follow), parse(&request.unfollow))
}

#[test]
fn a_log_is_followed_from_its_first_reader_to_its_last() {
    let subscriptions = Subscriptions::default();
    let link = subscriptions.link();
    let alice = Client::new(&subscriptions, 1, &[channel(1)]);
    assert_eq!(request(&link), (vec![channel(1), inbox(1)], vec![]));
    let bob = Client::new(&subscriptions, 2, &[channel(1)]);
    assert_eq!(request(&link), (vec![inbox(2)], vec![]));
    drop(alice);
    assert_eq!(request(&link), (vec![], vec![inbox(1)]));
    assert!(bob.subscriber.follow([channel(2)].into()));
    assert_eq!(request(&link), (vec![channel(2)], vec![channel(1)]));
    assert!(!bob.subscriber.follow([channel(2)].into()));
    assert_eq!(request(&link), (vec![], vec![]));
}

#[test]
fn a_reader_that_replaces_another_before_the_replica_hears_keeps_the_log_followed() {
    let subscriptions = Subscriptions::default();
    let (first, link) = (Client::new(&subscriptions, 1, &[]), subscriptions.link());
    request(&link);
    drop(first);
    let _second = Client::new(&subscriptions, 1, &[]);
    assert_eq!(request(&link), (vec![inbox(1)], vec![]));
}

#[test]
fn a_new_stream_follows_every_log_in_bounded_requests() {
    let subscriptions = Subscriptions::default();
    let logs: Vec<_> = (0..2 * LOGS_PER_REQUEST).map(channel).collect();
    let _client = Client::new(&subscriptions, 1, &logs);
    let link = subscriptions.link();
    let sizes = [(); 4].map(|()| request(&link).0.len());
    assert_eq!(sizes, [LOGS_PER_REQUEST, LOGS_PER_REQUEST, 1, 0]);
}

#[test]
fn entries_reach_only_their_readers_and_are_encoded_once() {
    let subscriptions = Subscriptions::default();
    let [alice, bob] = [1, 2].map(|device| Client::new(&subscriptions, device, &[channel(1)]));
    let carol = Client::new(&subscriptions, 3, &[channel(2)]);
    subscriptions.stored(entry(channel(1), 1));
    assert_eq!(alice.frames()[0].as_ptr(), bob.frames()[0].as_ptr());
    assert_eq!(carol.pushes(), []);
}

#[test]
fn entries_that_were_not_pushed_become_one_catch_up() {
    let subscriptions = Subscriptions::default();
    let logs: Vec<_> = (0..=NAMED_CATCH_UPS).map(channel).collect();
    let client = Client::new(&subscriptions, 1, &logs);
    let unpushed = |log| subscriptions.stored(pb::Stored { entries: vec![], ..entry(log, 0) });
    [channel(1), channel(2), channel(1)].into_iter().for_each(unpushed);
    assert_eq!(client.pushes(), [CatchUp(Some(channel(1))), CatchUp(Some(channel(2)))]);
    logs.into_iter().for_each(unpushed);
    assert_eq!(client.pushes(), [CatchUp(None)]);
}

#[test]
fn readers_catch_up_once_when_a_replica_starts_or_stops_pushing() {
    let subscriptions = Subscriptions::default();
    let clients = [&[channel(1), channel(2)][..], &[channel(2)], &[]]
        .map(|logs| Client::new(&subscriptions, 1, logs));
    subscriptions.following(&[channel(1).into(), channel(2).into()]);
    assert_eq!(
        clients.each_ref().map(Client::pushes),
        [vec![CatchUp(None)], vec![CatchUp(Some(channel(2)))], vec![]]
    );
    subscriptions.missed_pushes();
    subscriptions.missed_pushes();
    assert!(clients.iter().all(|client| client.pushes() == [CatchUp(None)]));
}

#[test]
fn a_removed_device_gets_the_commit_that_removes_it_and_nothing_after() {
    let subscriptions = Subscriptions::default();
    let [alice, bob] = [1, 2].map(|device| Client::new(&subscriptions, device, &[channel(1)]));
    let removed_devices = vec![DeviceId([2; 16]).into()];
    subscriptions.stored(pb::Stored { removed_devices, ..entry(channel(1), 1) });
    subscriptions.stored(entry(channel(1), 2));
    assert_eq!(alice.pushes(), [Entries(channel(1), 1), Entries(channel(1), 2)]);
    assert_eq!(bob.pushes(), [Entries(channel(1), 1)]);
    assert!(bob.subscriber.follow([channel(1)].into()));
    subscriptions.stored(entry(channel(1), 3));
    assert_eq!(bob.pushes(), [Entries(channel(1), 3)]);
}

#[test]
fn logs_are_in_doubt_whenever_a_removal_may_have_been_missed() {
    let subscriptions = Subscriptions::default();
    let client = Client::new(&subscriptions, 1, &[channel(1)]);
    assert!(client.subscriber.doubt().take());
    client.subscriber.follow([channel(1)].into());
    subscriptions.stored(entry(channel(1), 1));
    assert!(!client.subscriber.doubt().take());
    subscriptions.missed_pushes();
    assert!(client.subscriber.doubt().take());
    subscriptions.following(&[channel(1).into()]);
    assert!(client.subscriber.doubt().take());
}

#[test]
fn a_stale_list_that_undoes_a_removal_wakes_whoever_lists_again() {
    let subscriptions = Subscriptions::default();
    let client = Client::new(&subscriptions, 1, &[channel(1)]);
    let (doubt, removed_devices) = (client.subscriber.doubt(), vec![DeviceId([1; 16]).into()]);
    subscriptions.stored(pb::Stored { removed_devices, ..entry(channel(1), 1) });
    assert!(doubt.take());
    let mut raised = Box::pin(doubt.raised());
    assert!(raised.as_mut().now_or_never().is_none());
    client.subscriber.follow([channel(1)].into());
    assert!(raised.now_or_never().is_some());
}

#[test]
fn a_slow_client_is_left_one_catch_up_while_a_quick_one_gets_everything() {
    let subscriptions = Subscriptions::default();
    let [slow, quick] = [1, 2].map(|device| Client::new(&subscriptions, device, &[channel(1)]));
    for position in 1..=2 * QUEUE_BYTES as u64 / 1024 {
        subscriptions.stored(entry(channel(1), position));
        assert_eq!(quick.pushes(), [Entries(channel(1), position)]);
    }
    assert_eq!(slow.pushes(), [CatchUp(None)]);
    subscriptions.stored(entry(channel(1), 9999));
    assert_eq!(slow.pushes(), [Entries(channel(1), 9999)]);
}
