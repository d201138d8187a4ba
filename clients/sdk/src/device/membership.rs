//! What this device knows of each group's people, and the events that follow from changes.

use std::collections::BTreeSet;

use qpc_identity::Address;
use qpc_wire::ChannelId;
use serde::{Deserialize, Serialize};

use super::{Device, Intent, channel::Channel, intent::Terms, names::PROPOSED, plan::not_a_member};
use crate::{
    Conversation, Error, Event, GroupChange, GroupId, Result,
    mls::{GroupState, Leaf, Settings},
    store::Table,
};

pub(super) const SUMMARIES: Table<(), ChannelId, Summary> = Table::new("group");

/// A group as this device last knew it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Group {
    pub id: GroupId,
    /// `None` until a member has handed it to this device.
    pub name: Option<String>,
    /// False once the account has left or been removed. The history stays.
    pub is_member: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Member {
    pub address: Address,
    pub is_admin: bool,
}

/// Why the group has a new state.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Cause {
    Own,
    /// Another device's commit, or its invitation.
    Other,
    Joined {
        is_news: bool,
    },
}

/// What a list of groups needs, apart from the state, which can be large.
#[derive(Serialize, Deserialize)]
pub(super) struct Summary {
    pub(super) id: ChannelId,
    pub(super) is_member: bool,
    /// The last that this device was given. They may be out of date.
    pub(super) settings: Option<Settings>,
    pub(super) settings_hash: [u8; 32],
    /// The change that is shown once the name has been asked for.
    pub(super) untold: Option<Untold>,
    /// Whether a commit of this device has asked the members for these settings.
    pub(super) has_asked: bool,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Untold {
    Added { by: Option<Address>, is_news: bool },
    Renamed { by: Option<Address>, is_news: bool },
}

impl Summary {
    pub(super) fn current_settings(&self) -> Option<&Settings> {
        self.settings.as_ref().filter(|settings| settings.hash() == self.settings_hash)
    }
}

impl Device<'_> {
    /// By name, and then by id.
    pub(crate) fn groups(&self) -> Result<Vec<Group>> {
        let group = |summary: Summary| Group {
            id: summary.id,
            name: summary.settings.map(|settings| settings.name),
            is_member: summary.is_member,
        };
        let mut groups: Vec<_> = SUMMARIES.all(self.txn).values()?.into_iter().map(group).collect();
        groups.sort_by(|one, other| (&one.name, one.id).cmp(&(&other.name, other.id)));
        Ok(groups)
    }

    pub(crate) fn members(&self, id: ChannelId) -> Result<Vec<Member>> {
        let state = self.state_as_member(id)?;
        let member = |address: &Address| Member {
            address: address.clone(),
            is_admin: state.is_admin(address),
        };
        Ok(state.members().map(member).collect())
    }

    /// Refuses what can be refused before any work is done.
    pub(crate) fn check_intent(&self, id: ChannelId, intent: &Intent) -> Result<()> {
        let terms = Terms::of(&self.state_as_member(id)?);
        intent.apply(&terms, None, &self.me.address)?;
        intent.check_names(&terms)
    }

    /// Marks the group to be left, and takes all that came from it out of sight.
    pub(crate) fn decline(&self, id: ChannelId) -> Result<()> {
        self.check_member(id)?;
        self.discard(&Conversation::Group(id))?;
        self.change(id, |channel| {
            channel.declined = true;
            Ok(())
        })
    }

    pub(super) fn check_member(&self, id: ChannelId) -> Result<()> {
        match SUMMARIES.all(self.txn).get(&id)? {
            Some(summary) if summary.is_member => Ok(()),
            Some(_) => Err(not_a_member()),
            None => Err(Error::NoSuchGroup(id.to_string())),
        }
    }

    /// Keeps the group's new state, and shows how it differs from the last. `leaves` is `None` if
    /// this device could not follow the commit.
    pub(super) fn note_membership(
        &self,
        channel: &mut Channel,
        state: GroupState,
        leaves: Option<&BTreeSet<Leaf>>,
        cause: Cause,
    ) -> Result<()> {
        let (me, id) = (&self.me.address, channel.id);
        let Some(charter) = state.charter() else { return self.list_peer(&channel.conversation) };
        let was_awaiting = channel.awaited.is_some();
        match &channel.awaited {
            Some(awaited) if awaited.version == charter.version && awaited != charter => {
                return self.leave_group(channel);
            }
            Some(awaited) if awaited.version > charter.version => {}
            _ => channel.awaited = None,
        }
        let mut known = self.known(id)?.unwrap_or_default();
        let mut summary = SUMMARIES.all(self.txn).get(&id)?.unwrap_or(Summary {
            id,
            is_member: false,
            settings: None,
            settings_hash: [0; 32],
            untold: None,
            has_asked: false,
        });
        let is_next = known.state.charter().is_some_and(|last| last.version + 1 == charter.version);
        let is_news = matches!(cause, Cause::Other | Cause::Joined { is_news: true });
        let by = |is_sure: bool| is_sure.then(|| charter.signer.address.clone());
        if summary.is_member {
            for (change, by) in changes(&known.state, &state, by(is_next)) {
                self.record_change(channel, by, change, is_news)?;
            }
            if summary.settings_hash != charter.settings_hash && summary.untold.is_none() {
                summary.untold = Some(Untold::Renamed { by: by(is_next), is_news });
            }
        } else if cause != (Cause::Joined { is_news: false }) {
            summary.untold =
                Some(Untold::Added { by: by(!matches!(cause, Cause::Joined { .. })), is_news });
        }
        summary.has_asked = cause == Cause::Own
            || summary.has_asked && summary.settings_hash == charter.settings_hash;
        (summary.is_member, summary.settings_hash) = (state.is_member(me), charter.settings_hash);
        let proposed = PROPOSED.all(self.txn).get(&id)?;
        summary.settings =
            proposed.filter(|ours| ours.hash() == charter.settings_hash).or(summary.settings);
        if summary.current_settings().is_some() || !summary.is_member {
            self.tell(channel, &mut summary)?;
        }
        channel.wants_note = summary.current_settings().is_none();
        channel.ended = !summary.is_member;
        if channel.ended || leaves.is_none() {
            self.leave_group(channel)?;
        }
        if channel.ended && std::mem::take(&mut channel.declined) {
            summary.settings = None;
        }

        for (address, version) in std::mem::take(&mut channel.record_versions) {
            let is_proved = self.contact(&address)?.is_some_and(|(record, _)| {
                record.version() >= version
                    && !channel.has_seen_past(&address, record.account_key())
            });
            channel
                .record_versions
                .extend((state.is_member(&address) && !is_proved).then_some((address, version)));
        }
        channel.record_keys.retain(|address, _| channel.record_versions.contains_key(address));
        // Until the awaited charter the group could be made up, and must not turn this device
        // against the true one.
        if !was_awaiting {
            known.note_departures(&state);
        }
        if let Some(leaves) = leaves.filter(|_| channel.awaited.is_none()) {
            self.note_devices(&mut known, &state, leaves)?;
        }
        self.list_charter(id, summary.is_member.then_some(charter))?;
        SUMMARIES.all(self.txn).put(&id, &summary)?;
        known.state = state;
        self.save_known(id, &known)
    }

    /// The server says that the account is not in the group, and the log has not shown why.
    pub(super) fn expel(&self, channel: &mut Channel) -> Result<()> {
        let summary = SUMMARIES.all(self.txn).get(&channel.id)?;
        if let Some(summary) = summary.filter(|summary| summary.is_member) {
            if !channel.declined {
                let reason =
                    "the server has closed the group to this account, with any that were unread";
                self.record_gap(&channel.conversation, reason)?;
            }
            self.record_change(
                channel,
                None,
                GroupChange::Removed(vec![self.me.address.clone()]),
                true,
            )?;
            SUMMARIES.all(self.txn).put(&channel.id, &Summary { is_member: false, ..summary })?;
        }
        (channel.ended, channel.declined, channel.replace_after) = (true, false, None);
        self.list_charter(channel.id, None)
    }

    fn state_as_member(&self, id: ChannelId) -> Result<GroupState> {
        self.check_member(id)?;
        Ok(self.known_state(id)?.unwrap_or_default())
    }

    pub(super) fn tell(&self, channel: &Channel, summary: &mut Summary) -> Result<()> {
        let name = summary.current_settings().map(|settings| settings.name.clone());
        match (summary.untold.take(), name) {
            (Some(Untold::Added { by, is_news }), _) => self.record_change(
                channel,
                by,
                GroupChange::Added(vec![self.me.address.clone()]),
                is_news,
            ),
            (Some(Untold::Renamed { by, is_news }), Some(name)) => {
                self.record_change(channel, by, GroupChange::Renamed(name), is_news)
            }
            (untold, _) => {
                summary.untold = untold;
                Ok(())
            }
        }
    }

    fn record_change(
        &self,
        channel: &Channel,
        by: Option<Address>,
        change: GroupChange,
        is_news: bool,
    ) -> Result<()> {
        if channel.declined {
            return Ok(());
        }
        self.append(&channel.conversation, &Event::Group { group: channel.id, by, change }, is_news)
    }
}

/// Each with who made it. `signer` is known if the charter is the very next.
fn changes(
    before: &GroupState,
    after: &GroupState,
    signer: Option<Address>,
) -> Vec<(GroupChange, Option<Address>)> {
    let only_in = |one: &GroupState, other: &GroupState| -> Vec<Address> {
        one.members().filter(|address| !other.is_member(address)).cloned().collect()
    };
    let admins_only_in = |one: &GroupState, other: &GroupState| -> Vec<Address> {
        let differs = |address: &&Address| one.is_admin(address) && !other.is_admin(address);
        after.members().filter(differs).cloned().collect()
    };
    let (left, removed): (Vec<_>, Vec<_>) =
        only_in(before, after).into_iter().partition(|address| {
            after.accounts.contains_key(address) || signer.as_ref() == Some(address)
        });
    let by_signer = [
        (GroupChange::Removed as fn(_) -> _, removed),
        (GroupChange::Added, only_in(after, before)),
        (GroupChange::Promoted, admins_only_in(after, before)),
        (GroupChange::Demoted, admins_only_in(before, after)),
    ];
    let by_signer = by_signer.into_iter().filter(|(_, people)| !people.is_empty());
    let left =
        left.into_iter().map(|address| (GroupChange::Left(vec![address.clone()]), Some(address)));
    left.chain(by_signer.map(|(change, people)| (change(people), signer.clone()))).collect()
}
