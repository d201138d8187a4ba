//! The part of a group's public state that is ours: its accounts, their keys and record versions.

use std::collections::BTreeMap;

use bytes::Bytes;
use openmls::prelude::{
    Extension, ExtensionType, Extensions, GroupContext, RequiredCapabilitiesExtension,
    UnknownExtension,
};
use prost::Message;
use qpc_identity::{Address, PublicKey, Record};
use qpc_wire::pb;

use super::GROUP_STATE_EXTENSION;

/// The state of a direct chat: one account or two.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct GroupState {
    pub(crate) accounts: BTreeMap<Address, Account>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Account {
    pub(crate) key: PublicKey,
    pub(crate) record_version: u64,
}

impl GroupState {
    pub(crate) fn of(records: &[Record]) -> Self {
        let account = |record: &Record| Account {
            key: record.account_key(),
            record_version: record.version(),
        };
        Self {
            accounts: records
                .iter()
                .map(|record| (record.address().clone(), account(record)))
                .collect(),
        }
    }

    /// Whether `record` is by a member's account key, and at least as new as the group knows.
    pub(crate) fn accepts(&self, record: &Record) -> bool {
        self.accounts.get(record.address()).is_some_and(|account| {
            account.key == record.account_key() && account.record_version <= record.version()
        })
    }

    /// `None` unless the context's extensions are exactly what [`GroupState::extensions`] writes.
    /// That leaves no room for external senders or anything else that the rules do not judge.
    pub(super) fn parse(context: &GroupContext) -> Option<Self> {
        let state =
            pb::GroupState::decode(&context.extensions().unknown(GROUP_STATE_EXTENSION)?.0[..])
                .ok()?;
        if !(1..=2).contains(&state.accounts.len()) {
            return None;
        }
        let account = |account: &pb::GroupAccount| {
            let key = PublicKey::parse(&account.account_key)?;
            Some((
                Address::from_canonical(&account.address).ok()?,
                Account { key, record_version: account.record_version },
            ))
        };
        let state = Self { accounts: state.accounts.iter().map(account).collect::<Option<_>>()? };
        (*context.extensions() == state.extensions()).then_some(state)
    }

    pub(super) fn extensions(&self) -> Extensions<GroupContext> {
        let account = |(address, account): (&Address, &Account)| pb::GroupAccount {
            address: address.to_string(),
            account_key: Bytes::copy_from_slice(&account.key.0),
            record_version: account.record_version,
            admin: false,
        };
        let state =
            pb::GroupState { direct: true, accounts: self.accounts.iter().map(account).collect() };
        let required = RequiredCapabilitiesExtension::new(
            &[ExtensionType::Unknown(GROUP_STATE_EXTENSION)],
            &[],
            &[],
        );
        Extensions::from_vec(vec![
            Extension::RequiredCapabilities(required),
            Extension::Unknown(GROUP_STATE_EXTENSION, UnknownExtension(state.encode_to_vec())),
        ])
        .expect("both extensions are valid in a group context")
    }
}
