//! Compares a group's leaves with the records that this device has proved.
//!
//! A revoked device can write until it is removed, so whoever knows of it commits at once. And an
//! admin could add anyone under any name, so a leaf's messages count only once a proof lists it.

use std::collections::BTreeSet;

use qpc_identity::{Address, PublicKey, Record};
use qpc_wire::ChannelId;
use serde::{Deserialize, Serialize};

use super::{
    Device,
    channel::{CHANNELS, Channel},
};
use crate::{
    Conversation, Result,
    mls::{GroupState, Leaf},
};

/// The leaves whose messages do not count.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Doubts {
    /// Of accounts that are no longer members. MLS lets nobody remove their own leaf.
    pub(super) departed: BTreeSet<Leaf>,
    /// Not in their account's record.
    pub(super) unlisted: BTreeSet<Leaf>,
    /// The accounts that have not been looked up since their unlisted leaves appeared.
    pub(super) unchecked: Vec<Address>,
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

    /// These accounts have been looked up for the channel, whatever came of it.
    pub(crate) fn checked(&self, id: ChannelId, addresses: &[Address]) -> Result<()> {
        self.change(id, |channel| {
            self.review_again(channel)?;
            let checked: BTreeSet<_> = addresses.iter().collect();
            channel.doubts.unchecked.retain(|address| !checked.contains(address));
            Ok(())
        })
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
