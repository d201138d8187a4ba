//! The ways into a group: an invitation's Welcome, and an external commit.

use qpc_wire::{ChannelId, pb};

use super::{
    Device,
    channel::{CURRENT, Channel},
    membership::Cause,
    pending::Staging,
    vet::on_a_members_word,
};
use crate::{
    Conversation, Error, Event, Result,
    mls::{Group, GroupState},
    store::Table,
};

const INBOX_CURSOR: Table<(), (), u64> = Table::new("inbox cursor");

/// Invitations behind the cursor that wait for another domain, oldest first: each one's position in
/// the inbox, its channel, and the position there.
const POSTPONED: Table<(), (), Vec<(u64, ChannelId, u64)>> = Table::new("postponed invitations");
const MAX_POSTPONED: usize = 100;

/// For channels that an invitation may lead to: where the server's cursor for this device stands.
const READER_SINCE: Table<(), ChannelId, u64> = Table::new("reader since");

impl Device<'_> {
    pub(crate) fn inbox_cursor(&self) -> Result<u64> {
        Ok(INBOX_CURSOR.all(self.txn).get(&())?.unwrap_or_default())
    }

    /// Passes over the invitations up to `position`. Their channels are joined by external commit.
    pub(crate) fn skip_invitations(&self, position: u64, warning: Option<String>) -> Result<()> {
        let (cursor, mut postponed) = (self.inbox_cursor()?, self.postponed_invitations()?);
        if cursor < position {
            INBOX_CURSOR.all(self.txn).put(&(), &position)?;
        } else if postponed.extract_if(.., |it| it.0 == position).count() > 0 {
            POSTPONED.all(self.txn).put(&(), &postponed)?;
        } else {
            return Ok(());
        }
        warning.map_or(Ok(()), |text| self.notify(Event::Warning { text }))
    }

    pub(crate) fn postponed_invitations(&self) -> Result<Vec<(u64, ChannelId, u64)>> {
        Ok(POSTPONED.all(self.txn).get(&())?.unwrap_or_default())
    }

    /// Moves the cursor past an invitation that is to be tried again, so that later ones need not wait.
    /// If too many wait already, it is passed over.
    pub(crate) fn postpone_invitation(
        &self,
        invitation: (u64, ChannelId, u64),
        cause: &str,
    ) -> Result<()> {
        if self.inbox_cursor()? >= invitation.0 {
            return Ok(());
        }
        let mut postponed = self.postponed_invitations()?;
        let warning = postponed.is_empty().then(|| format!("an invitation waits: {cause}"));
        self.skip_invitations(invitation.0, warning)?;
        postponed.push(invitation);
        postponed.truncate(MAX_POSTPONED);
        Ok(POSTPONED.all(self.txn).put(&(), &postponed)?)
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
        let is_postponed = self.postponed_invitations()?.iter().any(|it| it.0 == inbox_position);
        if self.inbox_cursor()? >= inbox_position && !is_postponed
            || known.as_ref().is_some_and(|channel| channel.slot.is_some())
        {
            return self.skip_invitations(inbox_position, None);
        }
        let group = Group::from_welcome(self.txn, id, welcome)?;
        let state = group.state()?;
        let conversation = self.conversation_of(id, &state)?;
        self.give_way_if_lost(&conversation, id)?;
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
        if read_to > 0
            && !channel.ended
            && !channel.is_returning
            && position > read_to.saturating_add(1)
        {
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
        if self.postponed_invitations()?.iter().any(|it| it.1 == id) {
            // Joining without it would lose what has been sent since.
            return Ok(());
        } else if self.channel(id)?.is_some() {
            return self.change(id, |channel| {
                channel.ended = false;
                Ok(())
            });
        }
        self.give_way_if_lost(conversation, id)?;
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
        let own = self.own_record()?;
        let evidence = pb::CommitEvidence {
            records: vec![own.as_bytes().clone()],
            base: Some(info.last_commit),
            lacks_settings: false,
        };
        let commit = Group::join(self.txn, self.me, id, &info.group_info, &evidence)?;
        self.vet(&mut channel, &commit.group, info.last_commit, false)
            .map_err(on_a_members_word)?;
        let state = commit.group.state()?;
        // Every member would skip this commit, as they would one by a new owner of a member's name.
        if !state.accepts(&own) {
            return Err(Error::Unproved(vec![self.me.address.clone()]));
        }
        self.decline_if_blocked(&mut channel, &state)?;
        let staging = Staging {
            after_commit: info.last_commit,
            account_change: pb::AccountChange::Keep,
            notes: Vec::new(),
            deposit: Vec::new(),
            shows_gap,
        };
        self.stage(&mut channel, commit, staging)
    }

    /// Declines an invitation from a blocked account, unless another device took it before the block.
    pub(super) fn decline_if_blocked(
        &self,
        channel: &mut Channel,
        state: &GroupState,
    ) -> Result<()> {
        let since = state.member(&self.me.address).map(|me| me.since.max(1));
        if let Some(charter) = state.charter().filter(|charter| Some(charter.version) == since)
            && self.listed_charter(channel.id)?.is_none()
        {
            channel.declined |= self.is_blocked(&charter.signer.address)?;
        }
        Ok(())
    }
}
