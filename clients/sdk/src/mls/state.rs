//! The part of a group's public state that is ours: its accounts, their keys, and its charters.

use std::collections::BTreeMap;

use bytes::Bytes;
use openmls::prelude::{
    Extension, ExtensionType, Extensions, GroupContext, RequiredCapabilitiesExtension,
    UnknownExtension,
};
use prost::Message;
use qpc_identity::{Address, MAX_SUCCESSIONS, PublicKey, Record};
use qpc_wire::{ChannelId, pb};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use sha2::{Digest, Sha256};

use super::{Charter, GROUP_STATE_EXTENSION, Identity, MAX_CHARTERS, charter::Admins};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct GroupState {
    pub(crate) accounts: BTreeMap<Address, Account>,
    /// None in a direct chat. The last is in force, and those before it changed the admins.
    pub(crate) charters: Vec<Charter>,
    /// Rises each time that a new MLS group replaces the channel's.
    pub(crate) era: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Account {
    /// As of the charter in force, or of the start of a direct chat. See [`Account::current_key`].
    pub(crate) key: PublicKey,
    /// Only an admin can sign a charter, so later keys stand beside that one until the next.
    #[serde(default)]
    pub(crate) later_keys: Vec<PublicKey>,
    pub(crate) record_version: u64,
    /// Only an admin can sign a charter, so anyone else who leaves stays listed until the next.
    pub(crate) left: Option<Farewell>,
    /// The version of the charter that added it.
    pub(crate) since: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Farewell {
    pub(crate) device: PublicKey,
    signature: ByteBuf,
}

impl Account {
    pub(crate) fn of(record: &Record) -> Self {
        Self {
            key: record.account_key(),
            later_keys: Vec::new(),
            record_version: record.version(),
            left: None,
            since: 0,
        }
    }

    pub(crate) fn current_key(&self) -> PublicKey {
        self.later_keys.last().copied().unwrap_or(self.key)
    }

    /// Oldest first.
    pub(crate) fn keys(&self) -> Vec<PublicKey> {
        [&[self.key], &self.later_keys[..]].concat()
    }

    /// This entry, brought to what `record` says.
    pub(crate) fn at(&self, record: &Record) -> Self {
        let later_keys =
            record.keys().rsplit(|&key| key == self.key).next().unwrap_or_default().into();
        Self { later_keys, record_version: record.version(), ..self.clone() }
    }

    /// This entry, as a new charter has it.
    pub(super) fn chartered(&self) -> Self {
        Self { key: self.current_key(), later_keys: Vec::new(), ..self.clone() }
    }

    /// Whether the device is the account's is for the caller to check.
    pub(crate) fn has_signed_off(&self, channel: ChannelId, address: &Address) -> bool {
        self.left.as_ref().is_some_and(|left| {
            left.device.signed_farewell(channel, address, self.since, &left.signature)
        })
    }

    /// One entry of a group's state, by itself.
    pub(crate) fn decode(bytes: &[u8]) -> Option<(Address, Self)> {
        Self::parse(&Message::decode(bytes).ok()?)
    }

    pub(crate) fn encode(&self, address: &Address) -> pb::GroupAccount {
        pb::GroupAccount {
            address: address.to_string(),
            account_key: Bytes::copy_from_slice(&self.key.0),
            record_version: self.record_version,
            left: self.left.as_ref().map(|left| pb::Farewell {
                device_key: Bytes::copy_from_slice(&left.device.0),
                signature: Bytes::copy_from_slice(&left.signature),
            }),
            since: self.since,
            later_keys: self.later_keys.iter().map(|key| Bytes::copy_from_slice(&key.0)).collect(),
        }
    }

    fn parse(account: &pb::GroupAccount) -> Option<(Address, Self)> {
        let key = PublicKey::parse(&account.account_key)?;
        let later_keys: Vec<_> =
            account.later_keys.iter().map(|key| PublicKey::parse(key)).collect::<Option<_>>()?;
        if later_keys.len() > MAX_SUCCESSIONS + 1 {
            return None;
        }
        let left = match &account.left {
            Some(left) if left.signature.len() != 64 => return None,
            Some(left) => Some(Farewell {
                device: PublicKey::parse(&left.device_key)?,
                signature: ByteBuf::from(&left.signature[..]),
            }),
            None => None,
        };
        Some((
            Address::from_canonical(&account.address).ok()?,
            Self {
                key,
                later_keys,
                record_version: account.record_version,
                left,
                since: account.since,
            },
        ))
    }
}

impl GroupState {
    /// A direct chat of these accounts.
    #[cfg(test)]
    pub(crate) fn of(records: &[Record]) -> Self {
        let accounts = records.iter().map(|record| (record.address().clone(), Account::of(record)));
        Self { accounts: accounts.collect(), ..Self::default() }
    }

    /// `None` in a direct chat.
    pub(crate) fn charter(&self) -> Option<&Charter> {
        self.charters.last()
    }

    /// Of the charter in force, or 0.
    pub(crate) fn version(&self) -> u64 {
        self.charter().map_or(0, |charter| charter.version)
    }

    pub(crate) fn members(&self) -> impl Iterator<Item = &Address> {
        self.accounts
            .iter()
            .filter(|(_, account)| account.left.is_none())
            .map(|(address, _)| address)
    }

    pub(crate) fn member(&self, address: &Address) -> Option<&Account> {
        self.accounts.get(address).filter(|account| account.left.is_none())
    }

    pub(crate) fn is_member(&self, address: &Address) -> bool {
        self.member(address).is_some()
    }

    pub(crate) fn is_admin(&self, address: &Address) -> bool {
        self.charter().is_some_and(|charter| charter.admins.contains_key(address))
    }

    /// Whether `record` is by a member's account key and at least as new as the group knows, or is
    /// by a key that has replaced it. Whoever stole the old key may have shown any version at all.
    pub(crate) fn accepts(&self, record: &Record) -> bool {
        self.member(record.address()).is_some_and(|account| {
            let key = account.current_key();
            key == record.account_key() && account.record_version <= record.version()
                || record.has_replaced(key)
        })
    }

    /// Brings the entries of these accounts up to date. The next charter must list any that is new.
    pub(crate) fn note_records(&mut self, records: &[Record]) {
        let next = self.charter().map_or(0, |last| last.version + 1);
        for record in records {
            let account = match self.member(record.address()) {
                Some(member) => member.at(record),
                None => Account { since: next, ..Account::of(record) },
            };
            self.accounts.insert(record.address().clone(), account);
        }
    }

    /// Puts the next charter in force, for the members as they now are.
    pub(crate) fn sign_charter(
        &mut self,
        me: &Identity,
        channel: ChannelId,
        admins: Admins,
        settings_hash: [u8; 32],
    ) {
        let version = self.version() + 1;
        self.accounts.retain(|_, account| account.left.is_none());
        for account in self.accounts.values_mut() {
            *account = account.chartered();
        }
        self.charters = self.charters_to_keep();
        let hash = self.hash(&self.charters);
        self.charters.push(Charter::sign(me, channel, version, admins, hash, settings_hash));
    }

    pub(crate) fn sign_farewell(&mut self, me: &Identity, channel: ChannelId) {
        if let Some(account) = self.accounts.get_mut(&me.address) {
            let signature =
                ByteBuf::from(me.key.sign_farewell(channel, &me.address, account.since));
            account.left = Some(Farewell { device: me.key.public(), signature });
        }
    }

    /// The charters that come before the next.
    pub(super) fn charters_to_keep(&self) -> Vec<Charter> {
        let mut charters = self.charters.clone();
        if matches!(&charters[..], [.., before, last] if before.admins.keys().eq(last.admins.keys()))
        {
            charters.pop();
        }
        charters.split_off(charters.len().saturating_sub(MAX_CHARTERS - 1))
    }

    /// Of all that a charter vouches for, with these before it.
    fn hash(&self, earlier: &[Charter]) -> [u8; 32] {
        let fixed = |(address, account): (&Address, &Account)| {
            (
                address.clone(),
                Account { later_keys: Vec::new(), record_version: 0, left: None, ..*account },
            )
        };
        let vouched = Self {
            accounts: self.accounts.iter().map(fixed).collect(),
            charters: earlier.into(),
            era: 0,
        };
        Sha256::digest(vouched.encode()).into()
    }

    /// `None` unless the context's extensions are exactly what [`GroupState::extensions`] writes.
    /// That leaves no room for external senders or anything else that the rules do not judge.
    pub(super) fn parse(context: &GroupContext) -> Option<Self> {
        let state = Self::decode(&context.extensions().unknown(GROUP_STATE_EXTENSION)?.0)?;
        (*context.extensions() == state.extensions()).then_some(state)
    }

    pub(super) fn extensions(&self) -> Extensions<GroupContext> {
        let required = RequiredCapabilitiesExtension::new(
            &[ExtensionType::Unknown(GROUP_STATE_EXTENSION)],
            &[],
            &[],
        );
        Extensions::from_vec(vec![
            Extension::RequiredCapabilities(required),
            Extension::Unknown(GROUP_STATE_EXTENSION, UnknownExtension(self.encode())),
        ])
        .expect("both extensions are valid in a group context")
    }

    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let state = pb::GroupState::decode(bytes).ok()?;
        if state.charters.len() > MAX_CHARTERS {
            return None;
        }
        let state = Self {
            accounts: state.accounts.iter().map(Account::parse).collect::<Option<_>>()?,
            charters: state.charters.iter().map(Charter::parse).collect::<Option<_>>()?,
            era: state.era,
        };
        state.is_sound().then_some(state)
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        pb::GroupState {
            direct: self.charters.is_empty(),
            accounts: self
                .accounts
                .iter()
                .map(|(address, account)| account.encode(address))
                .collect(),
            charters: self.charters.iter().map(Charter::encode).collect(),
            era: self.era,
        }
        .encode_to_vec()
    }

    /// A direct chat has one account or two. A group has an admin for as long as it has anyone.
    fn is_sound(&self) -> bool {
        let Some((charter, earlier)) = self.charters.split_last() else {
            return (1..=2).contains(&self.accounts.len())
                && self.members().count() == self.accounts.len();
        };
        charter.state_hash == self.hash(earlier)
            && charter.admins.keys().all(|admin| self.is_member(admin))
            && charter.admins.is_empty() == self.accounts.is_empty()
            && self.charters.is_sorted_by(|earlier, later| earlier.version < later.version)
    }
}
