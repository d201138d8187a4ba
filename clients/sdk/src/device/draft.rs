//! Works out the commit that would bring a group in line with its accounts' records, and with
//! what the user asks of it.

use std::collections::BTreeSet;

use prost::Message;
use qpc_identity::{Address, Record};
use qpc_wire::{ErrorCode, WireError, pb};

use super::{Device, Intent, Wanted, channel::Channel, intent::Terms};
use crate::{
    Conversation, Error, Result, Timestamp,
    mls::{Group, GroupState, Leaf, Settings},
};

/// In a group of more accounts, proving them all for each message would take seconds.
const ALWAYS_PROVED: usize = 50;

pub(super) struct Draft {
    /// The state before the commit, and after it.
    pub(super) before: GroupState,
    pub(super) state: GroupState,
    /// Of every member, unless this account is leaving.
    pub(super) records: Vec<Record>,
    /// When the oldest of them was looked up.
    pub(super) looked_up_at: Timestamp,
    pub(super) staying: BTreeSet<Leaf>,
    pub(super) remove: BTreeSet<Leaf>,
    pub(super) missing: BTreeSet<Leaf>,
    /// Whether it carries out an intent.
    pub(super) is_asked: bool,
    pub(super) new_settings: Option<Settings>,
}

impl Draft {
    pub(super) fn changes_nothing(&self) -> bool {
        !self.is_asked
            && self.remove.is_empty()
            && self.missing.is_empty()
            && self.state.charters == self.before.charters
            && !self.records.iter().any(|record| self.brings_new_key(record))
    }

    pub(super) fn brings_new_key(&self, record: &Record) -> bool {
        self.before
            .member(record.address())
            .is_some_and(|member| member.current_key() != record.account_key())
    }

    /// The records that members need in order to judge a commit that adds `added`.
    pub(super) fn evidence<'a>(
        &'a self,
        added: impl Iterator<Item = &'a Leaf>,
    ) -> Vec<bytes::Bytes> {
        let touched: BTreeSet<_> = added.chain(&self.remove).map(|leaf| &leaf.address).collect();
        let needed = self.records.iter().filter(|record| {
            touched.contains(record.address())
                || self
                    .before
                    .member(record.address())
                    .is_none_or(|member| member.at(record) != *member)
        });
        needed.map(|record| record.as_bytes().clone()).collect()
    }

    /// A sync must go on even where an invalid commit has left the server with other accounts. A
    /// device `knows_best` while it is in the group, or has seen more than a restored server.
    pub(super) fn account_change(&self, knows_best: bool) -> pb::AccountChange {
        match &self.state {
            state
                if state.charters.is_empty()
                    || self.is_asked && state.charters != self.before.charters =>
            {
                pb::AccountChange::Unspecified
            }
            _ if knows_best => pb::AccountChange::Restore,
            _ => pb::AccountChange::Keep,
        }
    }

    /// What the server is to keep of a change in the members. `me` commits it.
    pub(super) fn deposit(&self, me: &Address) -> Vec<u8> {
        if self.state.charters != self.before.charters {
            return self.state.encode();
        }
        let own = self.state.accounts.get(me).filter(|own| own.left.is_some());
        own.map(|own| own.encode(me).encode_to_vec()).unwrap_or_default()
    }
}

impl Device<'_> {
    /// The inner error lists the accounts to look up first. With no `group`, the draft is of a
    /// new one.
    pub(super) fn draft(
        &self,
        channel: &Channel,
        group: Option<&Group<'_>>,
        intent: Option<&Intent>,
        started: Timestamp,
    ) -> Result<Result<Draft, Vec<Wanted>>> {
        let me = &self.me.address;
        let before = match group {
            Some(group) => group.state()?,
            None => self.known_state(channel.id)?.unwrap_or_default(),
        };
        // A replacement changes nothing, so that the others can check it against what they know.
        let intent = channel.intent(intent).filter(|_| channel.replace_after.is_none());
        let (terms, is_asked) = self.terms(channel, &before, intent)?;
        let leaves = group.map_or_else(|| Ok([self.me.leaf()].into()), Group::leaves)?;
        let mut draft = Draft {
            state: before.clone(),
            before,
            records: Vec::new(),
            looked_up_at: self.now,
            staying: leaves,
            remove: BTreeSet::new(),
            missing: BTreeSet::new(),
            is_asked,
            new_settings: terms.settings.clone(),
        };
        // Whoever leaves encrypts nothing more there, and so needs no proofs.
        if terms.members.contains(me) {
            let wanted = self.look_up_members(&mut draft, channel, &terms, started)?;
            if !wanted.is_empty() {
                return Ok(Err(wanted));
            }
            self.compare_leaves(&mut draft, channel)?;
        }
        self.settle_state(&mut draft, channel, &terms, group.is_some())?;
        Ok(Ok(draft))
    }

    /// The terms after the commit, and whether an intent changes them.
    fn terms(
        &self,
        channel: &Channel,
        before: &GroupState,
        intent: Option<&Intent>,
    ) -> Result<(Terms, bool)> {
        if let Conversation::Direct(peer) = &channel.conversation {
            let members = [self.me.address.clone(), peer.clone()].into();
            return Ok((Terms { members, ..Terms::default() }, false));
        }
        let terms = Terms::of(before);
        let Some(intent) = intent else { return Ok((terms, false)) };
        let name = self.settings(channel.id)?.map(|settings| settings.name);
        let asked = intent.apply(&terms, name.as_deref(), &self.me.address)?;
        Ok(asked.map_or((terms, false), |asked| (asked, true)))
    }

    fn look_up_members(
        &self,
        draft: &mut Draft,
        channel: &Channel,
        terms: &Terms,
        started: Timestamp,
    ) -> Result<Vec<Wanted>> {
        if terms.members.len()
            > if draft.is_asked { self.device_limit()? } else { self.largest_group()? }
        {
            return Err(self.too_many_devices()?);
        }
        let mut stale = Vec::new();
        for address in &terms.members {
            // A group that is being replaced may have held any version at all.
            let member = draft.before.member(address).filter(|_| channel.slot.is_some());
            // An older record would make a device that has just joined look revoked.
            let keys =
                || channel.record_keys.get(address).map(|keys| keys.line()).unwrap_or_default();
            let shown = channel.record_versions.get(address).map(|&version| (version, keys()));
            let claims = member
                .map(|member| (member.record_version, member.keys()))
                .into_iter()
                .chain(shown);
            // Whoever stole a key may have shown any version under it.
            let known = self.contact(address)?;
            let claims = claims.filter(|(_, keys)| {
                !known.as_ref().is_some_and(|(record, _)| record.overrules(keys))
            });
            let wanted = Wanted {
                address: address.clone(),
                least: claims.map(|(version, _)| version).max().unwrap_or_default(),
                may_confirm: terms.members.len() > ALWAYS_PROVED
                    && member.is_some()
                    && *address != self.me.address,
            };
            match self.fresh_record(&wanted, started)? {
                Some((record, _))
                    if record.is_burned()
                        && !draft.before.is_member(address)
                        && channel.conversation.group().is_some() =>
                {
                    return Err(Error::Burned(address.clone()));
                }
                Some((record, _)) if channel.has_seen_past(address, record.account_key()) => {
                    return Err(Error::Withheld(address.clone()));
                }
                Some((record, at)) => {
                    draft.records.push(record);
                    draft.looked_up_at = draft.looked_up_at.min(at);
                }
                None => stale.push(wanted),
            }
        }
        Ok(stale)
    }

    fn compare_leaves(&self, draft: &mut Draft, channel: &Channel) -> Result<()> {
        let leaves_of = |record: &Record| {
            let leaf = |&key| Leaf { address: record.address().clone(), key };
            record.devices().iter().map(leaf).collect::<Vec<_>>()
        };
        let mut listed: BTreeSet<_> = draft.records.iter().flat_map(leaves_of).collect();
        let me = self.me.leaf();
        if !listed.contains(&me) {
            return Err(WireError::new(
                ErrorCode::UnknownDevice,
                "the account no longer lists this device; log in on a new home",
            )
            .into());
        }
        // The devices of someone who left have thrown their keys away, and come back by invitation.
        let goes = |leaf: &Leaf| {
            *leaf != me && !(listed.contains(leaf) && draft.before.is_member(&leaf.address))
        };
        #[cfg(test)]
        let goes = |leaf: &Leaf| goes(leaf) && !crate::simulation::Bug::KeepsRemovedLeaves.is_on();
        draft.remove = draft.staying.extract_if(.., goes).collect();

        let is_new = |address: &Address| draft.is_asked && !draft.before.is_member(address);
        listed.retain(|leaf| !draft.staying.contains(leaf));
        let (new, late): (Vec<_>, Vec<_>) =
            listed.into_iter().partition(|leaf| is_new(&leaf.address));
        let room = self.device_limit()?.saturating_sub(draft.staying.len());
        let Some(room) = room.checked_sub(new.len()) else { return Err(self.too_many_devices()?) };
        // A member's new device waits outside a full group, and holds nobody's messages up.
        let late = late.into_iter().filter(|leaf| !self.is_passed_over(channel, leaf)).take(room);
        draft.missing = new.into_iter().chain(late).collect();
        Ok(())
    }

    fn settle_state(
        &self,
        draft: &mut Draft,
        channel: &Channel,
        terms: &Terms,
        is_in_group: bool,
    ) -> Result<()> {
        let (me, before, state) = (&self.me.address, &draft.before, &mut draft.state);
        // No commit leads from a thief's key to the owner's. A replacement does.
        let forged = draft.records.iter().filter(|record| {
            before.member(record.address()).is_some_and(|member| {
                !record.descends_from(member.current_key())
                    && (is_in_group || !record.overrules(&member.keys()))
            })
        });
        let forged: Vec<_> = forged.map(|record| record.address().clone()).collect();
        if !forged.is_empty() {
            return Err(Error::Unproved(forged));
        }
        state.note_records(&draft.records);
        if let Some(after_commit) = channel.replace_after.filter(|_| !is_in_group) {
            // Past a leap, so that it follows any era that a restore has lost.
            state.era = after_commit.max(channel.era + 1).max(channel.leapt);
        }
        let admin = |address: &Address| {
            // Whoever leaves has looked nobody up, and may know less than the last charter.
            let signed = before.charter().and_then(|old| old.admins.get(address));
            let kept = signed.filter(|_| !terms.members.contains(me));
            Ok((
                address.clone(),
                kept.map_or_else(|| self.last_revoked(address), |&kept| Ok(kept))?,
            ))
        };
        let admins = terms.admins.iter().map(admin).collect::<Result<_>>()?;
        // A device that joins later learns only from the charter which devices may no longer sign.
        let has_revoked = is_in_group
            && before.is_admin(me)
            && before.charter().is_some_and(|old| old.admins != admins);
        if !draft.is_asked && !has_revoked {
            return Ok(());
        }
        match (before.charter(), &terms.settings) {
            (Some(_), _) if !before.is_admin(me) => state.sign_farewell(self.me, channel.id),
            (old, settings) => {
                let hash =
                    settings.as_ref().map(Settings::hash).or(old.map(|old| old.settings_hash));
                state.accounts.retain(|address, _| terms.members.contains(address));
                state.sign_charter(self.me, channel.id, admins, hash.unwrap_or_default());
            }
        }
        Ok(())
    }

    fn too_many_devices(&self) -> Result<Error> {
        let limit = self.device_limit()?;
        Ok(Error::NotAllowed(format!("a group holds at most {limit} devices; add fewer people")))
    }
}
