//! Which connections follow which logs, and what each delivery replica has yet to hear of it.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    sync::{Arc, Mutex},
};

use qpc_wire::{DeviceId, Log, PushEvent, frame, pb};
use tokio::sync::Notify;

use super::{Doubt, PushQueue};
use crate::lock;

/// The most logs in one `FollowRequest`.
pub(super) const LOGS_PER_REQUEST: usize = 1024;

#[derive(Clone, Default)]
pub(crate) struct Subscriptions(Arc<Mutex<Table>>);

/// One connection's place in the table, until it is dropped.
pub(crate) struct Subscriber {
    table: Arc<Mutex<Table>>,
    id: u64,
    doubt: Arc<Doubt>,
}

/// One `Follow` stream's place in the table, until it is dropped.
pub(super) struct Link {
    table: Arc<Mutex<Table>>,
    id: u64,
    wake: Arc<Notify>,
}

#[derive(Default)]
struct Table {
    last_id: u64,
    connections: HashMap<u64, Connection>,
    /// A log is here, and followed at every replica, for as long as it has a reader.
    readers: HashMap<Log, HashMap<u64, Arc<PushQueue>>>,
    links: HashMap<u64, Unsent>,
}

struct Connection {
    device: DeviceId,
    queue: Arc<PushQueue>,
    logs: HashSet<Log>,
    doubt: Arc<Doubt>,
}

struct Unsent {
    /// Logs that gained their first reader or lost their last.
    logs: BTreeSet<Log>,
    wake: Arc<Notify>,
}

impl Subscriptions {
    pub(crate) fn subscriber(&self, device: DeviceId, queue: Arc<PushQueue>) -> Subscriber {
        let mut table = lock(&self.0);
        let (id, doubt) = (table.new_id(), Arc::<Doubt>::default());
        let connection = Connection { device, queue, logs: HashSet::new(), doubt: doubt.clone() };
        table.connections.insert(id, connection);
        Subscriber { table: self.0.clone(), id, doubt }
    }

    /// A new stream starts by following every log that has a reader.
    pub(super) fn link(&self) -> Link {
        let (mut table, wake) = (lock(&self.0), Arc::new(Notify::new()));
        let (id, logs) = (table.new_id(), table.readers.keys().copied().collect());
        table.links.insert(id, Unsent { logs, wake: wake.clone() });
        Link { table: self.0.clone(), id, wake }
    }

    pub(super) fn stored(&self, pb::Stored { log: id, entries, removed_devices }: pb::Stored) {
        let Ok(log) = Log::parse(id.as_ref()) else { return };
        let frame = (!entries.is_empty())
            .then(|| frame::push(PushEvent::Entries, &pb::EntriesPush { log: id, entries }));
        let removed: HashSet<_> =
            removed_devices.iter().flat_map(|id| DeviceId::parse(id)).collect();
        let table = &mut *lock(&self.0);
        let mut leaving = Vec::new();
        for (&id, queue) in table.readers.get(&log).into_iter().flatten() {
            match &frame {
                Some(frame) => queue.entries(frame),
                None => queue.catch_up(Some(log)),
            }
            if !removed.is_empty()
                && let Some(connection) = table.connections.get_mut(&id)
                && removed.contains(&connection.device)
            {
                connection.logs.remove(&log);
                // The device may have been added again since, through another replica.
                connection.doubt.raise();
                leaving.push(id);
            }
        }
        leaving.into_iter().for_each(|id| table.remove_reader(log, id));
    }

    /// A replica pushes these logs from now on. Each reader gets one catch-up for all of them.
    pub(super) fn following(&self, logs: &[pb::LogId]) {
        let table = &mut *lock(&self.0);
        let mut behind = HashMap::new();
        for log in logs.iter().flat_map(|log| Log::parse(Some(log))) {
            for &id in table.readers.get(&log).into_iter().flat_map(HashMap::keys) {
                behind.entry(id).and_modify(|only| *only = None).or_insert(Some(log));
            }
        }
        for (id, log) in behind {
            if let Some(connection) = table.connections.get_mut(&id) {
                connection.missed(log);
            }
        }
    }

    /// A replica may have stored entries in any log without a push.
    pub(super) fn missed_pushes(&self) {
        lock(&self.0).connections.values_mut().for_each(|connection| connection.missed(None));
    }
}

impl Subscriber {
    /// Follows exactly the device's inbox and `logs`. Says whether any of them is new.
    pub(crate) fn follow(&self, mut logs: HashSet<Log>) -> bool {
        let table = &mut *lock(&self.table);
        let Some(connection) = table.connections.get_mut(&self.id) else { return false };
        logs.insert(Log::Inbox(connection.device));
        let added: Vec<_> = logs.difference(&connection.logs).copied().collect();
        let dropped: Vec<_> = connection.logs.difference(&logs).copied().collect();
        connection.logs = logs;
        // A removal may have been pushed between the listing of these logs and now.
        if added.iter().any(|log| matches!(log, Log::Channel(_))) {
            connection.doubt.raise();
        }
        let queue = connection.queue.clone();
        dropped.into_iter().for_each(|log| table.remove_reader(log, self.id));
        added.iter().for_each(|&log| table.add_reader(log, self.id, &queue));
        !added.is_empty()
    }

    pub(crate) fn doubt(&self) -> Arc<Doubt> {
        self.doubt.clone()
    }
}

impl Drop for Subscriber {
    fn drop(&mut self) {
        let mut table = lock(&self.table);
        if let Some(connection) = table.connections.remove(&self.id) {
            connection.logs.into_iter().for_each(|log| table.remove_reader(log, self.id));
        }
    }
}

impl Link {
    /// Waits until the replica has something to hear.
    pub(super) async fn next_request(&self) -> pb::FollowRequest {
        loop {
            match self.take_request() {
                Some(request) => return request,
                None => self.wake.notified().await,
            }
        }
    }

    fn take_request(&self) -> Option<pb::FollowRequest> {
        let table = &mut *lock(&self.table);
        let unsent = &mut table.links.get_mut(&self.id).filter(|link| !link.logs.is_empty())?.logs;
        let mut request = pb::FollowRequest::default();
        for log in std::iter::from_fn(|| unsent.pop_first()).take(LOGS_PER_REQUEST) {
            if table.readers.contains_key(&log) {
                request.follow.push(log.into());
            } else {
                request.unfollow.push(log.into());
            }
        }
        Some(request)
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        lock(&self.table).links.remove(&self.id);
    }
}

impl Connection {
    fn missed(&mut self, log: Option<Log>) {
        if !matches!(log, Some(Log::Inbox(_))) {
            self.doubt.raise();
        }
        self.queue.catch_up(log);
    }
}

impl Table {
    fn new_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    fn add_reader(&mut self, log: Log, id: u64, queue: &Arc<PushQueue>) {
        let readers = self.readers.entry(log).or_default();
        readers.insert(id, queue.clone());
        if readers.len() == 1 {
            self.tell_replicas(log);
        }
    }

    fn remove_reader(&mut self, log: Log, id: u64) {
        let Some(readers) = self.readers.get_mut(&log) else { return };
        readers.remove(&id);
        if readers.is_empty() {
            self.readers.remove(&log);
            self.tell_replicas(log);
        }
    }

    fn tell_replicas(&mut self, log: Log) {
        for link in self.links.values_mut() {
            link.logs.insert(log);
            link.wake.notify_one();
        }
    }
}
