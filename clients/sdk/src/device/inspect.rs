//! What tests may see of a device, and do with its keys, that a user may not.

use std::collections::BTreeSet;

use qpc_identity::{PublicKey, Record};
use qpc_wire::{ChannelId, DeviceId, pb};

use super::Device;
use crate::{
    Result,
    mls::{GroupState, Incoming, Leaf, Ruling},
};

impl Device<'_> {
    /// The epoch's capability, which two devices share only in one epoch of one group, and its devices.
    pub(crate) fn epoch_of(&self, id: ChannelId) -> Result<Option<(Vec<u8>, BTreeSet<DeviceId>)>> {
        let Some(channel) = self.channel(id)? else { return Ok(None) };
        let Some(group) = self.group(&channel)? else { return Ok(None) };
        Ok(Some((group.capability()?.to_vec(), group.leaves()?.iter().map(Leaf::id).collect())))
    }

    /// Pins `record`, as a thief's device does with its own forgeries.
    pub(crate) fn believe(&self, record: &Record) -> Result<()> {
        self.save_contact(record, Default::default())
    }

    /// Whether it would turn down a valid commit to `state` from `committer`.
    pub(crate) fn would_be_usurped(
        &self,
        id: ChannelId,
        committer: Leaf,
        state: GroupState,
    ) -> Result<bool> {
        let ruling =
            Ruling { committer, is_join: false, records: Vec::new(), state, lacks_settings: false };
        self.is_usurped(&self.channel(id)?.unwrap(), &ruling)
    }

    /// Whether it would take `key` as replaced, after a commit to `state` that carries `record`.
    pub(crate) fn would_see_past(
        &self,
        id: ChannelId,
        record: &Record,
        state: &GroupState,
        key: PublicKey,
    ) -> Result<bool> {
        let mut channel = self.channel(id)?.unwrap();
        channel.note_records(std::slice::from_ref(record), state);
        Ok(channel.has_seen_past(record.address(), key))
    }

    /// Sends all of its messages in the channel again, as if a restore had lost them.
    pub(crate) fn resend_all(&self, id: ChannelId) -> Result<()> {
        self.change(id, |channel| self.begin_recovery(channel, 0..u64::MAX))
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
