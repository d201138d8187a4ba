//! Many devices that are online and silent. At the end each gets one message, which shows that it
//! was listening all along.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use anyhow::Context as _;
use futures::future::select_all;
use qpc_link::Backoff;
use qpc_runtime::Fatal;
use qpc_sdk::Server;
use qpc_wire::pb;
use tokio::{
    task::JoinSet,
    time::{Instant, sleep, timeout},
};

use crate::{
    Result,
    channel::Channel,
    crowd::{Account, Crowd, Online, each},
    link::Link,
    load::{self, Tasks},
    meter::{Meter, Usage},
    report::{self, Report},
    tally::{self, STAMP_BYTES, Tally, Totals},
    target::Target,
};

/// For the restart, and then for each device to get back.
const LONGEST_STORM: Duration = Duration::from_secs(600);

pub(super) async fn idle(
    crowd: &Crowd,
    connections: u32,
    time: Duration,
    meter: &Meter,
    report: Report,
) -> Result<Report> {
    let accounts = crowd.sign_up(connections.next_multiple_of(2)).await?;
    let before = meter.read().await?;
    let (devices, channels) = gather(crowd, accounts).await?;
    report::note(&format!("idling for {} s", time.as_secs_f64()));
    let (spent, ()) = meter.during(sleep(time)).await?;
    let (count, totals) = (devices.len() as f64, roll_call(&devices, &channels).await?);

    let mut report = report.with("connections", devices.len()).with("seconds", time.as_secs_f64());
    if !before.is_empty() {
        let memory = |parts: &BTreeMap<String, Usage>| {
            parts.values().map(|part| part.memory_bytes).sum::<f64>()
        };
        report = report
            .number("kb_per_connection", (memory(&spent.parts) - memory(&before)) / count / 1e3);
    }
    Ok(report.checks(&totals).spent(&spent, "idle_second", count * time.as_secs_f64()))
}

/// The latencies run from the first loss of a connection until each device is back.
pub(super) async fn storm(
    crowd: &Crowd,
    connections: u32,
    awaits_restart: bool,
    report: Report,
) -> Result<Report> {
    let accounts = crowd.sign_up(connections.next_multiple_of(2)).await?;
    let (devices, channels) = gather(crowd, accounts).await?;
    if awaits_restart {
        report::note("waiting for the gateway to restart");
        let first = select_all(devices.iter().map(|(_, link)| Box::pin(loss(link))));
        timeout(LONGEST_STORM, first).await.context("no connection broke in ten minutes")?;
    }
    let (started, mut returns) = (Instant::now(), JoinSet::new());
    for (place, (account, link)) in devices.into_iter().enumerate() {
        let target = crowd.target.clone();
        returns.spawn(async move {
            if awaits_restart {
                loss(&link).await;
            }
            drop(link);
            let link = come_back(&account, &target).await?;
            Ok::<_, Fatal>((place, (account, Arc::new(link)), started.elapsed()))
        });
    }
    let returns = timeout(LONGEST_STORM, returns.join_all()).await;
    let (mut devices, mut times) = (BTreeMap::new(), tally::histogram());
    for outcome in returns.context("some devices were not back in ten minutes")? {
        let (place, device, time) = outcome?;
        devices.insert(place, device);
        tally::record(&mut times, time);
    }
    let (seconds, devices) = (started.elapsed(), Vec::from_iter(devices.into_values()));
    Ok(report
        .with("connections", devices.len())
        .number("all_back_seconds", seconds.as_secs_f64())
        .latencies(&times)
        .checks(&roll_call(&devices, &channels).await?))
}

/// Connects the accounts, in direct chats of two.
async fn gather(crowd: &Crowd, accounts: Vec<Arc<Account>>) -> Result<(Vec<Online>, Vec<Channel>)> {
    report::note("connecting");
    let devices = crowd.connect(accounts).await?;
    let channels = each(devices.chunks(2), Channel::create).await?;
    each(&devices, async |(_, link)| link.call(&pb::SubscribeRequest {}).await).await?;
    Ok((devices, channels))
}

async fn loss(link: &Link) {
    while link.push().await.is_ok() {}
}

/// With the SDK's pauses between tries.
async fn come_back(account: &Account, target: &Target) -> Result<Link> {
    let mut backoff = Backoff::new(&Server::DEFAULT_TIMING);
    loop {
        let attempt = async {
            let link = account.connect(target).await?;
            link.call(&pb::SubscribeRequest {}).await?;
            link.call(&pb::ListLogsRequest {}).await.map(|_| link)
        };
        match attempt.await {
            Err(Fatal::Unreachable(_)) => sleep(backoff.wait(rand::random())).await,
            outcome => return outcome,
        }
    }
}

async fn roll_call(devices: &[Online], channels: &[Channel]) -> Result<Totals> {
    let (tally, mut readers) = (Tally::new(channels.len(), 2, STAMP_BYTES as u32), Tasks::new());
    for (place, (_, link)) in devices.iter().enumerate() {
        let (mut follower, link) = (channels[place / 2].follower(tally.reader()), link.clone());
        readers.spawn(async move { follower.follow(&link).await });
    }
    let call = async {
        each(channels.iter().enumerate(), async |(lane, channel)| {
            let (number, message) = tally.compose(lane, Instant::now());
            devices[2 * lane].1.call(&channel.append(vec![message])).await?;
            tally.stored(lane, number);
            Ok(())
        })
        .await?;
        Ok(tally.settle(load::PATIENCE).await)
    };
    load::beside(&mut readers, call).await
}
