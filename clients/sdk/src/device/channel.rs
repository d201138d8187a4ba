//! Where this device stands in each channel, and its own commits on their way to the log.

use std::{collections::BTreeMap, time::Duration};

use prost::Message;
use qpc_identity::{Address, Record};
use qpc_wire::{ChannelId, DeviceId, pb};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use sha2::{Digest as _, Sha256};

use super::Device;
use crate::{
    Conversation, Result, StorageError, Timestamp,
    mls::{Commit, Group, SUITE, Slot},
    store::Table,
};

pub(super) const CHANNELS: Table<(), ChannelId, Channel> = Table::new("channel");

/// Channels that the server has said do not exist. Should one come back, its epoch still holds.
const FORGOTTEN: Table<(), ChannelId, Channel> = Table::new("forgotten channel");

/// The sequence number that each sender's next message should have, since the last gap.
pub(super) const NEXT_SEQUENCE: Table<ChannelId, DeviceId, u64> = Table::new("next sequence");

/// The one channel of each conversation.
pub(super) const CURRENT: Table<(), Conversation, ChannelId> = Table::new("current channel");

/// The entries of this epoch, by digest, since a retry may store the same ciphertext twice. One of
/// our own that the log has yet to show maps to its number in the outbox.
pub(super) const SEEN: Table<ChannelId, Digest, Option<u64>> = Table::new("seen");

/// The encoded `CommitRequest`, which is too large to keep in the channel's row.
const PENDING_REQUESTS: Table<(), ChannelId, ByteBuf> = Table::new("pending commit");

/// A device replaces its keys in a group this often, which shuts out whoever has copied them. The
/// count also keeps its ratchet within what a reader who missed every message can still follow.
const REFRESH_AGE: Duration = Duration::from_secs(7 * 86_400);
const REFRESH_MESSAGES: u64 = 500;

pub(super) type Digest = [u8; 32];

#[derive(Serialize, Deserialize)]
pub(super) struct Channel {
    pub(super) id: ChannelId,
    pub(super) conversation: Conversation,
    pub(super) cursor: u64,
    /// The position of the last commit that was applied or skipped.
    pub(super) last_commit: u64,
    /// The highest epoch this device has been in. No Welcome or GroupInfo may take it back.
    pub(super) epoch: u64,
    /// `None` while the device is outside the group.
    pub(super) slot: Option<Slot>,
    pub(super) pending: Option<Pending>,
    pub(super) repair: Repair,
    /// Whether the group holds a device that this one knows to be revoked.
    pub(super) holds_revoked: bool,
    /// The sequence number of this device's next message.
    pub(super) sequence: u64,
    /// The time and the sequence number at which this device's keys were last new.
    refreshed: (Timestamp, u64),
    /// Whether this device has read the channel from its first epoch on, with no gap.
    pub(super) unbroken: bool,
    /// The newest record version that commits have shown for each account.
    pub(super) record_versions: BTreeMap<Address, u64>,
    /// Devices that had no usable KeyPackage, and when that was.
    pub(super) passed_over: BTreeMap<DeviceId, Timestamp>,
}

/// A commit of our own that the server may or may not have stored. It is sent again until the
/// server or the log says which.
#[derive(Serialize, Deserialize)]
pub(super) struct Pending {
    pub(super) slot: Slot,
    pub(super) digest: Digest,
    pub(super) epoch: u64,
    pub(super) creates: bool,
    /// Whether to show a gap for what the log held before this device joined.
    pub(super) shows_gap: bool,
}

/// Whether this device owes the channel a commit, which restores its keys, capability and roster.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum Repair {
    No,
    BeforeSending,
    Now,
}

/// What syncing needs to know of a channel.
pub(crate) struct Standing {
    pub(crate) channel: ChannelId,
    pub(crate) conversation: Conversation,
    pub(crate) cursor: u64,
    pub(crate) is_member: bool,
    pub(crate) needs_commit: bool,
    /// The server may not have it yet.
    pub(crate) is_new: bool,
}

pub(super) fn digest(bytes: &[u8]) -> Digest {
    Sha256::digest(bytes).into()
}

impl Channel {
    pub(super) fn outside(id: ChannelId, conversation: Conversation) -> Self {
        Self {
            id,
            conversation,
            cursor: 0,
            last_commit: 0,
            epoch: 0,
            slot: None,
            pending: None,
            repair: Repair::No,
            holds_revoked: false,
            sequence: 0,
            refreshed: Default::default(),
            unbroken: false,
            record_versions: BTreeMap::new(),
            passed_over: BTreeMap::new(),
        }
    }

    pub(super) fn note_records(&mut self, records: &[Record]) {
        for record in records {
            let version = self.record_versions.entry(record.address().clone()).or_default();
            *version = record.version().max(*version);
        }
    }

    pub(super) fn note_fresh_keys(&mut self, now: Timestamp) {
        self.refreshed = (now, self.sequence);
    }

    /// Keys are refreshed only as messages pass. A commit in a silent channel could expire unread,
    /// and would then cost an absent member the messages that came after it.
    pub(super) fn has_old_keys(&self, now: Timestamp) -> bool {
        let (at, sequence) = self.refreshed;
        // Either way round, so that a clock that was wrong does not put it off for good.
        at.plus(REFRESH_AGE) <= now
            || now.plus(REFRESH_AGE) <= at
            || self.sequence.saturating_sub(sequence) >= REFRESH_MESSAGES
    }

    /// When this device must next commit.
    pub(super) fn commit_due(&self, now: Timestamp) -> Repair {
        if self.holds_revoked {
            Repair::Now
        } else if self.has_old_keys(now) {
            self.repair.max(Repair::BeforeSending)
        } else {
            self.repair
        }
    }

    fn standing(self, now: Timestamp) -> Standing {
        Standing {
            channel: self.id,
            cursor: self.cursor,
            is_member: self.slot.is_some(),
            needs_commit: self.slot.is_none()
                || self.pending.is_some()
                || self.commit_due(now) == Repair::Now,
            is_new: self.is_new(),
            conversation: self.conversation,
        }
    }

    pub(super) fn is_new(&self) -> bool {
        self.pending.as_ref().is_some_and(|pending| pending.creates)
    }
}

impl<'a> Device<'a> {
    pub(crate) fn standings(&self) -> Result<Vec<Standing>> {
        Ok(CHANNELS
            .all(self.txn)
            .values()?
            .into_iter()
            .map(|channel| channel.standing(self.now))
            .collect())
    }

    pub(crate) fn standing(&self, channel: ChannelId) -> Result<Option<Standing>> {
        Ok(self.channel(channel)?.map(|channel| channel.standing(self.now)))
    }

    /// The server stored the commit of `request` at `position`.
    pub(crate) fn commit_stored(
        &self,
        id: ChannelId,
        request: &pb::CommitRequest,
        position: u64,
    ) -> Result<()> {
        let Some(mut channel) = self.channel_awaiting(id, request)? else { return Ok(()) };
        self.recovered(&channel.conversation)?;
        if channel.slot.is_some() {
            // A member has yet to read what came before its commit, in the epoch that it ends.
            return self
                .read(
                    id,
                    &[pb::Entry {
                        position,
                        kind: pb::EntryKind::Commit.into(),
                        body: request.commit.clone(),
                    }],
                )
                .map(drop);
        }
        if channel.pending.as_ref().is_some_and(|pending| pending.shows_gap)
            && position > channel.cursor + 1
        {
            self.record_gap(
                &channel.conversation,
                "this device was outside the conversation when they were sent",
            )?;
        }
        self.adopt_pending(&mut channel, position)?;
        self.save(&channel)
    }

    /// The server refused the commit of `request` for good.
    pub(crate) fn commit_refused(&self, id: ChannelId, request: &pb::CommitRequest) -> Result<()> {
        let Some(mut channel) = self.channel_awaiting(id, request)? else { return Ok(()) };
        if request.create.is_some() {
            return self.forget(id);
        }
        self.drop_pending(&mut channel)?;
        self.save(&channel)
    }

    /// The server does not take this device's capability, or has dropped it from the roster.
    pub(crate) fn repair_soon(&self, id: ChannelId) -> Result<()> {
        self.change(id, |channel| {
            channel.repair = Repair::Now;
            Ok(())
        })
    }

    /// The server no longer lets this device read on from its cursor.
    pub(crate) fn shut_out(&self, id: ChannelId) -> Result<()> {
        self.change(id, |channel| self.leave_group(channel))
    }

    /// The server called `after_commit` stale, and the channel has since been read to its head. If
    /// that showed no later commit, the roster keeps this device from seeing it.
    pub(crate) fn still_stale(&self, id: ChannelId, after_commit: u64) -> Result<()> {
        self.change(id, |channel| {
            if channel.slot.is_some() && channel.last_commit == after_commit {
                self.leave_group(channel)
            } else {
                Ok(())
            }
        })
    }

    /// The channel does not exist. The conversation's next message makes a new one.
    pub(crate) fn forget(&self, id: ChannelId) -> Result<()> {
        let Some(mut channel) = self.channel(id)? else { return Ok(()) };
        self.leave_group(&mut channel)?;
        if channel.epoch > 0 {
            self.record_gap(
                &channel.conversation,
                "the server has lost the conversation, with any that were unread",
            )?;
            FORGOTTEN.all(self.txn).put(&id, &channel)?;
        }
        CURRENT.all(self.txn).delete(&channel.conversation)?;
        Ok(CHANNELS.all(self.txn).delete(&id)?)
    }

    /// A channel that this device is not in, with whatever it once knew of it.
    pub(super) fn recall(&self, id: ChannelId, conversation: &Conversation) -> Result<Channel> {
        Ok(FORGOTTEN
            .all(self.txn)
            .get(&id)?
            .unwrap_or_else(|| Channel::outside(id, conversation.clone())))
    }

    /// After this, no sender's next sequence number is known.
    pub(super) fn lose_count(&self, channel: &mut Channel) -> Result<()> {
        channel.unbroken = false;
        Ok(NEXT_SEQUENCE.of(self.txn, &channel.id).clear()?)
    }

    pub(super) fn channel(&self, id: ChannelId) -> Result<Option<Channel>> {
        Ok(CHANNELS.all(self.txn).get(&id)?)
    }

    pub(super) fn current_channel(&self, conversation: &Conversation) -> Result<Option<Channel>> {
        CURRENT.all(self.txn).get(conversation)?.map_or(Ok(None), |id| self.channel(id))
    }

    pub(super) fn save(&self, channel: &Channel) -> Result<()> {
        Ok(CHANNELS.all(self.txn).put(&channel.id, channel)?)
    }

    pub(super) fn group(&self, channel: &Channel) -> Result<Option<Group<'a>>> {
        channel.slot.map(|slot| Group::resume(self.txn, slot, channel.id, self.groups)).transpose()
    }

    /// Saves `commit` as the channel's pending one, with all that the server stores beside it.
    pub(super) fn stage(
        &self,
        channel: &mut Channel,
        commit: Commit<'_>,
        after_commit: u64,
        shows_gap: bool,
    ) -> Result<()> {
        let (group, creates) = (commit.group, after_commit == 0);
        let leaves = group.leaves()?;
        let member = |address: &Address| pb::Member {
            address: address.to_string(),
            admin: false,
            devices: leaves
                .iter()
                .filter(|leaf| leaf.address == *address)
                .map(|leaf| leaf.id().into())
                .collect(),
        };
        channel.pending = Some(Pending {
            slot: group.slot(),
            digest: digest(&commit.message),
            epoch: group.epoch(),
            creates,
            shows_gap,
        });
        let request = pb::CommitRequest {
            channel: channel.id.into(),
            after_commit,
            create: creates
                .then_some(pb::NewChannel { suite: u16::from(SUITE).into(), direct: true }),
            commit: commit.message,
            roster: group.state()?.accounts.keys().map(member).collect(),
            invited: commit.invited.iter().map(|leaf| leaf.id().into()).collect(),
            welcome: commit.welcome,
            group_info: group.group_info(self.me)?,
            capability_hash: digest(&group.capability()?).to_vec().into(),
        };
        PENDING_REQUESTS.all(self.txn).put(&channel.id, &request.encode_to_vec().into())?;
        self.save(channel)
    }

    pub(super) fn pending_request(&self, id: ChannelId) -> Result<pb::CommitRequest> {
        let request = PENDING_REQUESTS
            .all(self.txn)
            .get(&id)?
            .and_then(|bytes| Message::decode(&bytes[..]).ok());
        Ok(request.ok_or_else(|| StorageError::Damaged("a pending commit is missing".into()))?)
    }

    pub(super) fn adopt_pending(&self, channel: &mut Channel, position: u64) -> Result<()> {
        let Some(pending) = channel.pending.take() else { return Ok(()) };
        PENDING_REQUESTS.all(self.txn).delete(&channel.id)?;
        channel.note_fresh_keys(self.now);
        self.enter_epoch(channel, pending.slot, pending.epoch, position)
    }

    /// From the commit at `position` on, the group is the one in `slot`.
    pub(super) fn enter_epoch(
        &self,
        channel: &mut Channel,
        slot: Slot,
        epoch: u64,
        position: u64,
    ) -> Result<()> {
        self.drop_pending(channel)?;
        channel.unbroken |= epoch == 1;
        if let Some(old) = channel.slot.replace(slot).filter(|&old| old != slot) {
            old.clear(self.txn)?;
        }
        SEEN.of(self.txn, &channel.id).clear()?;
        (channel.cursor, channel.last_commit, channel.epoch, channel.repair) =
            (position, position, epoch, Repair::No);
        channel.holds_revoked = self.holds_revoked(channel)?;
        self.settle_outbox(channel, position)
    }

    pub(super) fn leave_group(&self, channel: &mut Channel) -> Result<()> {
        self.drop_pending(channel)?;
        channel.slot.take().map_or(Ok(()), |slot| slot.clear(self.txn))?;
        SEEN.of(self.txn, &channel.id).clear()?;
        self.lose_count(channel)?;
        self.settle_outbox(channel, u64::MAX)
    }

    pub(super) fn drop_pending(&self, channel: &mut Channel) -> Result<()> {
        if let Some(pending) = channel.pending.take() {
            pending.slot.clear(self.txn)?;
            PENDING_REQUESTS.all(self.txn).delete(&channel.id)?;
        }
        Ok(())
    }

    pub(super) fn change(
        &self,
        id: ChannelId,
        change: impl FnOnce(&mut Channel) -> Result<()>,
    ) -> Result<()> {
        let Some(mut channel) = self.channel(id)? else { return Ok(()) };
        change(&mut channel)?;
        self.save(&channel)
    }

    /// The channel, unless another process has dealt with the answer to `request` already.
    fn channel_awaiting(
        &self,
        id: ChannelId,
        request: &pb::CommitRequest,
    ) -> Result<Option<Channel>> {
        let awaits = |channel: &Channel| {
            channel
                .pending
                .as_ref()
                .is_some_and(|pending| pending.digest == digest(&request.commit))
        };
        Ok(self.channel(id)?.filter(awaits))
    }
}
