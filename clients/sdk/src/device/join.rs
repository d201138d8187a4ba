//! The two ways into a group: an invitation's Welcome, and an external commit.
//!
//! Either comes from the server, so the group is checked against the directory first. From then
//! on the rules for commits keep every leaf accounted for.

use qpc_identity::Record;
use qpc_wire::{ChannelId, pb};

use super::{
    Device,
    channel::{CURRENT, Channel},
};
use crate::{Conversation, Error, Event, Result, Timestamp, mls::Group, store::Table};

const INBOX_CURSOR: Table<(), (), u64> = Table::new("inbox cursor");

impl Device<'_> {
    pub(crate) fn inbox_cursor(&self) -> Result<u64> {
        Ok(INBOX_CURSOR.all(self.txn).get(&())?.unwrap_or_default())
    }

    /// Passes over the invitations up to `position`. Their channels are joined by external commit.
    pub(crate) fn skip_invitations(&self, position: u64, warning: Option<String>) -> Result<()> {
        if self.inbox_cursor()? < position {
            INBOX_CURSOR.all(self.txn).put(&(), &position)?;
            warning.map_or(Ok(()), |text| self.notify(Event::Warning { text }))?;
        }
        Ok(())
    }

    /// Joins by the invitation at `inbox_position`, whose commit is at `position` in the channel.
    /// After [`Error::Unproved`], prove those accounts and try once more; no KeyPackage is spent.
    pub(crate) fn accept(
        &self,
        inbox_position: u64,
        id: ChannelId,
        position: u64,
        welcome: &[u8],
    ) -> Result<()> {
        let known = self.channel(id)?;
        if self.inbox_cursor()? >= inbox_position
            || known.as_ref().is_some_and(|channel| channel.slot.is_some())
        {
            return self.skip_invitations(inbox_position, None);
        }
        let group = Group::from_welcome(self.txn, id, welcome)?;
        let conversation = self.conversation_of(&group)?;
        match self.current_channel(&conversation)?.filter(|current| current.id != id) {
            // When both wrote first at the same moment, the other's channel is the one that exists.
            Some(own) if own.is_new() => self.forget(own.id)?,
            Some(_) => return Err(Error::group("the conversation has a channel already")),
            None => {}
        }
        let mut channel = known.map_or_else(|| self.recall(id, &conversation), Ok)?;
        self.vet(&mut channel, &group)?;
        if channel.cursor > 0 && position > channel.cursor + 1 {
            self.record_gap(
                &conversation,
                "this device was outside the conversation when they were sent",
            )?;
        }
        channel.note_fresh_keys(self.now);
        self.enter_epoch(&mut channel, group.slot(), group.epoch(), position)?;
        self.save(&channel)?;
        CURRENT.all(self.txn).put(&conversation, &id)?;
        self.skip_invitations(inbox_position, None)
    }

    /// The server lists a channel of this account that no invitation has led to.
    pub(crate) fn discover(&self, id: ChannelId, conversation: &Conversation) -> Result<()> {
        let channel = self.recall(id, conversation)?;
        if self.channel(id)?.is_none() && self.current_channel(&channel.conversation)?.is_none() {
            CURRENT.all(self.txn).put(&channel.conversation, &id)?;
            self.save(&channel)?;
        }
        Ok(())
    }

    /// Stages an external commit. After [`Error::Unproved`], prove those accounts and try once more.
    pub(crate) fn stage_join(
        &self,
        id: ChannelId,
        info: &pb::GetGroupInfoResponse,
        shows_gap: bool,
    ) -> Result<()> {
        let Some(mut channel) =
            self.channel(id)?.filter(|channel| channel.slot.is_none() && channel.pending.is_none())
        else {
            return Ok(());
        };
        if info.last_commit == 0 {
            return Err(Error::protocol("a channel has no commit"));
        }
        let (own, _) = self.contact(&self.me.address)?.ok_or(Error::NoAccount)?;
        let commit = Group::join(self.txn, self.me, id, &info.group_info, &own)?;
        self.vet(&mut channel, &commit.group)?;
        self.stage(&mut channel, commit, info.last_commit, shows_gap)
    }

    fn conversation_of(&self, group: &Group<'_>) -> Result<Conversation> {
        let mut accounts = group.state()?.accounts;
        accounts
            .remove(&self.me.address)
            .ok_or_else(|| Error::group("this account is not in it"))?;
        Ok(Conversation::Direct(
            accounts.into_keys().next().unwrap_or_else(|| self.me.address.clone()),
        ))
    }

    /// Checks that the group is this channel's, is no step back, and holds only proved keys.
    fn vet(&self, channel: &mut Channel, group: &Group<'_>) -> Result<()> {
        let (state, leaves) = (group.state()?, group.leaves()?);
        if self.conversation_of(group)? != channel.conversation
            || leaves.iter().any(|leaf| !state.accounts.contains_key(&leaf.address))
        {
            return Err(Error::group("it holds someone who is not part of the conversation"));
        }
        if group.epoch() <= channel.epoch {
            return Err(Error::group("the server offers an older state than this device has seen"));
        }
        let mut unproved = Vec::new();
        for address in state.accounts.keys() {
            // A revoked device's leaf stays until the next message, and what it sent is flagged.
            let accounts_for_its_leaves = |record: &Record| {
                let mut keys =
                    leaves.iter().filter(|leaf| leaf.address == *address).map(|leaf| &leaf.key);
                keys.all(|key| record.devices().contains(key) || record.revoked().contains(key))
            };
            let record = self.fresh_record(address, Timestamp::default())?;
            match record.filter(|record| state.accepts(record) && accounts_for_its_leaves(record)) {
                Some(record) => channel.note_records(&[record]),
                None => unproved.push(address.clone()),
            }
        }
        if unproved.is_empty() { Ok(()) } else { Err(Error::Unproved(unproved)) }
    }
}
