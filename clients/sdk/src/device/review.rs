//! Compares a group's leaves with the records that this device has proved.
//!
//! A revoked device can write until it is removed, so whoever knows of it commits at once. And an
//! admin could add anyone under any name, so a leaf's messages count only once a proof lists it.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use qpc_identity::{Address, Domain, PublicKey, Record};
use qpc_wire::ChannelId;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::{
    Device, Intent,
    channel::{CHANNELS, Channel},
};
use crate::{
    Conversation, Result, Timestamp,
    mls::{GroupState, Leaf},
};

/// After this long, what an unproved leaf has written is shown as a gap, so that a domain which is
/// gone for good does not take the conversation with it.
const LONGEST_STOP: Duration = Duration::from_secs(86_400);

/// In case the reading that a waiver is for breaks off.
const WAIVER_LIFETIME: Duration = Duration::from_secs(300);

/// The leaves whose messages do not count.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Doubts {
    /// Of accounts that are no longer members. MLS lets nobody remove their own leaf.
    pub(super) departed: BTreeSet<Leaf>,
    /// Not in their account's record.
    pub(super) unlisted: BTreeSet<Leaf>,
    /// The accounts that have not been looked up since their unlisted leaves appeared.
    pub(super) unchecked: Vec<Address>,
    /// Those whose domain was out of reach when they were. Reading goes on until one of them writes.
    #[serde(default)]
    pub(super) postponed: BTreeSet<Address>,
    #[serde(default)]
    pub(super) stop: Option<Stop>,
    /// When reading first stopped for each domain that has not answered since.
    #[serde(default)]
    waiting_since: BTreeMap<Domain, Timestamp>,
    /// The domains that are not waited for, from that time until the log has been read.
    #[serde(default)]
    pub(super) waiver: Option<(Timestamp, BTreeSet<Domain>)>,
    /// The position of a commit that has been waited for long enough.
    #[serde(default)]
    pub(super) let_through: Option<u64>,
}

/// Reading has come to an entry by a postponed account.
#[derive(Serialize, Deserialize)]
pub(super) struct Stop {
    pub(super) by: Leaf,
    /// A message can be decrypted only once, so it waits here. A commit waits in the log.
    pub(super) plaintext: Option<ByteBuf>,
}

/// Why an account of another domain could not be looked up.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Absence {
    Away,
    /// This server does not federate with it, so waiting is no use.
    NoPeer,
}

impl Doubts {
    /// The accounts to look up before reading can go on.
    pub(super) fn awaited(&self) -> Vec<Address> {
        let stopped_by = self.stop.as_ref().map(|stop| &stop.by.address);
        // The rest of its domain too, so that an answer ends the wait for all of it.
        let domain = stopped_by.map(Address::domain);
        let others = self.postponed.iter().filter(|it| Some(it.domain()) == domain);
        let awaited: BTreeSet<_> = self.unchecked.iter().chain(stopped_by).chain(others).collect();
        awaited.into_iter().cloned().collect()
    }

    /// To commit, a device must have read the whole log. So it waits no more for a domain whose members
    /// it is to remove, or for any if it is to leave.
    pub(super) fn waive(&mut self, intent: &Intent, now: Timestamp) {
        let is_meant = |address: &&Address| match intent {
            Intent::Remove(removed) => removed.contains(address),
            _ => matches!(intent, Intent::Leave),
        };
        self.waiver =
            Some((now, self.postponed.iter().filter(is_meant).map(Address::domain).collect()));
    }

    fn forget_answered(&mut self) {
        let domains: BTreeSet<_> = self.postponed.iter().map(Address::domain).collect();
        self.waiting_since.retain(|domain, _| domains.contains(domain));
    }

    pub(super) fn is_postponed(&self, leaf: &Leaf) -> bool {
        self.postponed.contains(&leaf.address) && self.unlisted.contains(leaf)
    }
}

impl Device<'_> {
    /// The conversations whose group is known to hold a revoked device.
    pub(crate) fn awaiting_removal(&self) -> Result<Vec<Conversation>> {
        let channels = CHANNELS.all(self.txn).values()?.into_iter();
        Ok(channels
            .filter(|channel| channel.slot.is_some() && channel.holds_revoked)
            .map(|channel| channel.conversation)
            .collect())
    }

    /// These accounts have been looked up for the channel, whatever came of it, but for those that
    /// are `absent`. Gives the one that reading still waits for, if any.
    pub(crate) fn checked(
        &self,
        id: ChannelId,
        addresses: &[Address],
        absent: &BTreeMap<Address, Absence>,
    ) -> Result<Option<Address>> {
        let Some(mut channel) = self.channel(id)? else { return Ok(None) };
        self.review_again(&mut channel)?;
        let (doubts, checked) = (&mut channel.doubts, BTreeSet::from_iter(addresses));
        doubts.unchecked.retain(|address| !checked.contains(address));
        doubts.postponed.retain(|address| !checked.contains(address));
        doubts.postponed.extend(absent.keys().cloned());
        doubts.forget_answered();
        let stop = doubts.stop.as_ref().filter(|stop| checked.contains(&stop.by.address));
        let Some(by) = stop.map(|stop| stop.by.clone()) else {
            return self.save(&channel).map(|()| None);
        };
        if absent.get(&by.address) == Some(&Absence::Away) && doubts.unlisted.contains(&by) {
            let domain = by.address.domain();
            let is_waived = doubts.waiver.as_ref().is_some_and(|(at, domains)| {
                domains.contains(&domain) && self.is_recent(*at, WAIVER_LIFETIME)
            });
            let since = doubts.waiting_since.entry(domain).or_insert(self.now);
            // The clock may have been set back.
            *since = self.now.min(*since);
            if !is_waived && self.is_recent(*since, LONGEST_STOP) {
                return self.save(&channel).map(|()| Some(by.address));
            }
        }
        // An absent account stays postponed, so its next entry gets another lookup.
        match doubts.stop.take().and_then(|stop| stop.plaintext) {
            Some(plaintext) => channel = self.read_kept(channel, by, &plaintext)?,
            None => doubts.let_through = channel.cursor.checked_add(1),
        }
        self.save(&channel).map(|()| None)
    }

    /// The stored records of these accounts have just changed which devices or keys they revoke.
    pub(super) fn note_revocations(&self, addresses: &[&Address]) -> Result<()> {
        for mut channel in CHANNELS.all(self.txn).values()? {
            let is_unconcerned = matches!(&channel.conversation, Conversation::Direct(peer)
                if !addresses.contains(&peer) && !addresses.contains(&&self.me.address));
            if !is_unconcerned {
                self.review_again(&mut channel)?;
                self.save(&channel)?;
            }
        }
        Ok(())
    }

    pub(super) fn review(
        &self,
        channel: &mut Channel,
        state: &GroupState,
        leaves: &BTreeSet<Leaf>,
    ) -> Result<()> {
        let before = std::mem::take(&mut channel.doubts);
        let waiting: BTreeSet<_> = before.unchecked.iter().collect();
        let (doubts, mut record) = (&mut channel.doubts, None::<Record>);
        channel.holds_revoked = false;
        for leaf in leaves {
            let Some(account) = state.member(&leaf.address) else {
                doubts.departed.insert(leaf.clone());
                continue;
            };
            if record.as_ref().is_none_or(|record| *record.address() != leaf.address) {
                record = self.contact(&leaf.address)?.map(|(record, _)| record);
            }
            let (listed, revoked) = record
                .as_ref()
                .map_or((&[][..], &[][..]), |record| (record.devices(), record.revoked()));
            // Until the group has seen the revoking record, the device could join with an older one.
            let is_behind = *leaf == self.me.leaf()
                && !revoked.is_empty()
                && record.as_ref().is_some_and(|record| account.record_version < record.version());
            // Until the group has seen the new key, the old one admits any device.
            let has_old_key =
                record.as_ref().is_some_and(|record| record.overrules(&account.keys()));
            channel.holds_revoked |= is_behind || has_old_key || revoked.contains(&leaf.key);
            // A direct chat's accounts were proved on joining, and under the proved key the rules do the rest.
            let has_proved_key =
                record.as_ref().is_none_or(|record| record.account_key() == account.current_key());
            if (state.charter().is_some() || !has_proved_key)
                && !listed.contains(&leaf.key)
                && !revoked.contains(&leaf.key)
            {
                doubts.unlisted.insert(leaf.clone());
                if !before.unlisted.contains(leaf) || waiting.contains(&leaf.address) {
                    doubts.unchecked.push(leaf.address.clone());
                }
            }
        }
        doubts.unchecked.dedup();
        (doubts.postponed, doubts.stop) = (before.postponed, before.stop);
        (doubts.waiting_since, doubts.let_through) = (before.waiting_since, before.let_through);
        doubts.waiver = before.waiver;
        doubts
            .postponed
            .retain(|address| doubts.unlisted.iter().any(|leaf| leaf.address == *address));
        doubts.forget_answered();
        // Another member may have removed the leaf, but only an admin can say so in a charter.
        if let Some(charter) = state.charter().filter(|_| state.is_admin(&self.me.address)) {
            for (admin, signed) in &charter.admins {
                channel.holds_revoked |=
                    self.last_revoked(admin)?.is_some_and(|last| Some(last) != *signed);
            }
        }
        Ok(())
    }

    pub(super) fn last_revoked(&self, address: &Address) -> Result<Option<PublicKey>> {
        Ok(self.contact(address)?.and_then(|(record, _)| record.revoked().last().copied()))
    }

    fn review_again(&self, channel: &mut Channel) -> Result<()> {
        let Some(group) = self.group(channel)? else { return Ok(()) };
        self.review(channel, &group.state()?, &group.leaves()?)?;
        group.keep(self.groups)
    }
}
