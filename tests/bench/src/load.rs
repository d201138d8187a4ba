//! Drives senders: in a closed loop, or at a fixed rate.

use std::{
    collections::BTreeMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use anyhow::Context as _;
use bytes::Bytes;
use qpc_runtime::lock;
use qpc_wire::WireError;
use tokio::{
    sync::Semaphore,
    task::JoinSet,
    time::{Instant, sleep, sleep_until, timeout},
};

use crate::{
    Result,
    args::Pace,
    link,
    meter::Meter,
    report::{self, Report},
    tally::Tally,
};

const LONGEST_WARM_UP: Duration = Duration::from_secs(2);

/// A stored message counts as lost once nothing has arrived for this long.
pub(crate) const PATIENCE: Duration = Duration::from_secs(if cfg!(test) { 1 } else { 20 });

/// At a fixed rate, a sender with this many calls unanswered starts no more. A gateway reads 100.
const UNANSWERED: usize = 128;

/// A generator that is further behind than this passes sends over, and reports them.
const LATEST_START: Duration = Duration::from_secs(2);

/// A generator that is behind starts this many and then lets its connections read. Starved, they would time out.
const STARTS_PER_TURN: usize = 64;

pub(crate) trait Sender: Send + Sync + 'static {
    fn send(&self, message: Bytes) -> impl Future<Output = Result<Sent>> + Send;
}

pub(crate) enum Sent {
    Stored,
    /// The server is busy, and has said so.
    Refused(WireError),
}

/// Readers and the like, which run beside the senders. One that fails ends the run.
pub(crate) type Tasks = JoinSet<Result<()>>;

pub(crate) struct Load<S> {
    /// One for each lane of the tally.
    pub(crate) senders: Vec<S>,
    pub(crate) tally: Arc<Tally>,
    pub(crate) readers: Tasks,
    /// What the report counts, such as `message`, and how many of them one send is.
    pub(crate) unit: (&'static str, u32),
}

struct Lanes<S> {
    senders: Vec<S>,
    tally: Arc<Tally>,
    end: Instant,
    unanswered: AtomicU64,
    /// By the server's reason.
    refusals: Mutex<BTreeMap<String, u64>>,
}

impl<S: Sender> Load<S> {
    pub(crate) fn of_messages(senders: Vec<S>, tally: Arc<Tally>, readers: Tasks) -> Self {
        Self { senders, tally, readers, unit: ("message", 1) }
    }

    pub(crate) async fn run(self, pace: Pace, meter: &Meter, report: Report) -> Result<Report> {
        let Self { senders, tally, mut readers, unit: (unit, per_send) } = self;
        report::note(&format!("measuring for {} s", pace.seconds.as_secs_f64()));
        let start = Instant::now() + LONGEST_WARM_UP.min(pace.seconds / 5);
        let end = start + pace.seconds;
        tally.measure(start..end);
        let lanes = Arc::new(Lanes {
            senders,
            tally: tally.clone(),
            end,
            unanswered: 0.into(),
            refusals: Mutex::default(),
        });
        let drive = async {
            match pace.rate {
                Some(rate) => lanes.at_rate(rate).await,
                None => lanes.in_closed_loop().await.map(|()| 0),
            }
        };
        let measure = async {
            sleep_until(start).await;
            meter.during(sleep_until(end)).await
        };
        let work = async {
            let (unsent, (spent, ())) = tokio::try_join!(drive, measure)?;
            Ok((unsent, spent, tally.settle(PATIENCE).await))
        };
        let (unsent, spent, totals) = beside(&mut readers, work).await?;

        let (seconds, readers) = (pace.seconds.as_secs_f64(), f64::from(tally.readers()));
        let count = totals.arrivals as f64 / readers * f64::from(per_send);
        let mut report =
            report.with("seconds", seconds).number(&format!("{unit}s_per_second"), count / seconds);
        if tally.readers() > 1 {
            report = report.number("deliveries_per_second", totals.arrivals as f64 / seconds);
        }
        let refusals = lock(&lanes.refusals).clone();
        Ok(report
            .latencies(&totals.latencies)
            .with("refused", refusals.values().sum::<u64>())
            .with(
                "refusals",
                serde_json::Map::from_iter(
                    refusals.into_iter().map(|(why, count)| (why, count.into())),
                ),
            )
            .with("unsent", unsent)
            .with("unanswered", lanes.unanswered.load(Ordering::Relaxed))
            .checks(&totals)
            .spent(&spent, unit, count))
    }
}

/// Runs `work`, unless one of `tasks` fails first.
pub(crate) async fn beside<T>(
    tasks: &mut Tasks,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    tokio::select! {
        outcome = work => outcome,
        Err(error) = finish(tasks) => Err(error),
    }
}

pub(crate) async fn finish(tasks: &mut Tasks) -> Result<()> {
    while let Some(outcome) = tasks.join_next().await {
        outcome.context("a task panicked")??;
    }
    Ok(())
}

impl<S: Sender> Lanes<S> {
    /// Each lane has one message on its way, until every reader has it.
    async fn in_closed_loop(self: &Arc<Self>) -> Result<()> {
        let mut tasks = Tasks::new();
        for lane in 0..self.senders.len() {
            let lanes = self.clone();
            tasks.spawn(async move {
                while let now = Instant::now()
                    && now < lanes.end
                {
                    match lanes.send(lane, now).await? {
                        Ok(number) => lanes.tally.arrival(lane, number).await,
                        Err(pause) => sleep(pause).await,
                    }
                }
                Ok(())
            });
        }
        self.wind_up(tasks).await
    }

    /// Latency runs from when a message was due, so a server that stalls cannot hide it by holding
    /// the senders up. Gives the number of those that were never started.
    async fn at_rate(self: &Arc<Self>, rate: u32) -> Result<u64> {
        let room: Vec<_> =
            self.senders.iter().map(|_| Arc::new(Semaphore::new(UNANSWERED))).collect();
        let (mut tasks, start, mut unsent) = (Tasks::new(), Instant::now(), 0);
        let times = (0u64..).map(|at| start + Duration::from_secs_f64(at as f64 / f64::from(rate)));
        for (number, due) in times.take_while(|&due| due < self.end).enumerate() {
            let lane = number % room.len();
            if due > Instant::now() {
                sleep_until(due).await;
            } else if due.elapsed() > LATEST_START {
                unsent += 1;
                continue;
            } else if number % STARTS_PER_TURN == 0 {
                // A task of its own, since only that waits behind all that is ready to run.
                tokio::spawn(async {}).await.context("a task panicked")?;
            }
            while let Some(outcome) = tasks.try_join_next() {
                outcome.context("a task panicked")??;
            }
            let Ok(place) = room[lane].clone().try_acquire_owned() else {
                unsent += 1;
                continue;
            };
            let lanes = self.clone();
            tasks.spawn(async move { lanes.send(lane, due).await.map(|_| drop(place)) });
        }
        self.wind_up(tasks).await.map(|()| unsent)
    }

    /// The message's number, or the pause that the server asks for.
    async fn send(&self, lane: usize, due: Instant) -> Result<Result<usize, Duration>> {
        let (number, message) = self.tally.compose(lane, due);
        self.unanswered.fetch_add(1, Ordering::Relaxed);
        let sent = self.senders[lane].send(message).await?;
        self.unanswered.fetch_sub(1, Ordering::Relaxed);
        Ok(match sent {
            Sent::Stored => {
                self.tally.stored(lane, number);
                Ok(number)
            }
            Sent::Refused(refusal) => {
                // What follows the semicolon says when to retry, and differs each time.
                let reason = refusal.message.split(';').next().unwrap_or_default();
                *lock(&self.refusals).entry(reason.into()).or_default() += 1;
                Err(link::pause_after(&refusal))
            }
        })
    }

    /// A lane that still waits after this has lost its message or got no answer, and the report says so.
    async fn wind_up(&self, mut tasks: Tasks) -> Result<()> {
        let left = self.end.saturating_duration_since(Instant::now());
        timeout(left + PATIENCE, finish(&mut tasks)).await.unwrap_or(Ok(()))
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::Mutex;

    use super::*;
    use crate::tally::Reader;

    /// It takes one message at a time, each in 10 ms, and drops the one with this number.
    struct Slow(Mutex<(Reader, usize)>, usize);

    impl Sender for Slow {
        async fn send(&self, message: Bytes) -> Result<Sent> {
            let (reader, count) = &mut *self.0.lock().await;
            sleep(Duration::from_millis(10)).await;
            if *count != self.1 {
                reader.take(&message);
            }
            *count += 1;
            Ok(Sent::Stored)
        }
    }

    async fn run(rate: Option<u32>, dropped: usize) -> Report {
        let tally = Tally::new(1, 1, 64);
        let senders = vec![Slow(Mutex::new((tally.reader(), 0)), dropped)];
        let (load, meter) = (Load::of_messages(senders, tally, Tasks::new()), Meter::default());
        load.run(Pace { seconds: Duration::from_millis(300), rate }, &meter, Report::default())
            .await
            .unwrap()
    }

    #[tokio::test]
    async fn at_a_fixed_rate_latency_holds_the_wait_behind_earlier_messages() {
        let report = run(Some(200), usize::MAX).await;
        // The last of 72 is due at 355 ms, and cannot be through before 720.
        assert!(report.figure("max_ms") >= 360.0, "{}", report.render(false));
        assert!(report.verdict().is_ok());
    }

    #[tokio::test]
    async fn one_lost_message_fails_the_run() {
        for rate in [None, Some(50)] {
            let report = run(rate, 0).await;
            assert_eq!(report.figure("lost"), 1.0);
            assert!(report.verdict().is_err());
        }
    }

    #[tokio::test]
    async fn so_does_a_send_that_is_never_answered() {
        struct Silent;
        impl Sender for Silent {
            async fn send(&self, _: Bytes) -> Result<Sent> {
                std::future::pending().await
            }
        }
        let load = Load::of_messages(vec![Silent], Tally::new(1, 1, 64), Tasks::new());
        let pace = Pace { seconds: Duration::from_millis(500), rate: Some(1) };
        let report = load.run(pace, &Meter::default(), Report::default()).await.unwrap();
        assert!(report.verdict().is_err_and(|error| error.to_string().contains("1 got no answer")));
    }
}
