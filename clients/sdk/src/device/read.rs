//! Reads a channel's log, entry by entry.

use std::collections::BTreeMap;

use qpc_identity::{Address, PublicKey};
use qpc_wire::{ChannelId, DeviceId, pb};

use super::{
    Device,
    channel::{Channel, NEXT_SEQUENCE, Repair, SEEN, digest},
    content,
    membership::Cause,
    review::Stop,
};
use crate::{
    Message, Result,
    mls::{Group, Incoming, Leaf, Verdict},
};

impl Device<'_> {
    /// Reads those of `entries` that follow on from the cursor, and returns the cursor. `None`
    /// means that this device is outside the group, and can read no further.
    pub(crate) fn read(&self, id: ChannelId, entries: &[pb::Entry]) -> Result<Option<u64>> {
        let Some(channel) = self.channel(id)? else { return Ok(None) };
        let start = channel.cursor;
        let mut reader = Reader::new(self, channel);
        for entry in entries {
            if reader.channel.slot.is_some()
                && !reader.channel.is_held_up()
                && Some(entry.position) == reader.channel.cursor.checked_add(1)
                && !reader.stops_before(entry)?
            {
                reader.channel.cursor = entry.position;
                if entry.kind() == pb::EntryKind::Commit {
                    reader.drop_spent_keys()?;
                    reader.commit(entry)?
                } else {
                    reader.message(&entry.body)?
                }
            }
        }
        reader.drop_spent_keys()?;
        // A device that only reads must refresh its keys too.
        if reader.read_any && reader.channel.has_old_keys(self.now) {
            reader.channel.repair = Repair::Now;
        }
        if reader.channel.cursor != start || reader.channel.doubts.stop.is_some() {
            self.save(&reader.channel)?;
        }
        if let Some(group) = reader.group.filter(|_| !reader.refused_any) {
            group.keep(self.groups)?;
        }
        Ok(reader.channel.slot.map(|_| reader.channel.cursor))
    }

    /// Reads the message at which the channel had stopped.
    pub(super) fn read_kept(
        &self,
        channel: Channel,
        sender: Leaf,
        plaintext: &[u8],
    ) -> Result<Channel> {
        let mut reader = Reader::new(self, channel);
        reader.show(sender, plaintext).map(|()| reader.channel)
    }

    /// Like [`Device::read`], after stepping over what a restore has lost or retention has removed.
    pub(crate) fn read_fetched(
        &self,
        id: ChannelId,
        fetched: &pb::FetchResponse,
    ) -> Result<Option<u64>> {
        if !fetched.leaps.is_empty() {
            self.note_leaps(id, &fetched.leaps)?;
        }
        if let Some(mut channel) = self
            .channel(id)?
            .filter(|channel| channel.slot.is_some() && channel.cursor < fetched.expired)
        {
            self.settle_outbox(&channel, fetched.expired)?;
            self.record_gap(
                &channel.conversation,
                "they expired on the server before this device read them",
            )?;
            self.lose_count(&mut channel)?;
            // The senders' ratchets may now be too far ahead; a new epoch resets them.
            (channel.cursor, channel.repair) = (fetched.expired, Repair::Now);
            if fetched.expired_commit > channel.last_commit {
                self.leave_group(&mut channel)?;
            }
            self.save(&channel)?;
        }
        self.read(id, &fetched.entries)
    }
}

struct Reader<'a> {
    device: &'a Device<'a>,
    channel: Channel,
    /// Loaded when first needed.
    group: Option<Group<'a>>,
    /// Unreadable entries in a row show as one gap.
    in_gap: bool,
    read_any: bool,
    /// Whether openmls has refused an entry, which may leave the group unlike its stored state.
    refused_any: bool,
    senders: BTreeMap<Address, Sender>,
}

struct Sender {
    revoked: Vec<PublicKey>,
    is_blocked: bool,
}

impl<'a> Reader<'a> {
    fn new(device: &'a Device<'a>, channel: Channel) -> Self {
        Self {
            device,
            channel,
            group: None,
            in_gap: false,
            read_any: false,
            refused_any: false,
            senders: BTreeMap::new(),
        }
    }

    /// Whether a commit counts may turn on its sender's record, so it waits until that can be had.
    fn stops_before(&mut self, entry: &pb::Entry) -> Result<bool> {
        if entry.kind() != pb::EntryKind::Commit
            || self.channel.doubts.postponed.is_empty()
            || self.channel.doubts.let_through == Some(entry.position)
        {
            return Ok(false);
        }
        let committer = self.group()?.and_then(|group| group.committer(&entry.body));
        let by = committer.filter(|leaf| self.channel.doubts.is_postponed(leaf));
        self.channel.doubts.stop = by.map(|by| Stop { by, plaintext: None });
        Ok(self.channel.doubts.stop.is_some())
    }

    fn message(&mut self, body: &[u8]) -> Result<()> {
        let (seen, digest) = (SEEN.of(self.device.txn, &self.channel.id), digest(body));
        match seen.get(&digest)? {
            Some(None) => return Ok(()),
            Some(Some(number)) => {
                self.device.seen_in_log(&self.channel, number, self.channel.cursor)?
            }
            None => self.decrypt(body)?,
        }
        Ok(seen.put(&digest, &None)?)
    }

    fn decrypt(&mut self, body: &[u8]) -> Result<()> {
        match self.group()?.map_or(Incoming::Unreadable, |group| group.decrypt(body)) {
            Incoming::Message { sender, plaintext }
                if self.channel.doubts.is_postponed(&sender) =>
            {
                let plaintext = Some(plaintext.to_vec().into());
                self.channel.doubts.stop = Some(Stop { by: sender, plaintext });
                Ok(())
            }
            Incoming::Message { sender, plaintext } => self.show(sender, &plaintext),
            Incoming::Own => {
                // Its sending keys may have been used before, and only a new epoch has fresh ones.
                self.channel.repair = Repair::Now;
                self.gap("they claim to be from this device, whose state may have been put back from a copy")
            }
            Incoming::Unreadable => self.gap("they cannot be decrypted"),
        }
    }

    fn show(&mut self, sender: Leaf, plaintext: &[u8]) -> Result<()> {
        if self.channel.doubts.departed.contains(&sender) {
            // Only a commit takes its leaf, and with that its means to write, away.
            self.channel.repair = Repair::Now;
            return Ok(());
        } else if self.channel.doubts.unlisted.contains(&sender) {
            return self.gap(
                "they are from a device that the key directory does not list for its account",
            );
        }
        let known = self.sender(&sender.address)?;
        let from_revoked_device = known.revoked.contains(&sender.key);
        let is_hidden = known.is_blocked || self.channel.declined;
        let conversation = self.channel.conversation.clone();
        let decode = |bytes: &[u8]| content::decode(bytes, &conversation, sender.address.clone());
        let message = match decode(plaintext) {
            Some((message, sequence, checkpoint)) => {
                checkpoint.map_or(Ok(()), |short| self.device.hear(&sender, &short))?;
                self.count(sender.id(), sequence)?;
                Some(message)
            }
            None => match self.device.open_resent(self.channel.id, plaintext) {
                // It is from before this device was added.
                Some(None) if self.device.expects_resends(&self.channel)? => return Ok(()),
                Some(None) => return self.gap("their sender has sealed them to other devices"),
                inner => inner.flatten().and_then(|inner| decode(&inner)).map(|it| it.0),
            },
        };
        let Some(message) = message else {
            return self.gap("they are of a kind that this release cannot show");
        };
        (self.in_gap, self.read_any) = (false, true);
        if is_hidden {
            Ok(())
        } else {
            self.device.record(Message { from_revoked_device, ..message }, true).map(drop)
        }
    }

    fn gap(&mut self, reason: &str) -> Result<()> {
        self.refused_any = true;
        if std::mem::replace(&mut self.in_gap, true) {
            return Ok(());
        }
        self.device.lose_count(&mut self.channel)?;
        self.device.record_gap(&self.channel.conversation, reason)
    }

    /// Positions are the server's word. The sender's own count shows what the server left out.
    fn count(&self, sender: DeviceId, sequence: u64) -> Result<()> {
        let counts = NEXT_SEQUENCE.of(self.device.txn, &self.channel.id);
        let expected = counts.get(&sender)?.or(self.channel.unbroken.then_some(0));
        if expected.is_some_and(|expected| sequence > expected) {
            self.device.record_gap(
                &self.channel.conversation,
                "the sender counts messages that the server has not delivered",
            )?;
        }
        Ok(counts.put(&sender, &sequence.saturating_add(1).max(expected.unwrap_or_default()))?)
    }

    fn sender(&mut self, address: &Address) -> Result<&Sender> {
        if !self.senders.contains_key(address) {
            let revoked =
                self.device.contact(address)?.map(|(record, _)| record.revoked().to_vec());
            let sender = Sender {
                revoked: revoked.unwrap_or_default(),
                is_blocked: self.device.is_blocked(address)?,
            };
            self.senders.insert(address.clone(), sender);
        }
        Ok(&self.senders[address])
    }

    fn commit(&mut self, entry: &pb::Entry) -> Result<()> {
        let device = self.device;
        if self
            .channel
            .pending
            .as_ref()
            .is_some_and(|pending| pending.digest == digest(&entry.body))
        {
            self.group = None;
            return device.adopt_pending(&mut self.channel, entry.position);
        }
        self.group()?;
        let (Some(group), channel) = (&mut self.group, &mut self.channel) else { return Ok(()) };
        let verdict = group.apply(&entry.body);
        self.refused_any |= !matches!(verdict, Verdict::Applied(_));
        match verdict {
            // Joining again then checks the charter's signature, and replaces the group.
            Verdict::Applied(ruling) | Verdict::ShutOut(ruling)
                if device.is_usurped(channel, &ruling)? =>
            {
                self.refused_any = true;
                device.leave_group(channel)
            }
            Verdict::Applied(ruling) => {
                channel.note_records(&ruling.records, &ruling.state);
                device.note_rumours(&ruling.records)?;
                if ruling.is_join {
                    device.note_join(channel, &ruling.committer)?;
                }
                device.enter_epoch(channel, group, entry.position, Cause::Other)?;
                device.note_request(channel, ruling)
            }
            Verdict::ShutOut(ruling) => {
                channel.note_records(&ruling.records, &ruling.state);
                device.leave_group(channel)?;
                device.note_membership(channel, ruling.state, None, Cause::Other)
            }
            // Its sender has replaced the group, or has skipped commits that this device took on
            // trust when it joined. Either way the group goes on from there, and not from here.
            Verdict::Invalid { base: Some(base), .. } if base < channel.joined_at.max(1) => {
                device.leave_group(channel)
            }
            Verdict::Invalid { violation, .. } => {
                channel.last_commit = entry.position;
                // Until a repair, nobody can write and no new device can join.
                channel.repair = Repair::Now;
                device.drop_pending(channel)?;
                device.warn(
                    &channel.conversation,
                    &format!("a change to the group was ignored because {violation}"),
                )
            }
        }
    }

    fn group(&mut self) -> Result<Option<&mut Group<'a>>> {
        if self.group.is_none() {
            self.group = self.device.group(&self.channel)?;
        }
        Ok(self.group.as_mut())
    }

    fn drop_spent_keys(&mut self) -> Result<()> {
        self.group.as_mut().map_or(Ok(()), Group::drop_spent_keys)
    }
}
