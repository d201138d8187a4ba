//! Finds the groups that still hold a revoked device.
//!
//! Writing needs only the epoch's capability, so such a device can write until it is removed.
//! Whoever knows of it therefore commits at once, without waiting for a message to send.

use qpc_identity::Address;

use super::{
    Device,
    channel::{CHANNELS, Channel},
};
use crate::{Conversation, Result};

impl Device<'_> {
    /// The conversations whose group is known to hold a revoked device.
    pub(crate) fn awaiting_removal(&self) -> Result<Vec<Conversation>> {
        let channels = CHANNELS.all(self.txn).values()?.into_iter();
        Ok(channels
            .filter(|channel| channel.slot.is_some() && channel.holds_revoked)
            .map(|channel| channel.conversation)
            .collect())
    }

    /// The account's stored record has just changed which devices it revokes.
    pub(super) fn note_revocation(&self, address: &Address) -> Result<()> {
        for mut channel in CHANNELS.all(self.txn).values()? {
            if self.accounts(&channel.conversation).contains(address) {
                channel.holds_revoked = self.holds_revoked(&channel)?;
                self.save(&channel)?;
            }
        }
        Ok(())
    }

    pub(super) fn holds_revoked(&self, channel: &Channel) -> Result<bool> {
        for address in self.accounts(&channel.conversation) {
            let record = self.contact(address)?.map(|(record, _)| record);
            if let Some(record) = record.filter(|record| !record.revoked().is_empty())
                && let Some(group) = self.group(channel)?
                && group
                    .leaves()?
                    .iter()
                    .any(|leaf| leaf.address == *address && record.revoked().contains(&leaf.key))
            {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
