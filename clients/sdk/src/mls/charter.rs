//! A charter: an admin's signed word on a group's members, admins and settings.
//!
//! A device that follows the log sees every change, and needs none. One that comes back by
//! external commit takes the group's state from the server, which could have made it up. Charters
//! let it check that state against the admins that it last knew.

use std::collections::BTreeMap;

use bytes::Bytes;
use prost::Message;
use qpc_identity::{Address, PublicKey};
use qpc_wire::{ChannelId, pb};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::{Identity, Leaf};

/// Both bound the group's state, which is hashed with every message.
pub(crate) const MAX_ADMINS: usize = 50;
pub(crate) const MAX_CHARTERS: usize = 32;

/// Each admin, with the device that it had last revoked.
pub(crate) type Admins = BTreeMap<Address, Option<PublicKey>>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Charter {
    pub(crate) version: u64,
    pub(crate) admins: Admins,
    pub(super) state_hash: [u8; 32],
    pub(crate) settings_hash: [u8; 32],
    pub(crate) signer: Leaf,
    signature: ByteBuf,
}

impl Charter {
    pub(super) fn sign(
        me: &Identity,
        channel: ChannelId,
        version: u64,
        admins: Admins,
        state_hash: [u8; 32],
        settings_hash: [u8; 32],
    ) -> Self {
        let unsigned = Self {
            version,
            admins,
            state_hash,
            settings_hash,
            signer: me.leaf(),
            signature: ByteBuf::new(),
        };
        Self {
            signature: ByteBuf::from(me.key.sign_charter(channel, &unsigned.terms())),
            ..unsigned
        }
    }

    /// Whether the signer's key is its account's is for the caller to check.
    pub(crate) fn is_signed(&self, channel: ChannelId) -> bool {
        self.signer.key.signed_charter(channel, &self.terms(), &self.signature)
    }

    pub(crate) fn parse(charter: &pb::Charter) -> Option<Self> {
        if charter.admins.len() > MAX_ADMINS
            || charter.signature.len() != 64
            || !(1..=u64::from(u32::MAX)).contains(&charter.version)
        {
            return None;
        }
        let address = |text: &String| Address::from_canonical(text).ok();
        let admin = |admin: &pb::Admin| {
            Some((address(&admin.address)?, PublicKey::parse(&admin.last_revoked)))
        };
        Some(Self {
            version: charter.version,
            admins: charter.admins.iter().map(admin).collect::<Option<_>>()?,
            state_hash: charter.state_hash[..].try_into().ok()?,
            settings_hash: charter.settings_hash[..].try_into().ok()?,
            signer: Leaf {
                address: address(&charter.signer)?,
                key: PublicKey::parse(&charter.signer_key)?,
            },
            signature: ByteBuf::from(&charter.signature[..]),
        })
    }

    pub(crate) fn encode(&self) -> pb::Charter {
        pb::Charter {
            version: self.version,
            admins: self
                .admins
                .iter()
                .map(|(address, revoked)| pb::Admin {
                    address: address.to_string(),
                    last_revoked: revoked
                        .map(|key| Bytes::copy_from_slice(&key.0))
                        .unwrap_or_default(),
                })
                .collect(),
            state_hash: Bytes::copy_from_slice(&self.state_hash),
            settings_hash: Bytes::copy_from_slice(&self.settings_hash),
            signer: self.signer.address.to_string(),
            signer_key: Bytes::copy_from_slice(&self.signer.key.0),
            signature: Bytes::copy_from_slice(&self.signature),
        }
    }

    fn terms(&self) -> Vec<u8> {
        pb::Charter { signature: Bytes::new(), ..self.encode() }.encode_to_vec()
    }
}
