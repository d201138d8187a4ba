//! The promises, checked against what the server stored and what each device holds.

use std::collections::{BTreeMap, BTreeSet};

use qpc_identity::Address;
use qpc_wire::ChannelId;

use super::{
    channel::Log,
    server::Server,
    text_of,
    world::{Phone, World},
};
use crate::{Conversation, Event};

pub(super) type Outcome = Result<(), String>;

pub(super) fn require(holds: bool, broken: impl FnOnce() -> String) -> Outcome {
    holds.then_some(()).ok_or_else(broken)
}

impl World {
    pub(super) fn check(&self) -> Outcome {
        let phones: Vec<_> =
            self.live().into_iter().map(|index| (index, &self.phones[index])).collect();
        let server = self.server.lock();
        self.closed(&server)?;
        for &(index, phone) in &phones {
            self.sends_were_kept(&server, index, phone)?;
        }
        let phones: Vec<_> = phones.into_iter().map(|(_, phone)| phone).collect();
        for (id, log) in server.channels() {
            phones.iter().try_for_each(|phone| durable_and_once(id, log, phone))?;
            converged(id, log, &phones)?;
        }
        Ok(())
    }

    fn closed(&self, server: &Server) -> Outcome {
        for (spy, channel, removed_at) in &self.spies {
            let (_, log) = server.channels().find(|(id, _)| id == channel).unwrap();
            let opened = spy.inspect(|device| device.eavesdrop(*channel, &log.entries));
            require(opened.iter().all(|position| position < removed_at), || {
                format!("closed: {}, removed at {removed_at}, opens {opened:?}", spy.name())
            })?;
        }
        Ok(())
    }

    /// An acknowledged message is in a log. A queued one is too, unless its sender is told.
    fn sends_were_kept(&self, server: &Server, index: usize, phone: &Phone) -> Outcome {
        let stored: BTreeSet<_> =
            server.channels().flat_map(|(_, log)| &log.messages).map(|(text, _)| text).collect();
        let unread: Vec<_> =
            std::iter::from_fn(|| phone.inspect(|device| device.take_unread())).collect();
        let is_reported = |text: &String| {
            unread.iter().any(|event| matches!(event, Event::Undelivered { message, .. } if message.text == *text))
        };
        for send in self.sends.borrow().iter().filter(|send| send.phone == index) {
            let is_excused =
                !send.is_acknowledged && (phone.was_put_back || is_reported(&send.text));
            require(stored.contains(&send.text) || is_excused, || {
                format!("durable: {} is in no log", send.text)
            })?;
        }
        Ok(())
    }
}

fn durable_and_once(id: ChannelId, log: &Log, phone: &Phone) -> Outcome {
    let (name, address) = (phone.name(), phone.me.address.as_str());
    let is_member = log.members.contains_key(address);
    let conversation =
        match log.members.keys().find(|peer| *peer != address).filter(|_| log.is_direct) {
            Some(_) if !is_member => return Ok(()),
            Some(peer) => Conversation::Direct(Address::from_canonical(peer).unwrap()),
            None => Conversation::Group(id),
        };
    let (mut shown, mut gaps) = (Vec::new(), Vec::new());
    for event in phone.inspect(|device| device.history(&conversation, 0)).events {
        match event {
            Event::Message(message) => shown.push(message.text),
            Event::Gap { reason, .. } => gaps.push(reason),
            _ => {}
        }
    }
    let owed = log.messages.iter().filter(|(_, readers)| readers.contains(&phone.me.leaf().id()));
    let owed: Vec<_> = owed.map(|(text, _)| text).collect();
    let distinct: BTreeSet<_> = shown.iter().collect();
    require(distinct.len() == shown.len(), || format!("once: {name} shows {shown:?}"))?;

    let may_lose = log.is_damaged || phone.was_put_back;
    let lost: Vec<_> = owed.iter().filter(|text| !distinct.contains(*text)).collect();
    // Whoever was in and out again within an absence never hears of the group.
    require(lost.is_empty() || may_lose && (!gaps.is_empty() || !is_member), || {
        format!("durable: {name} lacks {lost:?} in {id}, and has the gaps {gaps:?}")
    })?;
    require(!is_member || distinct.contains(&format!("last in {id}")), || {
        format!("converged: the last message in {id} did not reach {name}")
    })?;
    // After a gap, a device may have missed a message's first copy and read a later one.
    let mut copies = log.entries.iter().filter_map(|entry| text_of(&entry.body));
    let is_in_order = if may_lose && !gaps.is_empty() {
        shown.iter().all(|text| copies.any(|copy| copy == *text))
    } else {
        let first_copies = owed.iter().filter(|text| distinct.contains(*text)).copied();
        shown.iter().filter(|text| owed.contains(text)).eq(first_copies)
    };
    require(is_in_order, || format!("once: {name} shows {shown:?}, and the log has {owed:?}"))?;
    require(may_lose || !gaps.iter().any(|reason| reason.contains("decrypted")), || {
        format!("durable: {name} cannot decrypt something in {id}")
    })
}

pub(super) fn converged(id: ChannelId, log: &Log, phones: &[&Phone]) -> Outcome {
    let (members, others): (Vec<&Phone>, Vec<_>) =
        phones.iter().partition(|phone| log.members.contains_key(phone.me.address.as_str()));
    let devices: BTreeSet<_> = members.iter().map(|phone| phone.me.leaf().id()).collect();
    require(log.devices() == devices, || {
        format!("converged: the server's roster of {id} is not the members' devices")
    })?;
    let group_of = |phone: &Phone| {
        phone
            .inspect(|device| device.groups())
            .into_iter()
            .find(|group| group.id == id && group.is_member)
    };
    let mut views = BTreeSet::new();
    for phone in members {
        let (epoch, name) = (phone.inspect(|device| device.epoch_of(id)), phone.name());
        let (secret, leaves) = epoch.ok_or_else(|| format!("converged: {name} is outside {id}"))?;
        require(leaves == devices, || format!("converged: {name} has other leaves in {id}"))?;
        if !log.is_direct {
            let people = phone.inspect(|device| device.members(id)).into_iter();
            let people: BTreeMap<_, _> =
                people.map(|member| (member.address.to_string(), member.is_admin)).collect();
            require(people == log.members, || format!("converged: {name} has {people:?} in {id}"))?;
            require(people.values().any(|&is_admin| is_admin), || {
                format!("converged: {id} has no admin")
            })?;
        }
        views.insert((secret, group_of(phone).and_then(|group| group.name)));
    }
    let names: Vec<_> = views.iter().map(|(_, name)| name).collect();
    require(views.len() <= 1, || {
        format!("converged: {id} has several epochs or names: {names:?}")
    })?;
    others.iter().try_for_each(|phone| {
        require(group_of(phone).is_none(), || {
            format!("converged: {} believes that it is in {id}", phone.name())
        })
    })
}
