//! The devices of one run, and the scheduler that takes their tasks a step at a time.

use std::{
    cell::RefCell,
    rc::Rc,
    task::{Context, Poll, Waker},
    time::Duration,
};

use futures::{FutureExt, future::LocalBoxFuture};
use qpc_identity::{AccountKey, Address, DeviceKey, Record};
use qpc_keyring::Key;
use qpc_wire::ChannelId;

use super::{Port, below, percent, port::Shared, server::Server};
use crate::{
    Client, Durability, Home, HomeKey, Result, Timestamp,
    device::{Device, ListKey, Profile},
    mls::{GroupCache, Identity},
    random::choice,
    store::{Cipher, Txn, memory::MemoryStorage},
};

/// No task needs as many steps, unless it goes round in circles.
const MAX_STEPS: usize = 20_000;

pub(super) struct World {
    pub(super) server: Shared<Server>,
    pub(super) accounts: Vec<(Address, AccountKey)>,
    pub(super) phones: Vec<Phone>,
    pub(super) tasks: Vec<(usize, LocalBoxFuture<'static, ()>)>,
    pub(super) sends: Rc<RefCell<Vec<Send>>>,
    /// Each removed device as it was at its removal, with the channel and the position of that.
    pub(super) spies: Vec<(Phone, ChannelId, u64)>,
    /// Whether this run also has expiry, state that is put back, and members who do damage.
    pub(super) is_rough: bool,
}

#[derive(Clone)]
pub(super) struct Phone {
    pub(super) me: Identity,
    pub(super) disk: Shared<MemoryStorage>,
    key: HomeKey,
    /// Its long-lived process, if that is running.
    pub(super) client: Option<Client>,
    pub(super) backup: Option<MemoryStorage>,
    pub(super) was_put_back: bool,
    pub(super) is_away: bool,
}

/// A message whose sender was told that it is stored, or that it is queued.
pub(super) struct Send {
    pub(super) phone: usize,
    pub(super) text: String,
    pub(super) at: Timestamp,
    pub(super) is_acknowledged: bool,
    /// A loss of power may have put it back in the outbox since.
    pub(super) may_be_unsent: bool,
}

impl World {
    pub(super) fn new() -> Self {
        let mut server = Server::default();
        server.now = Timestamp::from_seconds(1_800_000_000);
        let mut world = Self {
            server: Shared::new(server),
            accounts: Vec::new(),
            phones: Vec::new(),
            tasks: Vec::new(),
            sends: Rc::default(),
            spies: Vec::new(),
            is_rough: percent(50),
        };
        for name in ["ann", "ben", "cy", "dee"] {
            world.sign_up(name);
        }
        world.finish_tasks().unwrap();
        world
    }

    pub(super) fn say(&self, line: String) {
        self.server.lock().trace.push(line);
    }

    pub(super) fn trace(&self) -> Vec<String> {
        self.server.lock().trace.clone()
    }

    pub(super) fn wait(&self, duration: Duration) {
        let now = &mut self.server.lock().now;
        *now = now.plus(duration);
    }

    /// The devices that are not revoked.
    pub(super) fn live(&self) -> Vec<usize> {
        let server = self.server.lock();
        (0..self.phones.len())
            .filter(|&index| server.lists(&self.phones[index].me.leaf()))
            .collect()
    }

    pub(super) fn sign_up(&mut self, name: &str) {
        let address = Address::from_canonical(&format!("{name}@a.example")).unwrap();
        self.accounts.push((address, AccountKey::from_bytes(&choice::<[u8; 32]>()).unwrap()));
        self.log_in(self.accounts.len() - 1);
    }

    /// Gives the account one more device.
    pub(super) fn log_in(&mut self, account: usize) {
        let (address, account_key) = self.accounts[account].clone();
        let me = Identity {
            address: address.clone(),
            key: DeviceKey::from_bytes(&choice::<[u8; 32]>()).unwrap(),
        };
        let record = match self.server.lock().records.get(&address) {
            Some(last) => last.next(&account_key, [last.devices(), &[me.key.public()]].concat()),
            None => Record::first(address.clone(), &account_key, me.key.public()),
        };
        self.server.lock().records.insert(address, record.clone());
        let key = HomeKey(Key::from_bytes(&choice::<[u8; 32]>()).unwrap());
        let mut disk = Shared::<MemoryStorage>::default();
        let create = |txn: &Txn<'_>| Profile::create(txn, &me, &record, &ListKey::of(&account_key));
        Txn::run(&mut disk, &Cipher::new(&key.0), Durability::Synced, create).unwrap();
        let phone = Phone {
            me,
            disk,
            key,
            client: None,
            backup: None,
            was_put_back: false,
            is_away: false,
        };
        let opening = phone.open(&self.server, Some(account_key));
        self.phones.push(phone);
        self.spawn(self.phones.len() - 1, "logs in".into(), opening.map(|client| client.map(drop)));
    }

    /// Starts `work` in the device's long-lived process, or in one of its own.
    pub(super) fn act<F: Future<Output = Result<()>> + 'static>(
        &mut self,
        index: usize,
        what: String,
        work: impl FnOnce(Client) -> F,
    ) {
        let phone = &self.phones[index];
        let running = phone.client.clone().filter(|_| percent(70));
        let client = running
            .unwrap_or_else(|| phone.open(&self.server, None).now_or_never().unwrap().unwrap());
        self.phones[index].client.get_or_insert(client.clone());
        self.spawn(index, what, work(client));
    }

    pub(super) fn crash(&mut self, index: usize) {
        self.tasks.retain(|(owner, _)| *owner != index);
        self.phones[index].client = None;
    }

    /// Takes one task to its next pause.
    pub(super) fn step(&mut self) {
        if self.tasks.is_empty() {
            return;
        }
        self.wait(Duration::from_millis(1));
        let index = below(self.tasks.len());
        if self.tasks[index].1.poll_unpin(&mut Context::from_waker(Waker::noop()))
            == Poll::Ready(())
        {
            drop(self.tasks.remove(index));
        }
        for (device, channel, position) in std::mem::take(&mut self.server.lock().removals) {
            let phone = self.phones.iter().find(|phone| phone.me.leaf().id() == device).unwrap();
            self.spies.push((phone.copy(), channel, position));
        }
    }

    pub(super) fn finish_tasks(&mut self) -> Result<(), String> {
        for _ in 0..MAX_STEPS {
            if self.tasks.is_empty() {
                return Ok(());
            }
            self.step();
        }
        Err("bounded: a task never ends".into())
    }

    fn spawn(
        &mut self,
        index: usize,
        what: String,
        work: impl Future<Output = Result<()>> + 'static,
    ) {
        let (server, name) = (self.server.clone(), self.phones[index].name());
        self.say(format!("{name} {what}"));
        let task = work.map(move |outcome| {
            server
                .lock()
                .trace
                .extend(outcome.err().map(|error| format!("  {name} {what}: {error}")));
        });
        self.tasks.push((index, task.boxed_local()));
    }
}

impl Phone {
    pub(super) fn name(&self) -> String {
        format!(
            "{}/{:.4}",
            self.me.address.as_str().trim_end_matches("@a.example"),
            self.me.leaf().id().to_string()
        )
    }

    /// With a disk of its own.
    pub(super) fn copy(&self) -> Self {
        Self { disk: Shared::new(self.disk.lock().clone()), client: None, ..self.clone() }
    }

    pub(super) fn inspect<T>(&self, look: impl FnOnce(&Device<'_>) -> Result<T>) -> T {
        let (me, groups, now) = (&self.me, &GroupCache::default(), Timestamp::default());
        let look = |txn: &Txn<'_>| look(&Device { txn, me, groups, now });
        Txn::run(&mut self.disk.clone(), &Cipher::new(&self.key.0), Durability::Ordered, look)
            .unwrap()
    }

    fn open(
        &self,
        server: &Shared<Server>,
        account_key: Option<AccountKey>,
    ) -> LocalBoxFuture<'static, Result<Client>> {
        let port =
            Port { server: server.clone(), caller: self.me.leaf(), connection: Default::default() };
        let (home, key) = (Home::on(self.disk.clone()), self.key.clone());
        async move { Client::simulated(home, &key, port, account_key).await }.boxed_local()
    }
}
