//! The bytes that a peer may keep in a replica's memory.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Names cost nothing, so all discovered peers together get this many times what one does.
const SHARED: usize = 8;

#[derive(Clone)]
pub(crate) struct Memory {
    /// The peer's requests, and the answers that it has yet to read.
    pub(crate) requests: Room,
    pub(crate) answers: Room,
    /// The longest answers that the calls to it could get.
    pub(crate) awaited: Room,
}

/// Bytes are taken from each of its budgets.
#[derive(Clone)]
pub(crate) struct Room(Vec<Arc<Semaphore>>);

/// They are given back when it is dropped.
pub(crate) struct Taken {
    _permits: Vec<OwnedSemaphorePermit>,
}

impl Memory {
    pub(crate) fn of_one(message_limit: usize, within: Option<&Self>) -> Self {
        let room = |messages: usize, shared: Option<&Room>| {
            let own = Arc::new(Semaphore::new(messages * message_limit));
            Room([own].into_iter().chain(shared.into_iter().flat_map(|it| it.0.clone())).collect())
        };
        Self {
            requests: room(2, within.map(|it| &it.requests)),
            answers: room(2, within.map(|it| &it.answers)),
            awaited: room(4, within.map(|it| &it.awaited)),
        }
    }

    pub(crate) fn of_all_discovered(message_limit: usize) -> Self {
        Self::of_one(SHARED * message_limit, None)
    }
}

impl Room {
    /// Waits for as long as it takes.
    pub(crate) async fn take(&self, bytes: usize) -> Taken {
        let mut permits = Vec::new();
        for budget in &self.0 {
            // No budget is ever closed.
            permits.extend(budget.clone().acquire_many_owned(count(bytes)).await);
        }
        Taken { _permits: permits }
    }

    pub(crate) fn take_now(&self, bytes: usize) -> Option<Taken> {
        let take =
            |budget: &Arc<Semaphore>| budget.clone().try_acquire_many_owned(count(bytes)).ok();
        Some(Taken { _permits: self.0.iter().map(take).collect::<Option<_>>()? })
    }
}

fn count(bytes: usize) -> u32 {
    bytes.try_into().unwrap_or(u32::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bounded_more_names_bring_no_more_memory_and_take_none_from_a_listed_peer() {
        let all = Memory::of_all_discovered(100);
        let mut taken: Vec<_> = (0..1000)
            .filter_map(|_| Memory::of_one(100, Some(&all)).requests.take_now(200))
            .collect();
        assert_eq!(taken.len(), SHARED);
        assert!(Memory::of_one(100, None).requests.take_now(200).is_some());

        taken.truncate(1);
        let one = Memory::of_one(100, Some(&all)).requests;
        let held = one.take_now(200);
        assert!(held.is_some() && one.take_now(1).is_none());
    }
}
