//! The conversation list: what an account's devices share through the server, sealed. It holds
//! blocks, the keys of direct contacts, and each group's last charter.
//!
//! Every part only ever moves forward, so devices merge in any order, and a server that shows an
//! old list undoes nothing on a device that has seen a newer one.

use std::collections::BTreeMap;

use prost::Message;
use qpc_identity::{Address, PublicKey, Record};
use qpc_wire::{ChannelId, limits::LIST_BYTES, pb};
use serde::{Deserialize, Serialize};

use super::{Device, content};
use crate::{Conversation, Error, Event, Result, mls::Charter, store::Table};

const PROGRESS: Table<(), (), Progress> = Table::new("list progress");

/// How often each account has been blocked or unblocked. An odd count means blocked.
const BLOCKS: Table<(), Address, (Address, u64)> = Table::new("block");
const PINS: Table<(), Address, (Address, PublicKey)> = Table::new("listed key");
/// Of a record under each of those keys.
const PIN_VERSIONS: Table<(), Address, u64> = Table::new("listed key version");
const CHARTERS: Table<(), ChannelId, (ChannelId, Charter)> = Table::new("listed charter");

const MAX_BLOCKS: usize = 10_000;

/// Room for padding and the rest of the request.
const MAX_BYTES: usize = LIST_BYTES - (128 << 10);

#[derive(Default, Serialize, Deserialize)]
struct Progress {
    /// The server's version that was last merged.
    version: u64,
    /// This device's changes, and how many of them that version holds.
    changes: u64,
    uploaded: u64,
}

/// A list on its way to the server.
pub(crate) struct Upload {
    pub(crate) request: pb::PutListRequest,
    changes: u64,
}

#[derive(Default, PartialEq, Eq)]
pub(super) struct List {
    blocks: BTreeMap<Address, u64>,
    pins: BTreeMap<Address, (PublicKey, u64)>,
    charters: BTreeMap<ChannelId, Charter>,
}

impl Device<'_> {
    pub(crate) fn blocked(&self) -> Result<Vec<Address>> {
        let blocks =
            BLOCKS.all(self.txn).values()?.into_iter().filter(|(_, changes)| changes % 2 == 1);
        let mut blocked: Vec<_> = blocks.map(|(address, _)| address).collect();
        blocked.sort();
        Ok(blocked)
    }

    pub(crate) fn set_blocked(&self, address: &Address, blocked: bool) -> Result<()> {
        if *address == self.me.address {
            return Err(Error::Input("an account cannot block itself".into()));
        } else if self.is_blocked(address)? == blocked {
            return Ok(());
        } else if blocked && self.blocked()?.len() >= MAX_BLOCKS {
            return Err(Error::NotAllowed(format!(
                "an account blocks at most {MAX_BLOCKS} others; unblock one first"
            )));
        }
        let changes = BLOCKS.all(self.txn).get(address)?.map_or(0, |(_, changes)| changes);
        BLOCKS.all(self.txn).put(address, &(address.clone(), changes + 1))?;
        self.list_changed()
    }

    pub(crate) fn list_request(&self) -> Result<pb::GetListRequest> {
        Ok(pb::GetListRequest { known_version: self.progress()?.version })
    }

    /// It does nothing while the home has no key for the list.
    pub(crate) fn merge_list(
        &self,
        request: &pb::GetListRequest,
        response: &pb::GetListResponse,
    ) -> Result<()> {
        let Some(key) = self.list_key()?.filter(|_| response.version != request.known_version)
        else {
            return Ok(());
        };
        let opened = key.open(self.me.address.as_str().as_bytes(), &response.sealed).ok();
        let theirs = opened.and_then(|bytes| List::decode(&bytes));
        if theirs.is_none() && !response.sealed.is_empty() {
            let text = "the server's copy of this account's conversation list does not open, and is replaced";
            self.notify(Event::Warning { text: text.into() })?;
        }
        let (ours, theirs) = (self.list()?, theirs.unwrap_or_default());
        for (address, &changes) in &theirs.blocks {
            if ours.blocks.get(address).is_none_or(|&own| own < changes) {
                BLOCKS.all(self.txn).put(address, &(address.clone(), changes))?;
            }
        }
        for (address, &(key, version)) in &theirs.pins {
            // What this device has proved for itself is not for a stolen one to overwrite.
            if ours.pins.get(address).is_none_or(|&(_, own)| own < version)
                && self.contact(address)?.is_none_or(|(record, _)| {
                    record.descends_from(key) && version <= record.version()
                })
            {
                self.save_pin(address, key, version)?;
            }
        }
        for (&id, charter) in &theirs.charters {
            if ours.charters.get(&id).is_none_or(|own| own.version < charter.version)
                && self.channel(id)?.is_none_or(|channel| !channel.ended)
            {
                CHARTERS.all(self.txn).put(&id, &(id, charter.clone()))?;
            }
        }
        for id in ours.charters.keys().filter(|id| !theirs.charters.contains_key(id)) {
            // Another device has left a group that this one never joined.
            if self.channel(*id)?.is_none() {
                CHARTERS.all(self.txn).delete(id)?;
            }
        }
        let progress = self.progress()?;
        let changes = progress.changes + u64::from(self.list()?.trimmed().adds_to(&theirs));
        Ok(PROGRESS
            .all(self.txn)
            .put(&(), &Progress { version: response.version, changes, ..progress })?)
    }

    /// `None` if the server has all that this device knows.
    pub(crate) fn list_upload(&self) -> Result<Option<Upload>> {
        let Progress { version, changes, uploaded } = self.progress()?;
        let Some(key) = self.list_key()?.filter(|_| changes != uploaded) else { return Ok(None) };
        let encoded = self.list()?.trimmed().encode();
        let sealed = key.seal(self.me.address.as_str().as_bytes(), &content::pad(encoded)).into();
        Ok(Some(Upload { request: pb::PutListRequest { after_version: version, sealed }, changes }))
    }

    /// A write, so that a synced transaction takes all earlier ones to the disk. Otherwise a loss of
    /// power and a restore could leave the list with a charter that no device has the group of.
    pub(crate) fn secure_list(&self) -> Result<()> {
        Ok(PROGRESS.all(self.txn).put(&(), &self.progress()?)?)
    }

    pub(crate) fn list_uploaded(&self, upload: &Upload, version: u64) -> Result<()> {
        let progress = Progress { version, uploaded: upload.changes, ..self.progress()? };
        Ok(PROGRESS.all(self.txn).put(&(), &progress)?)
    }

    pub(super) fn is_blocked(&self, address: &Address) -> Result<bool> {
        Ok(BLOCKS.all(self.txn).get(address)?.is_some_and(|(_, changes)| changes % 2 == 1))
    }

    pub(super) fn listed_charter(&self, id: ChannelId) -> Result<Option<Charter>> {
        Ok(CHARTERS.all(self.txn).get(&id)?.map(|(_, charter)| charter))
    }

    /// `None` once the account is out of the group.
    pub(super) fn list_charter(&self, id: ChannelId, charter: Option<&Charter>) -> Result<()> {
        match (self.listed_charter(id)?, charter) {
            (None, None) => return Ok(()),
            (Some(listed), Some(charter)) if listed.version >= charter.version => return Ok(()),
            (_, Some(charter)) => CHARTERS.all(self.txn).put(&id, &(id, charter.clone()))?,
            (_, None) => CHARTERS.all(self.txn).delete(&id)?,
        }
        self.list_changed()
    }

    pub(super) fn list_peer(&self, conversation: &Conversation) -> Result<()> {
        if let Conversation::Direct(peer) = conversation
            && PINS.all(self.txn).get(peer)?.is_none()
            && let Some((record, _)) = self.contact(peer)?
        {
            self.list_key_of(&record)?;
        }
        Ok(())
    }

    /// The key that the account's devices have pinned, which holds for one that has pinned none.
    pub(super) fn listed_key(&self, address: &Address) -> Result<Option<PublicKey>> {
        Ok(PINS.all(self.txn).get(address)?.map(|(_, key)| key))
    }

    pub(super) fn list_key_of(&self, record: &Record) -> Result<()> {
        self.save_pin(record.address(), record.account_key(), record.version())?;
        self.list_changed()
    }

    /// The list has a new key, so the server's is to be read, and this device's written, once more.
    /// A thief may have written the old one, so only pins that this device has proved carry over.
    pub(super) fn list_anew(&self) -> Result<()> {
        for (address, _) in PINS.all(self.txn).values()? {
            match self.contact(&address)? {
                Some((record, _)) => {
                    self.save_pin(&address, record.account_key(), record.version())?
                }
                None => PINS.all(self.txn).delete(&address)?,
            }
        }
        self.read_list_anew()
    }

    /// The server's versions say nothing any more of what it holds.
    pub(super) fn read_list_anew(&self) -> Result<()> {
        PROGRESS.all(self.txn).put(&(), &Progress { version: 0, ..self.progress()? })?;
        self.list_changed()
    }

    fn save_pin(&self, address: &Address, key: PublicKey, version: u64) -> Result<()> {
        PINS.all(self.txn).put(address, &(address.clone(), key))?;
        Ok(PIN_VERSIONS.all(self.txn).put(address, &version)?)
    }

    fn list(&self) -> Result<List> {
        let pin = |(address, key): (Address, PublicKey)| {
            let version = PIN_VERSIONS.all(self.txn).get(&address)?.unwrap_or_default();
            Ok((address, (key, version)))
        };
        Ok(List {
            blocks: BLOCKS.all(self.txn).values()?.into_iter().collect(),
            pins: PINS.all(self.txn).values()?.into_iter().map(pin).collect::<Result<_>>()?,
            charters: CHARTERS.all(self.txn).values()?.into_iter().collect(),
        })
    }

    fn progress(&self) -> Result<Progress> {
        Ok(PROGRESS.all(self.txn).get(&())?.unwrap_or_default())
    }

    fn list_changed(&self) -> Result<()> {
        let progress = self.progress()?;
        Ok(PROGRESS
            .all(self.txn)
            .put(&(), &Progress { changes: progress.changes + 1, ..progress })?)
    }
}

impl List {
    /// Without a charter or a pin, a new device only has to trust what it first sees.
    fn trimmed(mut self) -> Self {
        while self.encode().len() > MAX_BYTES && !(self.charters.is_empty() && self.pins.is_empty())
        {
            if self.charters.is_empty() {
                self.pins = self.pins.into_iter().skip(1).step_by(2).collect();
            }
            self.charters = self.charters.into_iter().skip(1).step_by(2).collect();
        }
        self
    }

    /// Whether merging this into `other` would change it.
    fn adds_to(&self, other: &Self) -> bool {
        let is_newer = |(id, own): (&ChannelId, &Charter)| {
            other.charters.get(id).is_none_or(|listed| listed.version < own.version)
        };
        self.blocks != other.blocks
            || self.pins.iter().any(|(address, (_, own))| {
                other.pins.get(address).is_none_or(|(_, listed)| listed < own)
            })
            || self.charters.iter().any(is_newer)
    }

    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        let list = pb::ConversationList::decode(bytes).ok()?;
        let address = |text: &str| Address::from_canonical(text).ok();
        let block = |block: &pb::Block| {
            Some((address(&block.address)?, u32::try_from(block.changes).ok()?.into()))
        };
        let pin = |pin: &pb::PinnedKey| {
            Some((address(&pin.address)?, (PublicKey::parse(&pin.account_key)?, pin.version)))
        };
        let charter = |group: &pb::ListedGroup| {
            Some((ChannelId::parse(&group.channel).ok()?, Charter::parse(group.charter.as_ref()?)?))
        };
        Some(Self {
            blocks: list.blocks.iter().map(block).collect::<Option<_>>()?,
            pins: list.pins.iter().map(pin).collect::<Option<_>>()?,
            charters: list.groups.iter().map(charter).collect::<Option<_>>()?,
        })
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let block = |(address, &changes): (&Address, _)| pb::Block {
            address: address.to_string(),
            changes,
        };
        let pin = |(address, &(key, version)): (&Address, &(PublicKey, u64))| pb::PinnedKey {
            version,
            address: address.to_string(),
            account_key: key.0.to_vec().into(),
        };
        let group = |(&id, charter): (&ChannelId, &Charter)| pb::ListedGroup {
            channel: id.into(),
            charter: Some(charter.encode()),
        };
        pb::ConversationList {
            blocks: self.blocks.iter().map(block).collect(),
            pins: self.pins.iter().map(pin).collect(),
            groups: self.charters.iter().map(group).collect(),
            padding: Default::default(),
        }
        .encode_to_vec()
    }
}
