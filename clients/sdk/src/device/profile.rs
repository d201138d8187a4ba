//! Who this device is.

use qpc_identity::{Address, DeviceKey, Record};
use serde::{Deserialize, Serialize};
use zeroize::ZeroizeOnDrop;

use super::Device;
use crate::{
    Error, Result, Timestamp,
    mls::{GroupCache, Identity},
    store::{Table, Txn},
};

const PROFILE: Table<(), (), Profile> = Table::new("profile");
const MESSAGE_LIMIT: Table<(), (), u64> = Table::new("message limit");

#[derive(Serialize, Deserialize, ZeroizeOnDrop)]
pub(crate) struct Profile {
    #[zeroize(skip)]
    address: Address,
    device_key: [u8; 32],
}

impl Profile {
    /// Saves a new device, and pins its account's key from `record`.
    pub(crate) fn create(txn: &Txn<'_>, me: &Identity, record: &Record) -> Result<()> {
        PROFILE
            .all(txn)
            .put(&(), &Self { address: me.address.clone(), device_key: *me.key.expose() })?;
        Device { txn, me, groups: &GroupCache::default(), now: Timestamp::default() }
            .pin(record, Timestamp::default())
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
        Ok(MESSAGE_LIMIT
            .all(self.txn)
            .get(&())?
            .unwrap_or(qpc_wire::pb::Limits::DEFAULT.message_bytes))
    }

    pub(crate) fn set_message_limit(&self, bytes: u64) -> Result<()> {
        if self.message_limit()? != bytes {
            MESSAGE_LIMIT.all(self.txn).put(&(), &bytes)?;
        }
        Ok(())
    }
}
