//! Decides what a conversation needs next on the way to sending.
//!
//! The directory gates sending: nothing is encrypted until every leaf of the group is in its
//! account's freshly proved record, and every device of those records has been offered a place.

use std::{collections::BTreeSet, time::Duration};

use bytes::Bytes;
use qpc_identity::Record;
use qpc_wire::{ChannelId, pb};

use super::{
    Device, Intent, Wanted,
    channel::{CURRENT, Channel, Repair},
    draft::Draft,
    outbox::Batch,
    pending::Staging,
};
use crate::{
    Conversation, Error, Result, Timestamp,
    mls::{Change, Group, Leaf, key_package::Checked},
    random,
};

/// How long before a device that had no usable KeyPackage is tried again.
const PASS_OVER: Duration = Duration::from_secs(600);

pub(crate) enum Step {
    Done,
    Prove(Vec<Wanted>),
    /// Find the direct chat's channel on the server. If there is none, go on as for `Change`.
    Open(Vec<Leaf>),
    /// Claim these devices' KeyPackages, for [`Device::stage_change`].
    Change(Vec<Leaf>),
    /// Get the channel's GroupInfo, for [`Device::stage_join`].
    Join(ChannelId),
    /// Read the channel to its head, and then call [`Device::stop_awaiting`].
    Read(ChannelId),
    Commit(ChannelId, pb::CommitRequest),
    Append(Batch),
    /// Append these, and then call [`Device::resent`].
    Resend(ChannelId, pb::AppendRequest),
    /// What waits can never be sent.
    Refuse(Error),
}

impl Device<'_> {
    /// With an `intent`, the steps end once that is carried out, and send no message.
    ///
    /// Proofs from before `started` are not used. This transaction must reach the disk before the
    /// step is taken, or a loss of power could make the device use a key twice.
    pub(crate) fn next_step(
        &self,
        conversation: &Conversation,
        intent: Option<&Intent>,
        started: Timestamp,
    ) -> Result<Step> {
        let has_unsent = intent.is_none() && self.has_unsent(conversation)?;
        let Some(mut channel) = self.channel_for(conversation, intent)? else {
            let is_done = !has_unsent && matches!(intent, None | Some(Intent::Leave));
            return Ok(if is_done { Step::Done } else { Step::Refuse(not_a_member()) });
        };
        let (asked, intent) = (intent, channel.intent(self.unless_owing(&channel, intent)?));
        let due = channel.commit_due(self.now);
        let owes_resend = channel.owes_resend && intent.is_none();
        if channel.awaits_copy {
            let text = "a restore has lost this server's copy of the conversation, and its hub has yet to send it again";
            return Ok(Step::Refuse(Error::Recovering(text.into())));
        } else if channel.pending.is_some() {
            return Ok(Step::Commit(channel.id, self.pending_request(channel.id)?));
        } else if self.must_join(&channel)? {
            return Ok(Step::Join(channel.id));
        } else if channel.is_held_up() {
            if let Some(intent) = intent {
                channel.doubts.waive(intent, self.now);
                self.save(&channel)?;
            }
            return Ok(Step::Read(channel.id));
        } else if !has_unsent
            && !owes_resend
            && intent.is_none()
            && due != Repair::Now
            && channel.replace_after.is_none()
        {
            return Ok(Step::Done);
        } else if channel.awaited.is_some() {
            return Ok(Step::Read(channel.id));
        }

        let group = self.group(&channel)?;
        let changes = self.record_changes()?;
        let is_cleared =
            channel.cleared.is_some_and(|(at, seen)| seen == changes && self.is_fresh(at, started));
        if !is_cleared || intent.is_some() || due != Repair::No || group.is_none() {
            let is_direct = conversation.group().is_none();
            let draft = match self.draft(&channel, group.as_ref(), intent, started) {
                Err(Error::Unproved(addresses))
                    if self.may_start_afresh(&channel, &addresses)? =>
                {
                    self.start_afresh(channel, Error::Unproved(addresses))?;
                    return self.next_step(conversation, asked, started);
                }
                outcome => outcome?,
            };
            let step = match draft {
                Err(wanted) => Some(Step::Prove(wanted)),
                Ok(draft) if is_direct && draft.records.iter().any(Record::is_burned) => {
                    Some(self.fall_silent(&channel, &draft, has_unsent)?)
                }
                Ok(draft) if group.is_some() && intent.is_some() && !draft.is_asked => {
                    Some(Step::Done)
                }
                Ok(draft) if group.is_some() && draft.changes_nothing() && due == Repair::No => {
                    channel.cleared = Some((draft.looked_up_at, changes));
                    None
                }
                Ok(draft) => {
                    let missing = draft.missing.into_iter().collect();
                    let is_first = is_direct && self.channel(channel.id)?.is_none();
                    Some(if is_first { Step::Open(missing) } else { Step::Change(missing) })
                }
            };
            if let Some(step) = step {
                return group.map_or(Ok(()), |group| group.keep(self.groups)).map(|()| step);
            }
        }
        let Some(mut group) = group else { return Ok(Step::Join(channel.id)) };
        if let Some(error) = self.stopped(conversation)? {
            return group.keep(self.groups).map(|()| Step::Refuse(error));
        }
        if owes_resend && !self.has_sealed(&channel)? {
            let request = self.seal_resend(&mut channel, &mut group)?;
            group.keep(self.groups)?;
            let next = || self.next_step(conversation, asked, started);
            return request.map_or_else(next, |request| Ok(Step::Resend(channel.id, request)));
        }
        let batch = self.seal_batch(&mut channel, &mut group)?;
        group.keep(self.groups).map(|()| Step::Append(batch))
    }

    /// Stages the commit that [`Step::Change`] calls for, and returns it if it carries out
    /// `intent`. `claimed` is the server's answer for the devices `asked`.
    pub(crate) fn stage_change(
        &self,
        conversation: &Conversation,
        intent: Option<&Intent>,
        asked: &[Leaf],
        claimed: Vec<Checked>,
    ) -> Result<Option<Bytes>> {
        // Another process may have got there first.
        let Some(mut channel) = self.channel_for(conversation, intent)? else { return Ok(None) };
        if channel.pending.is_some() || channel.awaited.is_some() || self.must_join(&channel)? {
            return Ok(None);
        }
        let (group, intent) = (self.group(&channel)?, self.unless_owing(&channel, intent)?);

        let Ok(mut draft) = self.draft(&channel, group.as_ref(), intent, Timestamp::default())?
        else {
            return Ok(None);
        };
        let asked: BTreeSet<_> = asked.iter().collect();
        if draft.missing.iter().any(|leaf| !asked.contains(leaf)) {
            return Ok(None);
        }

        let mut keys =
            group.as_ref().map(|group| group.keys_of(&draft.staying)).unwrap_or_default();
        let add = claimed.into_iter().filter(|checked| {
            draft.missing.contains(&checked.leaf)
                && checked.keys().into_iter().all(|key| keys.insert(key))
                && draft.missing.remove(&checked.leaf)
        });
        let add: Vec<_> = add.collect();
        let added = || add.iter().map(|checked| &checked.leaf);
        if let (Conversation::Direct(peer), None) = (conversation, channel.replace_after)
            && !draft.staying.iter().chain(added()).any(|leaf| leaf.address == *peer)
        {
            return Err(Error::NoKeyPackage(peer.clone()));
        }
        if !draft.missing.is_empty() {
            self.readers_changed(&channel)?;
        }
        // One that gets in at last is remembered, since a recovery owes it what it has missed.
        let joining = BTreeSet::from_iter(added().map(Leaf::id));
        channel
            .passed_over
            .retain(|id, since| self.is_recent(*since, PASS_OVER) || joining.contains(id));
        channel
            .passed_over
            .extend(std::mem::take(&mut draft.missing).iter().map(|leaf| (leaf.id(), self.now)));
        if group.is_some()
            && add.is_empty()
            && draft.changes_nothing()
            && channel.commit_due(self.now) == Repair::No
        {
            return self.save(&channel).map(|()| None);
        }

        let staging = Staging {
            after_commit: channel.replace_after.unwrap_or(channel.last_commit),
            account_change: draft.account_change(group.is_some() || channel.is_returning),
            notes: self.notes(&channel, &draft, added())?,
            deposit: draft.deposit(&self.me.address),
            shows_gap: true,
        };
        // Nobody judges a new group's first commit.
        let (records, base) = match &group {
            Some(_) => (draft.evidence(added()), channel.base),
            None => (Vec::new(), Some(0)),
        };
        let lacks_settings = draft.new_settings.is_none() && self.lacks_settings(&channel)?;
        let Draft { state, remove, is_asked, .. } = draft;
        let change = Change {
            add,
            remove,
            state,
            evidence: pb::CommitEvidence { records, base, lacks_settings },
        };
        let commit = match group {
            Some(group) => group.commit(self.me, change)?,
            None => {
                CURRENT.all(self.txn).put(conversation, &channel.id)?;
                Group::create(self.txn, self.me, channel.id, change)?
            }
        };
        let message = (is_asked && intent.is_some()).then(|| commit.message.clone());
        self.stage(&mut channel, commit, staging).map(|()| message)
    }

    /// The conversations in which a sync has something to do. One that only prepares for sending
    /// leaves out those with no message waiting.
    pub(crate) fn due(&self, for_sending: bool) -> Result<BTreeSet<Conversation>> {
        let commits = self
            .standings()?
            .into_iter()
            .filter(|standing| standing.needs_commit && !for_sending || standing.owes_resend)
            .map(|standing| standing.conversation);
        let mut due = BTreeSet::new();
        for conversation in
            commits.chain(self.waiting()?.into_iter().map(|(conversation, _)| conversation))
        {
            if !self.is_set_back(&conversation)? {
                due.insert(conversation);
            }
        }
        Ok(due)
    }

    /// One side of a direct chat has burned their account, so no commit is owed there any more.
    fn fall_silent(&self, channel: &Channel, draft: &Draft, has_unsent: bool) -> Result<Step> {
        self.change(channel.id, |channel| {
            (channel.holds_revoked, channel.owes_resend, channel.repair) =
                (false, false, Repair::No);
            Ok(())
        })?;
        let burned = draft.records.iter().find(|record| has_unsent && record.is_burned());
        Ok(burned
            .map_or(Step::Done, |record| Step::Refuse(Error::Burned(record.address().clone()))))
    }

    /// The conversation's channel, or a new one if it may have one. `None` for a group that this
    /// account is not in.
    fn channel_for(
        &self,
        conversation: &Conversation,
        intent: Option<&Intent>,
    ) -> Result<Option<Channel>> {
        let id = match (self.current_channel(conversation)?, conversation) {
            (Some(channel), _) => return Ok((!channel.ended).then_some(channel)),
            (None, Conversation::Direct(_)) => ChannelId(random::choice()),
            (None, Conversation::Group(id)) if matches!(intent, Some(Intent::Create(..))) => *id,
            (None, _) => return Ok(None),
        };
        Ok(Some(Channel::outside(id, conversation.clone())))
    }

    /// Leaving waits until what a restore has lost has been sent again, since afterwards it cannot be.
    fn unless_owing<'a>(
        &self,
        channel: &Channel,
        intent: Option<&'a Intent>,
    ) -> Result<Option<&'a Intent>> {
        let waits = matches!(intent, Some(Intent::Leave))
            && channel.owes_resend
            && !self.has_sealed(channel)?
            && self.stopped(&channel.conversation)?.is_none();
        Ok(intent.filter(|_| !waits))
    }

    fn must_join(&self, channel: &Channel) -> Result<bool> {
        Ok(channel.slot.is_none()
            && channel.replace_after.is_none()
            && self.channel(channel.id)?.is_some())
    }

    pub(super) fn is_passed_over(&self, channel: &Channel, leaf: &Leaf) -> bool {
        channel.passed_over.get(&leaf.id()).is_some_and(|&since| self.is_recent(since, PASS_OVER))
    }

    pub(super) fn is_recent(&self, then: Timestamp, lifetime: Duration) -> bool {
        (then..then.plus(lifetime)).contains(&self.now)
    }
}

pub(super) fn not_a_member() -> Error {
    Error::NotAllowed("this account is no longer in the group; ask an admin to add it".into())
}
