//! Who this device is.

use qpc_identity::{Address, DeviceKey, Record};
use qpc_wire::pb;
use serde::{Deserialize, Serialize};
use zeroize::ZeroizeOnDrop;

use super::{Device, ListKey};
use crate::{
    Error, Result, Timestamp,
    mls::{GroupCache, Identity},
    store::{Table, Txn},
};

const PROFILE: Table<(), (), Profile> = Table::new("profile");
const MESSAGE_LIMIT: Table<(), (), u64> = Table::new("message limit");
const FILE_LIMIT: Table<(), (), u64> = Table::new("attachment limit");
const DEVICE_LIMIT: Table<(), (), u32> = Table::new("device limit");

#[derive(Serialize, Deserialize, ZeroizeOnDrop)]
pub(crate) struct Profile {
    #[zeroize(skip)]
    address: Address,
    device_key: [u8; 32],
}

impl Profile {
    /// Saves a new device, and pins its account's key from `record`.
    pub(crate) fn create(
        txn: &Txn<'_>,
        me: &Identity,
        record: &Record,
        list_key: &ListKey,
    ) -> Result<()> {
        list_key.save(txn)?;
        PROFILE
            .all(txn)
            .put(&(), &Self { address: me.address.clone(), device_key: *me.key.expose() })?;
        Device { txn, me, groups: &GroupCache::default(), now: Timestamp::default() }
            .pin(record, Timestamp::default())
            .map(drop)
    }

    /// Under the wrong key, no row is found.
    pub(crate) fn identity(txn: &Txn<'_>) -> Result<Identity> {
        let profile = PROFILE.all(txn).get(&())?.ok_or(Error::WrongHomePassword)?;
        Ok(Identity {
            address: profile.address.clone(),
            key: DeviceKey::from_bytes(&profile.device_key).ok_or(Error::WrongHomePassword)?,
        })
    }
}

impl Device<'_> {
    /// The server's limit when last heard from, so that it holds offline too.
    pub(crate) fn message_limit(&self) -> Result<u64> {
        Ok(MESSAGE_LIMIT.all(self.txn).get(&())?.unwrap_or(pb::Limits::DEFAULT.message_bytes))
    }

    pub(crate) fn attachment_limit(&self) -> Result<u64> {
        Ok(FILE_LIMIT.all(self.txn).get(&())?.unwrap_or(pb::Limits::DEFAULT.attachment_bytes))
    }

    /// The most devices in a channel.
    pub(super) fn device_limit(&self) -> Result<usize> {
        Ok(DEVICE_LIMIT.all(self.txn).get(&())?.unwrap_or(pb::Limits::DEFAULT.channel_devices)
            as usize)
    }

    /// The most accounts in a group that this device takes part in. The limit may have been lowered.
    pub(super) fn largest_group(&self) -> Result<usize> {
        Ok(self.device_limit()?.max(pb::Limits::DEFAULT.channel_devices as usize))
    }

    pub(crate) fn set_limits(&self, limits: &pb::Limits) -> Result<()> {
        if self.message_limit()? != limits.message_bytes {
            MESSAGE_LIMIT.all(self.txn).put(&(), &limits.message_bytes)?;
        }
        if ![0, self.attachment_limit()?].contains(&limits.attachment_bytes) {
            FILE_LIMIT.all(self.txn).put(&(), &limits.attachment_bytes)?;
        }
        if ![0, self.device_limit()?].contains(&(limits.channel_devices as usize)) {
            DEVICE_LIMIT.all(self.txn).put(&(), &limits.channel_devices)?;
        }
        Ok(())
    }
}
