//! What happens in a run, and the calm after it.

use std::{ops::Range, time::Duration};

use qpc_identity::{AccountKey, Address};
use qpc_wire::{Log as LogId, pb};

use super::{
    below, percent,
    world::{Send, World},
};
use crate::{Conversation, Error, Event, GroupId, device::ListKey, random::choice};

const ACTIONS: usize = 30;
const MAX_PHONES: usize = 7;
const DAY: Duration = Duration::from_secs(86_400);

fn any<T: Clone>(items: &[T]) -> Option<T> {
    (!items.is_empty()).then(|| items[below(items.len())].clone())
}

impl World {
    pub(super) fn play(&mut self) {
        self.start();
        self.take_turns(0..ACTIONS, 100);
    }

    pub(super) fn start(&mut self) {
        self.create_group(0);
        self.finish_tasks().unwrap();
        self.server.lock().fault_rate = [0, 3, 9][below(3)];
    }

    /// Each turn is one of the first `kinds` of the hundred below.
    pub(super) fn take_turns(&mut self, numbers: Range<usize>, kinds: usize) {
        for number in numbers {
            let present: Vec<_> =
                self.live().into_iter().filter(|&index| !self.phones[index].is_away).collect();
            match (any(&present), below(kinds)) {
                (Some(phone), 0..36) => self.chat(phone, number),
                (Some(phone), 36..46) => self.sync(phone),
                (Some(phone), 46..68) => self.change_group(phone, number),
                (Some(phone), 68..70) => self.create_group(phone),
                (Some(phone), 70..76) => self.change_devices(phone),
                (Some(phone), 76..79) => self.rotate(phone),
                (Some(phone), 90..) if self.is_rough => self.do_damage(phone),
                _ => self.have_bad_luck(),
            }
            // Few steps leave tasks to race with the next ones.
            for _ in 0..[2, 15, 40, 120][below(4)] {
                self.step();
            }
        }
    }

    /// The faults end, everyone comes back, and one member writes in each channel.
    pub(super) fn settle(&mut self) -> Result<(), String> {
        self.say("-- the faults end".into());
        {
            let mut server = self.server.lock();
            (server.fault_rate, server.damages_next_commit) = (0, false);
        }
        self.finish_tasks()?;
        self.sync_until_quiet()?;
        let channels: Vec<_> = self
            .server
            .lock()
            .channels()
            .map(|(id, log)| (id, log.is_direct, log.members.clone()))
            .collect();
        for (id, is_direct, members) in channels {
            let is_member =
                |&index: &usize| members.contains_key(self.phones[index].me.address.as_str());
            let Some(writer) = any(&self.live().into_iter().filter(is_member).collect::<Vec<_>>())
            else {
                continue;
            };
            let peer =
                members.keys().find(|address| *address != self.phones[writer].me.address.as_str());
            let conversation = match peer.filter(|_| is_direct) {
                Some(peer) => Conversation::Direct(Address::from_canonical(peer).unwrap()),
                None => Conversation::Group(id),
            };
            self.send(writer, conversation, vec![format!("last in {id}")]);
            self.finish_tasks()?;
        }
        self.sync_until_quiet()
    }

    pub(super) fn sync_until_quiet(&mut self) -> Result<(), String> {
        let heads =
            |world: &Self| world.server.lock().logs.values().map(|log| log.head()).sum::<u64>();
        for _ in 0..10 {
            let before = heads(self);
            self.wait(Duration::from_secs(3600));
            for phone in self.live() {
                self.sync(phone);
            }
            self.finish_tasks()?;
            let is_busy = |&index: &usize| {
                let phone = &self.phones[index];
                let due = phone.inspect(|device| device.due(false));
                due.iter().any(|it| !self.server.lock().keeps_waiting(&phone.me.address, it))
            };
            if heads(self) == before && !self.live().iter().any(is_busy) {
                return Ok(());
            }
        }
        for phone in self.live().into_iter().map(|index| &self.phones[index]) {
            let due = phone.inspect(|device| device.due(false));
            let events = std::iter::from_fn(|| phone.inspect(|device| device.take_unread()));
            let warnings: Vec<_> =
                events.filter(|event| matches!(event, Event::Warning { .. })).collect();
            self.say(format!("{} has work in {due:?}, and {warnings:?}", phone.name()));
        }
        Err("converged: the devices never come to rest".into())
    }

    fn sync(&mut self, phone: usize) {
        self.act(phone, "syncs".into(), async |client| client.sync().await);
    }

    fn send(&mut self, phone: usize, conversation: Conversation, texts: Vec<String>) {
        let (sends, at) = (self.sends.clone(), self.server.lock().now);
        self.act(phone, format!("sends {texts:?}"), async move |client| {
            let outcome = client.send_in(&conversation, texts.clone()).await;
            if matches!(outcome, Ok(_) | Err(Error::Queued { .. })) {
                let send = |text| Send {
                    phone,
                    text,
                    at,
                    is_acknowledged: outcome.is_ok(),
                    may_be_unsent: false,
                };
                sends.borrow_mut().extend(texts.into_iter().map(send));
            }
            outcome.map(drop)
        });
    }

    fn chat(&mut self, phone: usize, number: usize) {
        let conversation = match self.a_group_of(phone).filter(|_| percent(75)) {
            Some(group) => Conversation::Group(group),
            None => Conversation::Direct(self.someone_else(phone)),
        };
        self.send(
            phone,
            conversation,
            (0..=below(3)).map(|part| format!("{number}.{part}")).collect(),
        );
    }

    fn create_group(&mut self, phone: usize) {
        let names = [(); 3].map(|()| self.someone_else(phone).to_string());
        self.act(phone, format!("creates a group with {names:?}"), async move |client| {
            client.create_group("first name", &names).await.map(drop)
        });
    }

    fn change_group(&mut self, phone: usize, number: usize) {
        let Some(group) = self.a_group_of(phone) else { return self.sync(phone) };
        // Mostly an admin acts, since the others are only refused.
        let admins = self
            .server
            .lock()
            .logs
            .get(&LogId::Channel(group))
            .map(|log| log.members.clone())
            .unwrap_or_default();
        let is_admin = |&index: &usize| {
            admins.get(self.phones[index].me.address.as_str()) == Some(&true)
                && !self.phones[index].is_away
        };
        let kind = any(&[
            "adds", "adds", "adds", "removes", "removes", "promotes", "promotes", "demotes",
            "renames", "leaves",
        ])
        .unwrap();
        let admin = any(&self.live().into_iter().filter(is_admin).collect::<Vec<_>>());
        let phone = admin.filter(|_| kind != "leaves" && percent(85)).unwrap_or(phone);
        let who = [self.someone_else(phone).to_string()];
        self.act(
            phone,
            format!("{kind} {who:?} in {:.4}", group.to_string()),
            async move |client| match kind {
                "adds" => client.add_members(group, &who).await,
                "removes" => client.remove_members(group, &who).await,
                "promotes" => client.promote(group, &who).await,
                "demotes" => client.demote(group, &who).await,
                "renames" => client.rename_group(group, &format!("name {number}")).await,
                _ => client.leave_group(group).await,
            },
        );
    }

    fn change_devices(&mut self, phone: usize) {
        let address = &self.phones[phone].me.address;
        if self.server.lock().records[address].devices().len() > 1 && percent(60) {
            self.revoke_others(phone);
        } else if self.phones.len() < MAX_PHONES {
            self.log_in(self.account_of(phone));
        }
    }

    pub(super) fn revoke_others(&mut self, phone: usize) {
        let (me, account_key) =
            (self.phones[phone].me.leaf(), &self.accounts[self.account_of(phone)].1);
        let next = self.server.lock().records[&me.address].next(account_key, vec![me.key]);
        self.server.lock().records.insert(me.address.clone(), next);
        self.act(phone, "revokes the account's other devices".into(), async move |client| {
            client.check_key(me.address.as_str()).await?;
            client.sync().await
        });
    }

    pub(super) fn rotate(&mut self, phone: usize) {
        let (account, new) =
            (self.account_of(phone), AccountKey::from_bytes(&choice::<[u8; 32]>()).unwrap());
        let (address, old) = self.accounts[account].clone();
        let next = self.server.lock().records[&address].rotated(&old, &new);
        self.server.lock().rotate(next.clone(), ListKey::handovers(&new, &next));
        self.accounts[account].1 = new;
        self.act(phone, "rotates the account key".into(), async move |client| client.sync().await);
    }

    fn account_of(&self, phone: usize) -> usize {
        self.accounts
            .iter()
            .position(|(address, _)| *address == self.phones[phone].me.address)
            .unwrap()
    }

    /// What must cost nobody a message.
    fn have_bad_luck(&mut self) {
        let busy: Vec<_> = self.tasks.iter().map(|(owner, _)| *owner).collect();
        let index = any(&busy).unwrap_or_else(|| below(self.phones.len()));
        let name = self.phones[index].name();
        match below(6) {
            0 | 1 => {
                let undone = below(2) * below(6);
                self.say(format!("{name} crashes, and loses up to {undone} transactions"));
                self.crash(index);
                self.lose_power(index, undone);
            }
            2 => {
                self.phones[index].is_away ^= true;
                self.say(format!("{name} goes away or comes back"));
                self.crash(index);
            }
            3 => {
                self.say("nine days pass".into());
                self.wait(9 * DAY);
            }
            _ => {
                self.say("the network delivers its copies".into());
                let mut server = self.server.lock();
                for (caller, method, body) in std::mem::take(&mut server.copies) {
                    drop(server.answer(&caller, method, &body));
                }
            }
        }
    }

    fn lose_power(&mut self, index: usize, undone: usize) {
        let phone = &self.phones[index];
        // On a copy, since looking is a transaction too.
        let unsent = || {
            phone
                .copy()
                .inspect(|device| device.waiting())
                .iter()
                .map(|(_, count)| count)
                .sum::<u64>()
        };
        let before = unsent();
        phone.disk.lock().lose_power(undone);
        if unsent() > before {
            let mut sends = self.sends.borrow_mut();
            sends.iter_mut().filter(|it| it.phone == index).for_each(|it| it.may_be_unsent = true);
        }
    }

    /// What may cost messages, which must then show as a gap.
    fn do_damage(&mut self, index: usize) {
        let name = self.phones[index].name();
        let channels: Vec<_> = self.server.lock().channels().map(|(id, _)| id).collect();
        match (below(7), any(&channels)) {
            (0, _) => {
                self.say("all entries expire".into());
                self.wait(31 * DAY);
                self.server.lock().logs.values_mut().for_each(|log| log.expire());
            }
            (1, _) => {
                self.say("the next commit will be damaged".into());
                self.server.lock().damages_next_commit = true;
            }
            (kind @ (2 | 3), Some(id)) => {
                self.say(format!(
                    "a member writes garbage of kind {kind} in {:.4}",
                    id.to_string()
                ));
                let mut server = self.server.lock();
                let log = server.channel(id.as_slice()).unwrap();
                log.is_damaged = true;
                log.push(
                    if kind == 2 { pb::EntryKind::Message } else { pb::EntryKind::Commit },
                    "garbage".into(),
                );
                if kind == 3 {
                    (log.capability_hash, log.group_info) = ("garbage".into(), "garbage".into());
                }
            }
            _ => match self.phones.iter().position(|phone| phone.backup.is_some()) {
                Some(index) => {
                    self.say(format!("{} is put back from its copy", self.phones[index].name()));
                    self.crash(index);
                    let phone = &mut self.phones[index];
                    *phone.disk.lock() = phone.backup.take().unwrap();
                    phone.was_put_back = true;
                }
                None => {
                    self.say(format!("{name} is copied"));
                    let copy = self.phones[index].disk.lock().clone();
                    self.phones[index].backup = Some(copy);
                }
            },
        }
    }

    fn a_group_of(&self, phone: usize) -> Option<GroupId> {
        let groups = self.phones[phone].inspect(|device| device.groups());
        any(&groups
            .into_iter()
            .filter(|group| group.is_member)
            .map(|group| group.id)
            .collect::<Vec<_>>())
    }

    fn someone_else(&self, phone: usize) -> Address {
        let others = self.accounts.iter().map(|(address, _)| address.clone());
        any(&others.filter(|address| *address != self.phones[phone].me.address).collect::<Vec<_>>())
            .unwrap()
    }
}
