//! A run in which the server is put back to a backup. Its directory is left as it is, since the
//! model has no proofs.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use qpc_identity::Address;
use qpc_wire::{ChannelId, DeviceId, Log as LogId, limits::GENERATION_SPAN, pb};

use super::{
    below,
    channel::Log,
    promises::{Outcome, converged, require},
    server::Server,
    world::{Phone, World},
};
use crate::{Conversation, Event, mls::GroupState};

/// Sends and syncs.
const CHAT: usize = 46;

const RESENT_FOR: Duration = Duration::from_secs(30 * 86_400);

type Logs = BTreeMap<LogId, Log>;

impl Server {
    /// This generation's positions come after it.
    pub(super) fn floor(&self) -> u64 {
        self.generation * GENERATION_SPAN
    }

    /// Whoever was removed from a group, and has not heard, waits to be put back until the recovery ends.
    pub(super) fn keeps_waiting(&self, address: &Address, conversation: &Conversation) -> bool {
        let log = conversation.group().and_then(|id| self.logs.get(&LogId::Channel(id)));
        self.is_recovering && log.is_some_and(|log| !log.members.contains_key(address.as_str()))
    }

    /// Whether a group lost a change of its people that no member can bring back: another was made
    /// in ignorance of it, or the device that signed it is revoked. Such a group may need a new one.
    fn has_conflict(&self, id: &LogId, backup: Option<&Log>, lost: &Log) -> bool {
        let people = |log: &Log| (log.deposited_state.clone(), log.farewells.clone());
        let is_asked = |commit: &pb::CommitRequest| {
            !commit.deposit.is_empty() && commit.account_change() == pb::AccountChange::Unspecified
        };
        let has_rival = self
            .logs
            .get(id)
            .is_some_and(|now| now.commits.range(self.floor()..).any(|(_, it)| is_asked(it)));
        let state = GroupState::decode(&lost.deposited_state).unwrap_or_default();
        let is_orphaned = state.charter().is_some_and(|charter| !self.lists(&charter.signer));
        backup.map(people) != Some(people(lost)) && (has_rival || is_orphaned)
    }

    /// Gives the logs that are lost.
    pub(super) fn restore(&mut self, mut backup: Logs) -> Logs {
        (self.generation, self.is_recovering) = (self.generation + 1, true);
        let floor = self.floor();
        for (id, log) in &mut backup {
            if let LogId::Channel(_) = id {
                log.leaps.push(pb::Leap { kept: log.head(), start: log.head(), end: floor });
            } else {
                (floor + 1..)
                    .zip(&mut log.entries)
                    .for_each(|(position, entry)| entry.position = position);
                log.expired = floor;
                log.readers.values_mut().for_each(|reader| reader.cursor = floor);
            }
        }
        self.packages.values_mut().for_each(|held| held.single_use.clear());
        self.copies.clear();
        std::mem::replace(&mut self.logs, backup)
    }
}

impl World {
    pub(super) fn play_restore(&mut self) -> Outcome {
        self.is_rough = false;
        self.start();
        self.take_turns(0..below(10), 100);
        self.say("-- a backup".into());
        let backup = self.server.lock().logs.clone();
        self.take_turns(10..10 + below(20), 100);
        self.say("-- the restore".into());
        let lost = self.server.lock().restore(backup.clone());
        self.take_turns(30..30 + below(12), CHAT);
        let outcome = self.recover(&lost);
        for (id, log) in &lost {
            self.none_strayed(*id, log)?;
        }
        let server = self.server.lock();
        let is_excused = |broken: &String| {
            broken.starts_with("converged")
                && lost.iter().any(|(id, log)| server.has_conflict(id, backup.get(id), log))
        };
        outcome.or_else(|broken| require(is_excused(&broken), || broken))
    }

    fn recover(&mut self, lost: &Logs) -> Outcome {
        self.settle()?;
        self.say("-- the recovery ends".into());
        self.server.lock().is_recovering = false;
        self.sync_until_quiet()?;

        let server = self.server.lock();
        let phones: Vec<_> =
            self.phones.iter().filter(|phone| server.lists(&phone.me.leaf())).collect();
        for (id, log) in server.channels() {
            if log.is_direct || self.can_converge(id, log, &phones) {
                converged(id, log, &phones)?;
            }
        }
        // A message that is sent again is owed to those who were its readers at first.
        let mut logs = server.logs.clone();
        let first_copies = lost.values().flat_map(|log| &log.messages);
        let texts = BTreeSet::from_iter(first_copies.map(|(text, _)| text));
        logs.values_mut().for_each(|log| log.messages.retain(|(text, _)| !texts.contains(text)));
        for (id, log) in lost.iter().chain(&logs) {
            self.all_arrived(&server, *id, log)?;
        }
        Ok(())
    }

    /// Only an admin of the backup can tell the server who has left since, and only if a member saw that.
    fn can_converge(&self, id: ChannelId, log: &Log, phones: &[&Phone]) -> bool {
        let (inside, outside): (Vec<&Phone>, Vec<_>) = phones.iter().partition(|phone| {
            phone.inspect(|device| device.groups()).iter().any(|it| it.id == id && it.is_member)
        });
        let is_admin = |phone: &&&Phone| log.members.get(phone.me.address.as_str()) == Some(&true);
        let Some(admin) = inside.iter().find(is_admin) else { return false };
        let listed = admin.inspect(|device| device.members(id));
        let has_left_unseen = |phone: &&Phone| {
            let is_lost_exit = |(spy, channel, at): &(Phone, ChannelId, u64)| {
                spy.me.leaf() == phone.me.leaf() && *channel == id && *at < GENERATION_SPAN
            };
            listed.iter().any(|it| it.address == phone.me.address)
                && self.spies.iter().any(is_lost_exit)
        };
        !outside.iter().any(has_left_unseen)
    }

    /// No acknowledged message of `log` is shown by a device that no member had when it was stored.
    fn none_strayed(&self, id: LogId, log: &Log) -> Outcome {
        let LogId::Channel(id) = id else { return Ok(()) };
        let sends = self.sends.borrow();
        for phone in &self.phones {
            let (me, shown) = (phone.me.leaf().id(), phone.shown(id, log));
            let texts = log.messages.iter().zip(&log.entitled).filter(|(_, it)| !it.contains(&me));
            let is_stray = |text: &&String| {
                shown.contains(text)
                    && sends
                        .iter()
                        .any(|it| it.text == **text && it.is_acknowledged && !it.may_be_unsent)
            };
            let strays = Vec::from_iter(texts.map(|((text, _), _)| text).filter(is_stray));
            require(strays.is_empty(), || format!("closed: {} shows {strays:?}", phone.name()))?;
        }
        Ok(())
    }

    /// Every message of `log` is shown once, if its sender and its reader have stayed in the channel.
    fn all_arrived(&self, server: &Server, id: LogId, log: &Log) -> Outcome {
        let LogId::Channel(id) = id else { return Ok(()) };
        let stayed = |index: usize| {
            let me = self.phones[index].me.leaf();
            let has_left =
                |&(_, channel, position): &(_, _, u64)| channel == id && position < server.floor();
            // A removal may have been on its way at the restore, or have found no leaf to take.
            let now = server.logs.get(&LogId::Channel(id));
            server.lists(&me)
                && now.is_none_or(|now| now.members.contains_key(me.address.as_str()))
                && !self.spies.iter().filter(|(spy, ..)| spy.me.leaf() == me).any(has_left)
        };
        let sends = self.sends.borrow();
        let is_owed = |(text, readers): &(String, BTreeSet<DeviceId>), reader: DeviceId| {
            readers.contains(&reader)
                && sends.iter().any(|send| {
                    send.text == *text
                        && stayed(send.phone)
                        && server.now < send.at.plus(RESENT_FOR)
                })
        };
        for phone in
            (0..self.phones.len()).filter(|&index| stayed(index)).map(|index| &self.phones[index])
        {
            let shown = phone.shown(id, log);
            for (text, _) in
                log.messages.iter().filter(|message| is_owed(message, phone.me.leaf().id()))
            {
                let count = shown.iter().filter(|shown| *shown == text).count();
                require(count == 1, || {
                    format!("durable, once: {} shows {text} {count} times, in {id}", phone.name())
                })?;
            }
        }
        Ok(())
    }
}

impl Phone {
    /// The texts in its history of the conversation that `log` carries.
    fn shown(&self, id: ChannelId, log: &Log) -> Vec<String> {
        let peer = log.members.keys().find(|peer| *peer != self.me.address.as_str());
        let conversation = match peer.filter(|_| log.is_direct) {
            Some(peer) => Conversation::Direct(Address::from_canonical(peer).unwrap()),
            None => Conversation::Group(id),
        };
        let text =
            |event| if let Event::Message(message) = event { Some(message.text) } else { None };
        let events = self.inspect(|device| device.history(&conversation, 0)).events;
        events.into_iter().filter_map(text).collect()
    }
}
