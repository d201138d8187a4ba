//! The key of the conversation list. It is derived from the account key, which a device cannot unwrap
//! without the password, so whoever rotates that hands the new one over to each device.

use qpc_identity::{AccountKey, PublicKey, Record};
use qpc_keyring::Key;
use qpc_wire::pb;
use serde::{Deserialize, Serialize};
use zeroize::{ZeroizeOnDrop, Zeroizing};

use super::{
    Device,
    channel::{Digest, digest},
};
use crate::{
    Result,
    mls::Envelope,
    store::{Table, Txn},
};

const KEY: Table<(), (), Secret> = Table::new("list key");

/// The account key that it is derived from. Without this row, that is the account's first.
const SOURCE: Table<(), (), PublicKey> = Table::new("list key source");
const LAST_HANDOVER: Table<(), (), Digest> = Table::new("last handover");

const HANDOVER: Envelope = Envelope("qpc handover v1");

pub(crate) struct ListKey {
    secret: Secret,
    source: PublicKey,
}

#[derive(Serialize, Deserialize, ZeroizeOnDrop)]
struct Secret([u8; 32]);

impl ListKey {
    pub(crate) fn of(account_key: &AccountKey) -> Self {
        let secret =
            Secret(*Key::derive(account_key.expose(), "qpc conversation list v1").expose());
        Self { secret, source: account_key.public() }
    }

    /// For each device of `record`, whose key is `account_key`.
    pub(crate) fn handovers(account_key: &AccountKey, record: &Record) -> Vec<pb::Handover> {
        let (address, secret) = (record.address(), Self::of(account_key).secret);
        let signed = Zeroizing::new(
            [&secret.0[..], &account_key.sign_list_key(address, &secret.0)].concat(),
        );
        let handover = |&key: &PublicKey| pb::Handover {
            device: key.device_id(address).into(),
            // A device with a useless key must not stop a rotation.
            sealed: HANDOVER
                .seal(key, address.as_str().as_bytes(), &signed)
                .unwrap_or(vec![0].into()),
        };
        record.devices().iter().map(handover).collect()
    }

    /// Only into a home that has none.
    pub(crate) fn save(&self, txn: &Txn<'_>) -> Result<()> {
        if KEY.all(txn).get(&())?.is_none() { self.replace(txn) } else { Ok(()) }
    }

    fn replace(&self, txn: &Txn<'_>) -> Result<()> {
        KEY.all(txn).put(&(), &self.secret)?;
        Ok(SOURCE.all(txn).put(&(), &self.source)?)
    }
}

impl Device<'_> {
    pub(crate) fn is_new_handover(&self, sealed: &[u8]) -> Result<bool> {
        Ok(!sealed.is_empty() && LAST_HANDOVER.all(self.txn).get(&())? != Some(digest(sealed)))
    }

    /// Says whether the account's key, as last proved, signed what is in it.
    pub(crate) fn take_handover(&self, sealed: &[u8]) -> Result<bool> {
        let (address, source) = (&self.me.address, self.own_record()?.account_key());
        let opened = HANDOVER.open(&self.me.key.to_x25519(), address.as_str().as_bytes(), sealed);
        let parts = opened.as_ref().and_then(|opened| opened.split_first_chunk());
        let Some((&secret, _)) =
            parts.filter(|(key, signature)| source.signed_list_key(address, *key, signature))
        else {
            return Ok(false);
        };
        ListKey { secret: Secret(secret), source }.replace(self.txn)?;
        LAST_HANDOVER.all(self.txn).put(&(), &digest(sealed))?;
        self.list_anew().map(|()| true)
    }

    /// `None` also once its account key has been replaced, since a thief may have that.
    pub(super) fn list_key(&self) -> Result<Option<Key>> {
        let own = self.own_record()?;
        let is_current =
            !own.is_rotated() || SOURCE.all(self.txn).get(&())? == Some(own.account_key());
        Ok(KEY
            .all(self.txn)
            .get(&())?
            .filter(|_| is_current)
            .and_then(|key| Key::from_bytes(&key.0)))
    }
}
