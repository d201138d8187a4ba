//! What tests may see of a device, and do with its keys, that a user may not.

use std::collections::BTreeSet;

use qpc_wire::{ChannelId, DeviceId, pb};

use super::Device;
use crate::{
    Result,
    mls::{GroupState, Incoming, Leaf},
};

impl Device<'_> {
    /// The epoch's capability, which two devices share only in one epoch of one group, and its devices.
    pub(crate) fn epoch_of(&self, id: ChannelId) -> Result<Option<(Vec<u8>, BTreeSet<DeviceId>)>> {
        let Some(channel) = self.channel(id)? else { return Ok(None) };
        let Some(group) = self.group(&channel)? else { return Ok(None) };
        Ok(Some((group.capability()?.to_vec(), group.leaves()?.iter().map(Leaf::id).collect())))
    }

    /// Pins `record`, as a thief's device does with its own forgeries.
    pub(crate) fn believe(&self, record: &qpc_identity::Record) -> Result<()> {
        self.save_contact(record, Default::default())
    }

    pub(crate) fn state_of(&self, id: ChannelId) -> Result<GroupState> {
        self.known_state(id).map(Option::unwrap_or_default)
    }

    /// The positions of the messages that its keys open, when it tries every entry past its cursor
    /// and heeds no removal.
    pub(crate) fn eavesdrop(&self, id: ChannelId, entries: &[pb::Entry]) -> Result<Vec<u64>> {
        let Some(channel) = self.channel(id)? else { return Ok(Vec::new()) };
        let Some(mut group) = self.group(&channel)? else { return Ok(Vec::new()) };
        let opens = |entry: &&pb::Entry| match entry.kind() {
            pb::EntryKind::Commit => {
                group.apply(&entry.body);
                false
            }
            _ => matches!(group.decrypt(&entry.body), Incoming::Message { .. }),
        };
        let unread = entries.iter().filter(|entry| entry.position > channel.cursor);
        Ok(unread.filter(opens).map(|entry| entry.position).collect())
    }
}
