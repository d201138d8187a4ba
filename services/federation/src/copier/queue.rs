//! The channels that one peer's copies may be behind in.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    sync::Mutex,
    time::{Duration, Instant},
};

use qpc_runtime::lock;
use qpc_wire::{ChannelId, limits::PAGES_PER_COPY, pb};
use tokio::sync::Notify;

/// What does not fit is found again by its cursor.
const MAX_CHANNELS: usize = 16_384;

const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(crate) struct Queue {
    channels: Mutex<Channels>,
    pub(super) filled: Notify,
}

#[derive(Default)]
struct Channels {
    /// Each gets a page in turn, so that one long backlog holds up no other.
    due: VecDeque<ChannelId>,
    is_due: HashSet<ChannelId>,
    resting: HashMap<ChannelId, Rest>,
    /// Without its channels.
    backlog: Option<pb::Backlog>,
    trouble: Option<String>,
}

struct Rest {
    until: Instant,
    pause: Duration,
}

impl Queue {
    /// One that rests is left for a later sweep.
    pub(super) fn add(&self, channels: impl IntoIterator<Item = ChannelId>) {
        let (all, now) = (&mut *lock(&self.channels), Instant::now());
        for channel in channels {
            let is_resting = all.resting.get(&channel).is_some_and(|rest| now < rest.until);
            if !is_resting && all.due.len() < MAX_CHANNELS && all.is_due.insert(channel) {
                all.due.push_back(channel);
                self.filled.notify_one();
            }
        }
    }

    pub(super) fn take(&self) -> Vec<ChannelId> {
        let all = &mut *lock(&self.channels);
        let taken: Vec<_> = all.due.drain(..all.due.len().min(PAGES_PER_COPY)).collect();
        for channel in &taken {
            all.is_due.remove(channel);
        }
        taken
    }

    /// They were taken but had no turn, and are next.
    pub(super) fn put_back(&self, channels: &[ChannelId]) {
        let all = &mut *lock(&self.channels);
        for &channel in channels.iter().rev().filter(|&&channel| all.is_due.insert(channel)) {
            all.due.push_front(channel);
        }
    }

    /// Only this channel waits, and longer each time.
    pub(super) fn set_back(&self, channel: ChannelId, trouble: String) {
        let all = &mut *lock(&self.channels);
        let pause =
            all.resting.get(&channel).map_or(FIRST_PAUSE, |rest| LONGEST_PAUSE.min(2 * rest.pause));
        if all.resting.len() < MAX_CHANNELS || all.resting.contains_key(&channel) {
            all.resting.insert(channel, Rest { until: Instant::now() + pause, pause });
        }
        if all.is_due.remove(&channel) {
            all.due.retain(|&other| other != channel);
        }
        all.trouble = Some(trouble);
    }

    /// The peer has all of it. Until then a pause keeps growing, so a peer gains nothing by taking every other page.
    pub(super) fn caught_up(&self, channel: ChannelId) {
        let all = &mut *lock(&self.channels);
        all.resting.remove(&channel);
        all.trouble.take_if(|_| all.resting.is_empty());
    }

    pub(super) fn note_trouble(&self, trouble: String) {
        lock(&self.channels).trouble = Some(trouble);
    }

    /// What a sweep has found.
    pub(super) fn note_backlog(&self, mut backlog: Option<pb::Backlog>) {
        let channels = backlog.as_mut().map(|backlog| std::mem::take(&mut backlog.channels));
        {
            let (all, now) = (&mut *lock(&self.channels), Instant::now());
            all.resting.retain(|_, rest| backlog.is_some() && now < rest.until + 2 * LONGEST_PAUSE);
            all.trouble.take_if(|_| backlog.is_none());
            all.backlog = backlog;
        }
        self.add(channels.iter().flatten().flat_map(|channel| ChannelId::parse(channel)));
    }

    pub(crate) fn backlog(&self) -> Option<pb::Backlog> {
        lock(&self.channels).backlog.clone()
    }

    pub(crate) fn trouble(&self) -> Option<String> {
        lock(&self.channels).trouble.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn channels_take_turns_and_one_that_is_set_back_misses_its_own() {
        let (queue, [a, b, c]) = (Queue::default(), [1, 2, 3].map(|byte| ChannelId([byte; 16])));
        queue.add([a, b, a, c]);
        assert_eq!(queue.take(), [a, b, c]);
        queue.add([a, b]);
        queue.put_back(&[c]);
        queue.set_back(b, "refused".into());
        queue.add([b]);
        assert_eq!((queue.take(), queue.trouble()), (vec![c, a], Some("refused".into())));
        queue.caught_up(b);
        queue.add([b]);
        assert_eq!((queue.take(), queue.trouble()), (vec![b], None));
    }
}
