//! Rotates the account key, and sets the recovery key.

use std::time::Duration;

use bytes::Bytes;
use qpc_identity::{AccountKey, Address, Password, PublicKey, Record, RecoveryCode};
use qpc_wire::{ErrorCode, pb};

use super::{
    Account, Client, RECORD_TRIES,
    opaque::{Login, Wrapping, log_in},
};
use crate::{Error, Result, device::ListKey, link::Link, mls::Envelope};

const RECOVERY: Envelope = Envelope("qpc recovery copy v1");

/// How long the directory is given to show a change that got there first.
pub(super) const STALE_PAUSE: Duration = Duration::from_millis(300);

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rotation {
    pub account: Account,
    /// The account had a recovery key that this device neither made nor used. That may be a thief's,
    /// so it no longer works.
    pub dropped_recovery_key: bool,
}

impl Client {
    /// Replaces the account key by one that the old key signs for, and tells every conversation.
    /// Contacts accept it unasked, and the account's other devices go on working.
    ///
    /// The password gives the new key too. So after a theft, first revoke the device and change the
    /// password.
    pub async fn rotate_account_key(&self, password: &Password) -> Result<Rotation> {
        let (home_key, _) = self.0.home.unwrap_keys(password).await?;
        self.sync().await?;
        let (login, wrapping) = log_in(&self.0.link, self.address(), password).await?;
        let (new, own_recovery_key) =
            (AccountKey::generate(), self.with(|device| device.own_recovery_key()).await?);
        let mut dropped_recovery_key = false;
        let record = self.update_account(&login, |current| {
            let kept = current.recovery_key().filter(|&key| Some(key) == own_recovery_key);
            dropped_recovery_key = kept != current.recovery_key();
            rotation(current, (&login.account_key, &new), kept, &wrapping)
        });
        let record = record.await?;
        let spread = async {
            self.0.home.wrap_keys(password, &home_key, &new).await?;
            self.prove(self.address().clone()).await?;
            self.remove_revoked().await
        };
        let done = "the key is rotated, but a conversation may still take the old one".to_owned();
        spread.await.map_err(|cause| Error::Unfinished { done, cause: cause.into() })?;
        Ok(Rotation { account: record.into(), dropped_recovery_key })
    }

    /// Makes a recovery key, in place of any other. Whoever has it can set a new password, with
    /// [`Client::recover`]. Nobody can show it again.
    pub async fn create_recovery_key(&self, password: &Password) -> Result<RecoveryCode> {
        let code = RecoveryCode::generate();
        self.set_recovery_key(password, Some(code.key().public())).await.map(|()| code)
    }

    pub async fn remove_recovery_key(&self, password: &Password) -> Result<()> {
        self.set_recovery_key(password, None).await
    }

    /// Has the server publish what `change` makes of the proved record, which it returns.
    pub(super) async fn update_account(
        &self,
        login: &Login,
        mut change: impl FnMut(&Record) -> Result<(Record, pb::UpdateAccountRequest)>,
    ) -> Result<Record> {
        for _ in 0..RECORD_TRIES {
            // Not the login's record: a version after an older one would undo what came since.
            let current = self.prove(self.address().clone()).await?;
            if current.account_key() == login.account_key.public() {
                let (next, request) = change(&current)?;
                let (grant, record) = (login.grant.clone(), next.as_bytes().clone());
                if self
                    .publish(&next, &pb::UpdateAccountRequest { grant, record, ..request })
                    .await?
                {
                    return Ok(next);
                }
            }
            self.pause(STALE_PAUSE).await;
        }
        Err(Error::Unreachable(
            "the directory does not show the account as the server has it; try again".into(),
        ))
    }

    /// Sends a `request` that holds `record`. Says whether it was taken, or another got there first.
    pub(super) async fn publish(
        &self,
        record: &Record,
        request: &impl qpc_wire::Call,
    ) -> Result<bool> {
        let (signed, taken) = (record.clone(), record.clone());
        self.with_synced(move |device| device.signing(&signed)).await?;
        match self.call(request).await {
            Err(error) if error.code() == Some(ErrorCode::Stale) => return Ok(false),
            outcome => drop(outcome?),
        }
        self.with(move |device| device.acknowledged(&taken)).await.map(|()| true)
    }

    async fn set_recovery_key(&self, password: &Password, key: Option<PublicKey>) -> Result<()> {
        self.sync().await?;
        let (login, _) = log_in(&self.0.link, self.address(), password).await?;
        if let Some(key) = key {
            self.with_synced(move |device| device.set_own_recovery_key(key)).await?;
        }
        let update = self.update_account(&login, |current| {
            let next = current.with_recovery_key(&login.account_key, key);
            let sealed_account_key = recovery_copy(&next, &login.account_key)?;
            Ok((next, pb::UpdateAccountRequest { sealed_account_key, ..Default::default() }))
        });
        match update.await {
            Err(cause) if cause.is_transient() => Err(Error::Unfinished {
                done: "any earlier recovery key may no longer work".into(),
                cause: cause.into(),
            }),
            outcome => outcome.map(drop),
        }
    }
}

/// The record that rotates from the first of `keys` to the second, and all that goes with it.
fn rotation(
    current: &Record,
    (old, new): (&AccountKey, &AccountKey),
    recovery_key: Option<PublicKey>,
    wrapping: &Wrapping,
) -> Result<(Record, pb::UpdateAccountRequest)> {
    let next = current.rotated(old, new, recovery_key);
    let request = pb::UpdateAccountRequest {
        wrapped_account_key: wrapping.wrap(next.address(), new),
        handovers: ListKey::handovers(new, &next),
        sealed_account_key: recovery_copy(&next, new)?,
        ..Default::default()
    };
    Ok((next, request))
}

/// Empty if the record has no recovery key.
fn recovery_copy(record: &Record, account_key: &AccountKey) -> Result<Bytes> {
    let seal = |key| RECOVERY.seal(key, record.address().as_str().as_bytes(), account_key.expose());
    let sealed = record.recovery_key().map_or(Some(Bytes::new()), seal);
    sealed.ok_or_else(|| {
        Error::Input("nothing can be sealed to the recovery key; make another".into())
    })
}

pub(super) async fn log_in_by_recovery(
    link: &Link,
    address: &Address,
    code: &RecoveryCode,
) -> Result<Login> {
    let (session, key) = (link.session().await?, code.key());
    let signature = key.sign_recovery(address, &session.nonce).to_vec().into();
    let request = pb::RecoverRequest { address: address.to_string(), signature };
    let granted = link.call_on(&session, None, &request).await?;
    let seed =
        RECOVERY.open(&key.to_x25519(), address.as_str().as_bytes(), &granted.sealed_account_key);
    Login::check(address, seed, &granted.record, granted.grant)
}
