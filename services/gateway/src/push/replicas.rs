//! Holds one `Follow` stream to every delivery replica.

use std::{collections::BTreeMap, net::SocketAddr, time::Duration};

use prometheus::IntGauge;
use qpc_rpc::DeliveryServiceClient;
use qpc_runtime::grpc::{Channel, MESSAGE_BYTES, Replicas};
use qpc_wire::pb::{self, follow_response::Event};
use rand::Rng;
use tokio::{
    sync::{mpsc, oneshot},
    task::JoinSet,
    time::{Instant, sleep},
};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};

use super::Subscriptions;
use crate::metrics::Counted;

const FIRST_BACKOFF: Duration = Duration::from_millis(25);
const LONGEST_BACKOFF: Duration = Duration::from_secs(2);

/// A replica that this gateway cannot reach may still be storing for other gateways.
const CATCH_UP_PERIOD: Duration = Duration::from_secs(60);

/// Runs until it is dropped. `call_timeout` is how long a replica that is leaving may go on storing.
pub(crate) async fn follow_replicas(
    mut replicas: Replicas,
    subscriptions: Subscriptions,
    call_timeout: Duration,
    open_streams: IntGauge,
) {
    let (mut listed, mut tasks) = (BTreeMap::new(), JoinSet::new());
    loop {
        let current = replicas.changed().await;
        while tasks.try_join_next().is_some() {}
        listed.retain(|address, _| current.contains_key(address));
        for (address, channel) in current {
            listed.entry(address).or_insert_with(|| {
                let (subscriptions, open_streams) = (subscriptions.clone(), open_streams.clone());
                let replica =
                    Replica { address, channel, subscriptions, call_timeout, open_streams };
                let (listing, unlisted) = oneshot::channel();
                tasks.spawn(replica.follow_until(unlisted));
                listing
            });
        }
    }
}

struct Replica {
    address: SocketAddr,
    channel: Channel,
    subscriptions: Subscriptions,
    call_timeout: Duration,
    open_streams: IntGauge,
}

impl Replica {
    async fn follow_until(self, unlisted: oneshot::Receiver<()>) {
        let gone = async {
            let _ = unlisted.await;
            self.subscriptions.missed_pushes();
            sleep(self.call_timeout).await;
        };
        tokio::select! {
            () = self.keep_following() => {}
            () = gone => self.subscriptions.missed_pushes(),
        }
    }

    async fn keep_following(&self) {
        let mut client = DeliveryServiceClient::new(self.channel.clone())
            .max_decoding_message_size(MESSAGE_BYTES);
        let (mut backoff, mut next_catch_up) = (FIRST_BACKOFF, Instant::now() + self.call_timeout);
        loop {
            let (requests, outgoing) = mpsc::channel(1);
            match client.follow(ReceiverStream::new(outgoing)).await {
                Ok(events) => {
                    let opened = Instant::now();
                    let error = self.relay(requests, events.into_inner()).await.err();
                    let error = error.as_ref().map(Status::message);
                    tracing::info!(replica = %self.address, error, "a delivery replica's pushes ended");
                    self.subscriptions.missed_pushes();
                    next_catch_up = Instant::now() + self.call_timeout;
                    if opened.elapsed() > LONGEST_BACKOFF {
                        backoff = FIRST_BACKOFF;
                    }
                }
                Err(status) if Instant::now() >= next_catch_up => {
                    tracing::warn!(replica = %self.address, error = status.message(), "cannot follow a delivery replica");
                    self.subscriptions.missed_pushes();
                    next_catch_up = Instant::now() + CATCH_UP_PERIOD;
                }
                Err(_) => {}
            }
            let wait = rand::thread_rng().gen_range(backoff / 2..=backoff);
            sleep(wait).await;
            backoff = LONGEST_BACKOFF.min(2 * backoff);
        }
    }

    async fn relay(
        &self,
        requests: mpsc::Sender<pb::FollowRequest>,
        mut events: Streaming<pb::FollowResponse>,
    ) -> Result<(), Status> {
        let (link, _open) = (self.subscriptions.link(), Counted::new(&self.open_streams));
        let send = async {
            while let Ok(room) = requests.reserve().await {
                room.send(link.next_request().await);
            }
            Ok(())
        };
        let receive = async {
            while let Some(response) = events.message().await? {
                match response.event {
                    Some(Event::Stored(stored)) => self.subscriptions.stored(stored),
                    Some(Event::Following(following)) => {
                        self.subscriptions.following(&following.logs)
                    }
                    None => {}
                }
            }
            Ok(())
        };
        tokio::select! {
            ended = send => ended,
            ended = receive => ended,
        }
    }
}
