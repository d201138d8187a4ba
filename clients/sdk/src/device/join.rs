//! The ways into a group: an invitation's Welcome, an external commit, and as a last resort a new
//! MLS group in the old one's place.

use std::time::Duration;

use qpc_wire::{ChannelId, pb};

use super::{
    Device,
    channel::{CURRENT, Channel},
    membership::Cause,
    pending::Staging,
};
use crate::{
    Conversation, Error, Event, Result, Timestamp,
    mls::{Group, GroupState},
    store::Table,
};

const INBOX_CURSOR: Table<(), (), u64> = Table::new("inbox cursor");

/// For channels that an invitation may lead to: where the server's cursor for this device stands.
const READER_SINCE: Table<(), ChannelId, u64> = Table::new("reader since");

/// When this device last set out to replace each channel's group.
const REPLACEMENTS: Table<(), ChannelId, Vec<Timestamp>> = Table::new("replacements");

/// Two devices that each refuse the other's group must not go on for ever.
const REPLACEMENTS_AN_HOUR: usize = 5;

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
        let state = group.state()?;
        let conversation = self.conversation_of(id, &state)?;
        match self.current_channel(&conversation)?.filter(|current| current.id != id) {
            // When both wrote first at the same moment, the other's channel is the one that exists.
            Some(own) if own.is_new() => self.forget(own.id)?,
            Some(_) => return Err(Error::group("the conversation has a channel already")),
            None => {}
        }
        let mut channel = known.map_or_else(|| self.recall(id, &conversation), Ok)?;
        self.vet(&mut channel, &group, position, true)?;
        self.decline_if_blocked(&mut channel, &state)?;
        let since = READER_SINCE.all(self.txn).get(&id)?.filter(|_| channel.cursor == 0);
        READER_SINCE.all(self.txn).delete(&id)?;
        let read_to = since.unwrap_or(channel.cursor);
        if read_to > 0 && !channel.ended && position > read_to.saturating_add(1) {
            self.record_gap(
                &conversation,
                "this device was outside the conversation when they were sent",
            )?;
        }
        channel.note_fresh_keys(self.now);
        self.enter_epoch(&mut channel, &group, position, Cause::Other)?;
        group.keep(self.groups)?;
        self.save(&channel)?;
        CURRENT.all(self.txn).put(&conversation, &id)?;
        self.skip_invitations(inbox_position, None)
    }

    /// The server has had this device as a reader of these channels since these positions. An
    /// invitation from later on means that an earlier one has expired, with what followed it.
    pub(crate) fn note_readings(&self, readings: &[(ChannelId, u64)]) -> Result<()> {
        for (id, since) in readings {
            if self.channel(*id)?.is_none_or(|channel| channel.cursor == 0) {
                READER_SINCE.all(self.txn).put(id, since)?;
            }
        }
        Ok(())
    }

    /// The server lists a channel of this account that no invitation has led to.
    pub(crate) fn discover(&self, id: ChannelId, conversation: &Conversation) -> Result<()> {
        if self.channel(id)?.is_some() {
            return self.change(id, |channel| {
                channel.ended = false;
                Ok(())
            });
        }
        let channel = self.recall(id, conversation)?;
        if self.current_channel(&channel.conversation)?.is_none() {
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
        let Some(mut channel) = self.channel(id)?.filter(Channel::is_outside) else {
            return Ok(());
        };
        if info.last_commit == 0 {
            return Err(Error::protocol("a channel has no commit"));
        }
        let (own, _) = self.contact(&self.me.address)?.ok_or(Error::NoAccount)?;
        let evidence = pb::CommitEvidence {
            records: vec![own.as_bytes().clone()],
            base: Some(info.last_commit),
            lacks_settings: false,
        };
        let commit = Group::join(self.txn, self.me, id, &info.group_info, &evidence)?;
        self.vet(&mut channel, &commit.group, info.last_commit, false)?;
        self.decline_if_blocked(&mut channel, &commit.group.state()?)?;
        let (account_change, notes) = (pb::AccountChange::Keep, Vec::new());
        self.stage(
            &mut channel,
            commit,
            Staging { after_commit: info.last_commit, account_change, notes, shows_gap },
        )
    }

    /// Joining has failed with `cause`, which is returned unless this device may now put a new MLS
    /// group in place, with the members that it last knew, after the commit at `last_commit`.
    pub(crate) fn cannot_join(&self, id: ChannelId, last_commit: u64, cause: Error) -> Result<()> {
        let Some(mut channel) = self.channel(id)?.filter(Channel::is_outside) else {
            return Ok(());
        };
        let knows_members =
            channel.conversation.group().is_none() || self.knows_members(&channel)?;
        let mut times = REPLACEMENTS.all(self.txn).get(&id)?.unwrap_or_default();
        times.retain(|&time| self.is_recent(time, Duration::from_secs(3600)));
        if !knows_members || times.len() >= REPLACEMENTS_AN_HOUR {
            return Err(cause);
        }
        times.push(self.now);
        REPLACEMENTS.all(self.txn).put(&id, &times)?;
        self.warn(&channel.conversation, &format!("its encryption starts afresh, since {cause}"))?;
        channel.replace_after = Some(last_commit);
        self.save(&channel)
    }

    /// Building a commit has failed with `cause`, as it does once a member has put a useless key
    /// into the tree. The log has been read to its head.
    pub(crate) fn cannot_commit(&self, conversation: &Conversation, cause: Error) -> Result<()> {
        if self.stop_replacing(conversation)? {
            return Ok(());
        }
        let channel = self.current_channel(conversation)?;
        let Some(mut channel) =
            channel.filter(|channel| channel.slot.is_some() && channel.pending.is_none())
        else {
            return Err(cause);
        };
        self.leave_group(&mut channel)?;
        self.save(&channel)?;
        self.cannot_join(channel.id, channel.last_commit, cause)
    }

    /// Says whether a replacement was under way. If that cannot be made, another member may mend
    /// the group meanwhile, so the next step is to try joining again.
    pub(super) fn stop_replacing(&self, conversation: &Conversation) -> Result<bool> {
        let Some(mut channel) = self.current_channel(conversation)?.filter(Channel::is_outside)
        else {
            return Ok(false);
        };
        let was_replacing = channel.replace_after.take().is_some();
        self.save(&channel).map(|()| was_replacing)
    }

    /// Whether this device knows a group's members as well as its account does.
    fn knows_members(&self, channel: &Channel) -> Result<bool> {
        let listed = self.listed_charter(channel.id)?.map_or(0, |charter| charter.version);
        Ok(channel.awaited.is_none()
            && self.known_state(channel.id)?.is_some_and(|state| {
                state.is_member(&self.me.address)
                    && state.charter().is_some_and(|known| known.version >= listed)
            }))
    }

    /// Declines an invitation from a blocked account, unless another device took it before the block.
    fn decline_if_blocked(&self, channel: &mut Channel, state: &GroupState) -> Result<()> {
        let since = state.member(&self.me.address).map(|me| me.since.max(1));
        if let Some(charter) = state.charter().filter(|charter| Some(charter.version) == since)
            && self.listed_charter(channel.id)?.is_none()
        {
            channel.declined |= self.is_blocked(&charter.signer.address)?;
        }
        Ok(())
    }
}
