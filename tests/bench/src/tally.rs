//! Makes the messages, and checks that each reaches each of its readers once and unchanged.
//!
//! A *lane* is one sender's messages. Each starts with a stamp in hexadecimal: its lane, its number
//! there, and when it was meant to be sent. The rest is random text.

use std::{
    collections::BTreeMap,
    ops::Range,
    pin::pin,
    sync::{Arc, Mutex},
    time::Duration,
};

use bytes::Bytes;
use hdrhistogram::Histogram;
use qpc_runtime::lock;
use rand::{Rng, distributions::Alphanumeric};
use tokio::{sync::Notify, time::Instant};

pub(crate) const STAMP_BYTES: usize = 32;

pub(crate) struct Tally {
    origin: Instant,
    filler: Vec<u8>,
    /// Of each lane.
    readers: u32,
    counts: Mutex<Counts>,
    /// For each lane: another of its messages has reached all of its readers.
    completed: Vec<Notify>,
}

struct Counts {
    lanes: Vec<Vec<Fate>>,
    /// What is measured, in time since the origin.
    window: Range<Duration>,
    /// Arrivals within the window.
    arrivals: u64,
    /// In microseconds, of the messages that were meant to be sent within the window.
    latencies: Histogram<u64>,
    doubled: u64,
    damaged: u64,
}

#[derive(Clone, Copy, Default)]
struct Fate {
    is_stored: bool,
    arrivals: u32,
}

/// One device's view.
pub(crate) struct Reader {
    tally: Arc<Tally>,
    /// A bit for each message of each lane.
    seen: BTreeMap<usize, Vec<u64>>,
}

pub(crate) struct Totals {
    pub(crate) arrivals: u64,
    pub(crate) latencies: Histogram<u64>,
    /// Each counts once for each reader.
    pub(crate) lost: u64,
    pub(crate) doubled: u64,
    pub(crate) damaged: u64,
}

impl Tally {
    /// `bytes` is at least [`STAMP_BYTES`].
    pub(crate) fn new(lanes: usize, readers: u32, bytes: u32) -> Arc<Self> {
        let filler =
            rand::thread_rng().sample_iter(Alphanumeric).take(bytes as usize - STAMP_BYTES);
        let counts = Counts {
            lanes: vec![Vec::new(); lanes],
            window: Duration::ZERO..Duration::MAX,
            arrivals: 0,
            latencies: histogram(),
            doubled: 0,
            damaged: 0,
        };
        Arc::new(Self {
            origin: Instant::now(),
            filler: filler.collect(),
            readers,
            counts: counts.into(),
            completed: (0..lanes).map(|_| Notify::new()).collect(),
        })
    }

    pub(crate) fn readers(&self) -> u32 {
        self.readers
    }

    pub(crate) fn reader(self: &Arc<Self>) -> Reader {
        Reader { tally: self.clone(), seen: BTreeMap::new() }
    }

    pub(crate) fn measure(&self, window: Range<Instant>) {
        lock(&self.counts).window = window.start - self.origin..window.end - self.origin;
    }

    /// The lane's next message, with its number.
    pub(crate) fn compose(&self, lane: usize, meant_for: Instant) -> (usize, Bytes) {
        let number = {
            let fates = &mut lock(&self.counts).lanes[lane];
            fates.push(Fate::default());
            fates.len() - 1
        };
        let at = (meant_for - self.origin).as_micros();
        let stamp = format!("{lane:06x}{number:012x}{at:014x}");
        (number, [stamp.as_bytes(), &self.filler].concat().into())
    }

    /// From now on the message is owed to its readers.
    pub(crate) fn stored(&self, lane: usize, number: usize) {
        lock(&self.counts).lanes[lane][number].is_stored = true;
    }

    /// Waits until all of its readers have the message.
    pub(crate) async fn arrival(&self, lane: usize, number: usize) {
        loop {
            let mut completed = pin!(self.completed[lane].notified());
            completed.as_mut().enable();
            if lock(&self.counts).lanes[lane][number].arrivals >= self.readers {
                return;
            }
            completed.await;
        }
    }

    /// Waits for all that is owed, for as long as something arrives at least once in `patience`.
    pub(crate) async fn settle(&self, patience: Duration) -> Totals {
        let (mut owed, mut last_arrival) = (self.owed(), Instant::now());
        while owed > 0 && last_arrival.elapsed() < patience {
            tokio::time::sleep(Duration::from_millis(20)).await;
            let before = std::mem::replace(&mut owed, self.owed());
            if owed < before {
                last_arrival = Instant::now();
            }
        }
        let Counts { arrivals, ref latencies, doubled, damaged, .. } = *lock(&self.counts);
        Totals { arrivals, latencies: latencies.clone(), lost: owed, doubled, damaged }
    }

    fn owed(&self) -> u64 {
        let counts = lock(&self.counts);
        let stored = counts.lanes.iter().flatten().filter(|fate| fate.is_stored);
        stored.map(|fate| u64::from(self.readers.saturating_sub(fate.arrivals))).sum()
    }

    /// The lane, the number and the time, if the rest is as it was sent.
    fn parse(&self, message: &[u8]) -> Option<(usize, usize, Duration)> {
        let stamp = str::from_utf8(message.strip_suffix(&self.filler[..])?).ok()?;
        let field = |at: Range<usize>| u64::from_str_radix(stamp.get(at)?, 16).ok();
        let (lane, number) = (field(0..6)?.try_into().ok()?, field(6..18)?.try_into().ok()?);
        let at = Duration::from_micros(field(18..STAMP_BYTES)?);
        (stamp.len() == STAMP_BYTES).then_some((lane, number, at))
    }
}

impl Reader {
    pub(crate) fn take(&mut self, message: &[u8]) {
        let (tally, now) = (&self.tally, self.tally.origin.elapsed());
        let counts = &mut *lock(&tally.counts);
        let was_sent = |&(lane, number, _): &(usize, usize, Duration)| {
            counts.lanes.get(lane).is_some_and(|fates| number < fates.len())
        };
        let Some((lane, number, meant_for)) = tally.parse(message).filter(was_sent) else {
            counts.damaged += 1;
            return;
        };
        let (seen, word, bit) =
            (self.seen.entry(lane).or_default(), number / 64, 1 << (number % 64));
        seen.resize(seen.len().max(word + 1), 0);
        if seen[word] & bit != 0 {
            counts.doubled += 1;
            return;
        }
        seen[word] |= bit;
        counts.arrivals += u64::from(counts.window.contains(&now));
        if counts.window.contains(&meant_for) {
            record(&mut counts.latencies, now.saturating_sub(meant_for));
        }
        let arrivals = &mut counts.lanes[lane][number].arrivals;
        *arrivals += 1;
        if *arrivals == tally.readers {
            tally.completed[lane].notify_waiters();
        }
    }
}

/// For times up to an hour, in microseconds.
pub(crate) fn histogram() -> Histogram<u64> {
    Histogram::new_with_max(3_600_000_000, 3).expect("the bounds are valid")
}

pub(crate) fn record(histogram: &mut Histogram<u64>, time: Duration) {
    histogram.saturating_record(time.as_micros().try_into().unwrap_or(u64::MAX));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_message_that_is_lost_doubled_or_changed_is_counted_and_a_refused_one_is_not_owed() {
        let tally = Tally::new(1, 2, 64);
        let (mut first, mut second) = (tally.reader(), tally.reader());
        let [whole, half, changed, _refused] = [(); 4].map(|()| tally.compose(0, Instant::now()).1);
        (0..3).for_each(|number| tally.stored(0, number));
        for message in [&whole, &half, &half, &changed] {
            first.take(message);
        }
        second.take(&whole);
        second.take(&[&changed[..63], b"!"].concat());
        let totals = tally.settle(Duration::ZERO).await;
        assert_eq!((totals.arrivals, totals.lost, totals.doubled, totals.damaged), (4, 2, 1, 1));
    }
}
