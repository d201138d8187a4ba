//! Learns which copies are behind: at once from delivery's hints, and for certain from its cursors.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use qpc_rpc::DeliveryServiceClient;
use qpc_runtime::{Fault, grpc::Channel};
use qpc_wire::{ChannelId, pb};
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use crate::Federation;

const SWEEP_PERIOD: Duration = Duration::from_secs(1);

/// A sweep reads every cursor, so it gets at most a twentieth of one connection's time.
const SWEEP_REST: u32 = 20;
const LONGEST_SWEEP_REST: Duration = Duration::from_secs(20);

const WATCH_PAUSE: Duration = Duration::from_millis(500);

pub(crate) fn start(federation: &Arc<Federation>) {
    federation.context.spawn(watch_replicas(federation.clone()));
    let this = federation.clone();
    federation.context.every("backlogs", SWEEP_PERIOD, move || sweep(this.clone()));
}

async fn sweep(federation: Arc<Federation>) -> Result<(), Fault> {
    let (mut peers, started) = (federation.registry.all(), Instant::now());
    peers.retain(|peer| peer.is_mine.load(Ordering::Relaxed));
    if peers.is_empty() {
        return Ok(());
    }
    let backlogs = federation
        .delivery()
        .list_backlogs(pb::ListBacklogsRequest {})
        .await?
        .into_inner()
        .backlogs;
    let mut backlogs: HashMap<_, _> =
        backlogs.into_iter().map(|backlog| (backlog.peer.clone(), backlog)).collect();
    for peer in peers {
        peer.queue.note_backlog(backlogs.remove(peer.domain.as_str()));
    }
    sleep(LONGEST_SWEEP_REST.min(SWEEP_REST * started.elapsed())).await;
    Ok(())
}

async fn watch_replicas(federation: Arc<Federation>) {
    let (mut replicas, mut watches) = (federation.delivery.replicas(), BTreeMap::new());
    loop {
        let current = replicas.changed().await;
        watches.retain(|address, _| current.contains_key(address));
        for (address, channel) in current {
            watches.entry(address).or_insert_with(|| {
                AbortOnDropHandle::new(tokio::spawn(watch(federation.clone(), channel)))
            });
        }
    }
}

async fn watch(federation: Arc<Federation>, replica: Channel) {
    loop {
        if let Ok(hints) = DeliveryServiceClient::new(replica.clone())
            .watch_shared(pb::WatchSharedRequest {})
            .await
        {
            let mut hints = hints.into_inner();
            while let Ok(Some(hint)) = hints.message().await {
                let peers = hint
                    .peers
                    .iter()
                    .filter_map(|peer| federation.registry.get(&peer.parse().ok()?));
                for peer in peers.filter(|peer| peer.is_mine.load(Ordering::Relaxed)) {
                    peer.queue.add(ChannelId::parse(&hint.channel));
                }
            }
        }
        sleep(WATCH_PAUSE).await;
    }
}
