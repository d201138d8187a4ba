//! The conversation list: what an account's devices share through the server, sealed. It holds
//! blocks, the keys of direct contacts, and each group's last charter.
//!
//! Every part only ever moves forward, so devices merge in any order, and a server that shows an
//! old list undoes nothing on a device that has seen a newer one.

use std::collections::BTreeMap;

use prost::Message;
use qpc_identity::{AccountKey, Address, PublicKey, Record};
use qpc_keyring::Key;
use qpc_wire::{ChannelId, limits::LIST_BYTES, pb};
use serde::{Deserialize, Serialize};
use zeroize::ZeroizeOnDrop;

use super::{Device, content};
use crate::{
    Conversation, Error, Event, Result,
    mls::Charter,
    store::{Table, Txn},
};

const KEY: Table<(), (), ListKey> = Table::new("list key");
const PROGRESS: Table<(), (), Progress> = Table::new("list progress");

/// How often each account has been blocked or unblocked. An odd count means blocked.
const BLOCKS: Table<(), Address, (Address, u64)> = Table::new("block");
const PINS: Table<(), Address, (Address, PublicKey)> = Table::new("listed key");
const CHARTERS: Table<(), ChannelId, (ChannelId, Charter)> = Table::new("listed charter");

const MAX_BLOCKS: usize = 10_000;

/// Room for padding and the rest of the request.
const MAX_BYTES: usize = LIST_BYTES - (128 << 10);

#[derive(Serialize, Deserialize, ZeroizeOnDrop)]
pub(crate) struct ListKey([u8; 32]);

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
    pins: BTreeMap<Address, PublicKey>,
    charters: BTreeMap<ChannelId, Charter>,
}

impl ListKey {
    pub(crate) fn of(account_key: &AccountKey) -> Self {
        Self(*Key::derive(account_key.expose(), "qpc conversation list v1").expose())
    }

    pub(crate) fn save(&self, txn: &Txn<'_>) -> Result<()> {
        if KEY.all(txn).get(&())?.is_none() {
            KEY.all(txn).put(&(), self)?;
        }
        Ok(())
    }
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

    /// `None` while the home has no key for the list, which it gets with the password.
    pub(crate) fn list_request(&self) -> Result<Option<pb::GetListRequest>> {
        let known_version = self.progress()?.version;
        Ok(self.list_key()?.map(|_| pb::GetListRequest { known_version }))
    }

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
        if theirs.is_none() && response.version > 0 {
            let text = "the server's copy of this account's conversation list does not open, and is replaced";
            self.notify(Event::Warning { text: text.into() })?;
        }
        let (ours, theirs) = (self.list()?, theirs.unwrap_or_default());
        for (address, &changes) in &theirs.blocks {
            if ours.blocks.get(address).is_none_or(|&own| own < changes) {
                BLOCKS.all(self.txn).put(address, &(address.clone(), changes))?;
            }
        }
        for (address, &key) in &theirs.pins {
            if !ours.pins.contains_key(address) {
                PINS.all(self.txn).put(address, &(address.clone(), key))?;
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
            PINS.all(self.txn).put(peer, &(peer.clone(), record.account_key()))?;
            self.list_changed()?;
        }
        Ok(())
    }

    /// A key that another of the account's devices has pinned holds for this one too.
    pub(super) fn check_listed_key(&self, record: &Record) -> Result<()> {
        match PINS.all(self.txn).get(record.address())? {
            Some((address, key)) if key != record.account_key() => Err(Error::KeyChanged(address)),
            _ => Ok(()),
        }
    }

    fn list(&self) -> Result<List> {
        Ok(List {
            blocks: BLOCKS.all(self.txn).values()?.into_iter().collect(),
            pins: PINS.all(self.txn).values()?.into_iter().collect(),
            charters: CHARTERS.all(self.txn).values()?.into_iter().collect(),
        })
    }

    fn list_key(&self) -> Result<Option<Key>> {
        Ok(KEY.all(self.txn).get(&())?.and_then(|key| Key::from_bytes(&key.0)))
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
            || self.pins.keys().any(|address| !other.pins.contains_key(address))
            || self.charters.iter().any(is_newer)
    }

    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        let list = pb::ConversationList::decode(bytes).ok()?;
        let address = |text: &str| Address::from_canonical(text).ok();
        let block = |block: &pb::Block| {
            Some((address(&block.address)?, u32::try_from(block.changes).ok()?.into()))
        };
        let pin = |pin: &pb::PinnedKey| {
            Some((address(&pin.address)?, PublicKey::parse(&pin.account_key)?))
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
        let pin = |(address, key): (&Address, &PublicKey)| pb::PinnedKey {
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
