//! Each group's name, and the notes in which it travels.

use std::collections::BTreeSet;

use qpc_identity::{AccountKey, PublicKey};
use qpc_wire::{ChannelId, pb};

use super::{
    Device,
    channel::{Channel, Repair},
    draft::Draft,
    membership::{SUMMARIES, Summary},
};
use crate::{
    Conversation, Result,
    mls::{Leaf, Ruling, Settings},
    store::Table,
};

/// Settings that this device has put into a commit of its own.
pub(super) const PROPOSED: Table<(), ChannelId, Settings> = Table::new("proposed settings");

impl Device<'_> {
    /// Takes the settings from whichever note holds the current ones. A note for the account
    /// opens only with its key, which is at hand while logging in.
    pub(crate) fn open_notes(
        &self,
        id: ChannelId,
        notes: &[pb::Note],
        account_key: Option<&AccountKey>,
    ) -> Result<()> {
        let Some(mut summary) = SUMMARIES.all(self.txn).get(&id)? else { return Ok(()) };
        let open = |note: &pb::Note| {
            let secret = if note.device.is_empty() {
                account_key?.to_x25519()
            } else {
                self.me.key.to_x25519()
            };
            Settings::open(id, &secret, &note.sealed)
        };
        let found = notes
            .iter()
            .take(2)
            .filter_map(open)
            .find(|found| found.hash() == summary.settings_hash);
        summary.settings = found.or(summary.settings);
        self.change(id, |channel| {
            (channel.wants_note, channel.note_is_late) = (false, false);
            if summary.current_settings().is_none() && !summary.has_asked {
                channel.repair = Repair::Now;
            }

            self.tell(channel, &mut summary)
        })?;
        Ok(SUMMARIES.all(self.txn).put(&id, &summary)?)
    }

    /// Only the hub has the notes. Reading goes on without them, and each sync asks again.
    pub(crate) fn postpone_notes(&self, id: ChannelId) -> Result<()> {
        let Some(mut summary) = SUMMARIES.all(self.txn).get(&id)? else { return Ok(()) };
        self.change(id, |channel| {
            (channel.wants_note, channel.note_is_late) = (false, true);
            self.tell(channel, &mut summary)
        })?;
        Ok(SUMMARIES.all(self.txn).put(&id, &summary)?)
    }

    /// Asks again for the notes of every group whose name is unknown or out of date.
    pub(crate) fn want_missing_notes(&self) -> Result<()> {
        for summary in SUMMARIES.all(self.txn).values()? {
            if summary.is_member && summary.current_settings().is_none() {
                self.change(summary.id, |channel| {
                    channel.wants_note = channel.slot.is_some();
                    Ok(())
                })?;
            }
        }
        Ok(())
    }

    /// `None` unless they are the current ones.
    pub(super) fn settings(&self, id: ChannelId) -> Result<Option<Settings>> {
        Ok(SUMMARIES
            .all(self.txn)
            .get(&id)?
            .and_then(|summary| summary.current_settings().cloned()))
    }

    pub(super) fn lacks_settings(&self, channel: &Channel) -> Result<bool> {
        Ok(channel.conversation.group().is_some() && self.settings(channel.id)?.is_none())
    }

    /// The name that a warning calls the conversation by.
    pub(super) fn describe(&self, conversation: &Conversation) -> Result<String> {
        Ok(match conversation {
            Conversation::Direct(peer) => format!("the conversation with {peer}"),
            Conversation::Group(id) => {
                let settings =
                    SUMMARIES.all(self.txn).get(id)?.and_then(|summary| summary.settings);
                format!(
                    "the group {}",
                    settings.map_or_else(|| id.to_string(), |settings| settings.name)
                )
            }
        })
    }

    /// The notes that go with a commit: for everyone if it brings new settings, and otherwise for
    /// the accounts that it adds, or adds a device or a key of, and those that have asked.
    pub(super) fn notes<'a>(
        &self,
        channel: &'a Channel,
        draft: &Draft,
        added: impl Iterator<Item = &'a Leaf>,
    ) -> Result<Vec<pb::Note>> {
        if let Some(settings) = &draft.new_settings {
            PROPOSED.all(self.txn).put(&channel.id, settings)?;
        }
        let Some(settings) = draft.new_settings.clone().or(self.settings(channel.id)?) else {
            return Ok(Vec::new());
        };
        let owed: BTreeSet<_> =
            added.chain(&channel.owed_notes).map(|leaf| &leaf.address).collect();
        let mut notes = Vec::new();
        for record in &draft.records {
            let address = record.address();
            if draft.new_settings.is_none()
                && draft.before.is_member(address)
                && !owed.contains(address)
                && !draft.brings_new_key(record)
            {
                continue;
            }
            let note = |key: PublicKey, device| {
                Some(pb::Note {
                    address: address.to_string(),
                    device,
                    sealed: settings.seal(channel.id, key)?,
                })
            };
            notes.extend(note(record.account_key(), bytes::Bytes::new()));
            notes.extend(
                record.devices().iter().filter_map(|&key| note(key, key.device_id(address).into())),
            );
        }
        Ok(notes)
    }

    /// Whoever was not in the group with this device when it asked may be the only one who can answer.
    pub(super) fn ask_for_name_again(&self, id: ChannelId) -> Result<()> {
        let Some(summary) = SUMMARIES.all(self.txn).get(&id)? else { return Ok(()) };
        Ok(SUMMARIES.all(self.txn).put(&id, &Summary { has_asked: false, ..summary })?)
    }

    /// A device that lacks the settings says so in its commit, and a member's next brings them.
    pub(super) fn note_request(&self, channel: &mut Channel, ruling: Ruling) -> Result<()> {
        if ruling.is_join {
            self.ask_for_name_again(channel.id)?;
        } else if !ruling.state.is_member(&ruling.committer.address) {
            // Whoever leaves neither answers nor asks.
        } else if !ruling.lacks_settings {
            channel.owed_notes.clear();
        } else if self.settings(channel.id)?.is_some() {
            channel.owed_notes.insert(ruling.committer);
        }
        if !channel.owed_notes.is_empty() {
            channel.repair = Repair::Now;
        }
        Ok(())
    }
}
