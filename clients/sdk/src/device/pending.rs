//! This device's own commits on their way to the log.

use std::collections::BTreeMap;

use prost::Message;
use qpc_wire::{ChannelId, pb};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::{
    Device,
    channel::{Channel, Digest, digest},
    membership::Cause,
};
use crate::{
    Result, StorageError,
    mls::{Commit, Group, Slot, suite},
    store::Table,
};

/// The encoded `CommitRequest`, which is too large to keep in the channel's row.
const PENDING_REQUESTS: Table<(), ChannelId, ByteBuf> = Table::new("pending commit");

/// A commit of our own that the server may or may not have stored. It is sent again until the
/// server or the log says which.
#[derive(Serialize, Deserialize)]
pub(super) struct Pending {
    pub(super) slot: Slot,
    pub(super) digest: Digest,
    pub(super) creates: bool,
    /// Whether to show a gap for what the log held before this device joined.
    pub(super) shows_gap: bool,
}

/// What goes with a commit, besides what follows from its group.
pub(super) struct Staging {
    pub(super) after_commit: u64,
    pub(super) account_change: pb::AccountChange,
    pub(super) notes: Vec<pb::Note>,
    pub(super) deposit: Vec<u8>,
    pub(super) shows_gap: bool,
}

impl Device<'_> {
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
        if channel.pending.as_ref().is_some_and(|pending| pending.shows_gap && !pending.creates)
            && position > channel.cursor + 1
            && !self.will_be_resent(&channel, position)?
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
        if request.create.is_some_and(|new| !new.again) {
            return self.forget(id);
        }
        self.drop_pending(&mut channel)?;
        channel.replace_after = None;
        self.save(&channel)
    }

    /// The pending commit, if it would bring this device into the group.
    pub(crate) fn pending_entry(&self, id: ChannelId) -> Result<Option<pb::CommitRequest>> {
        let is_entering = |channel: &Channel| channel.slot.is_none() && channel.pending.is_some();
        self.channel(id)?.filter(is_entering).map(|_| self.pending_request(id)).transpose()
    }

    /// Saves `commit` as the channel's pending one, with all that the server stores beside it.
    pub(super) fn stage(
        &self,
        channel: &mut Channel,
        commit: Commit<'_>,
        staging: Staging,
    ) -> Result<()> {
        let Staging { after_commit, account_change, notes, deposit, shows_gap } = staging;
        let (group, creates) = (commit.group, after_commit == 0);
        let state = group.state()?;
        let member = |address| pb::Member {
            address: ToString::to_string(address),
            admin: state.is_admin(address),
            devices: Vec::new(),
        };
        let mut roster: BTreeMap<_, _> =
            state.members().map(|address| (address, member(address))).collect();
        for leaf in group.leaves()? {
            if let Some(member) = roster.get_mut(&leaf.address) {
                member.devices.push(leaf.id().into());
            }
        }
        channel.pending = Some(Pending {
            slot: group.slot(),
            digest: digest(&commit.message),
            creates,
            shows_gap,
        });
        let direct = state.charter().is_none();
        let request = pb::CommitRequest {
            channel: channel.id.into(),
            after_commit,
            create: creates.then_some(pb::NewChannel {
                suite: u16::from(suite()).into(),
                direct,
                again: channel.is_returning,
            }),
            commit: commit.message,
            roster: roster.into_values().collect(),
            invited: commit.invited.iter().map(|leaf| leaf.id().into()).collect(),
            welcome: commit.welcome,
            group_info: group.group_info(self.me)?,
            capability_hash: digest(&group.capability()?).to_vec().into(),
            account_change: account_change.into(),
            notes,
            deposit: deposit.into(),
        };
        PENDING_REQUESTS.all(self.txn).put(&channel.id, &request.encode_to_vec().into())?;
        group.keep(self.groups)?;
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
        channel.owed_notes.clear();
        channel.owes_roster &= channel.slot.is_none();
        let cause = match channel.slot {
            None if !pending.creates => Cause::Joined { is_news: pending.shows_gap },
            _ => Cause::Own,
        };
        let group = Group::resume(self.txn, pending.slot, channel.id, self.groups)?;
        self.enter_epoch(channel, &group, position, cause)?;
        group.keep(self.groups)
    }

    pub(super) fn drop_pending(&self, channel: &mut Channel) -> Result<()> {
        if let Some(pending) = channel.pending.take() {
            pending.slot.clear(self.txn)?;
            PENDING_REQUESTS.all(self.txn).delete(&channel.id)?;
        }
        Ok(())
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
