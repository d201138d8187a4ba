//! Changes to the account: revoking a device, and changing the password.

use qpc_identity::Password;
use qpc_wire::{DeviceId, pb};

use super::{
    Client, RECORD_TRIES,
    keys::STALE_PAUSE,
    opaque::{Login, Registration, log_in},
};
use crate::{Error, Result};

impl Client {
    /// Takes another device out of the account, and then out of every conversation. `password` is
    /// the one that opens this home. Revoking a device again succeeds again.
    ///
    /// Whoever has that device and knows the account's password can log in anew and holds the
    /// account key. Then change the password too, and after that rotate the key.
    pub async fn revoke_device(&self, device: DeviceId, password: &Password) -> Result<()> {
        if device == self.device() {
            return Err(Error::Input("a device cannot revoke itself; do it from another".into()));
        }
        let (home_key, mut account_key) = self.0.home.unwrap_keys(password).await?;
        for _ in 0..RECORD_TRIES {
            let record = self.prove(self.address().clone()).await?;
            let is_target =
                |key: &qpc_identity::PublicKey| key.device_id(record.address()) == device;
            if record.revoked().iter().any(is_target) {
                let done = "the device is revoked, but may still be in a conversation".to_owned();
                return self
                    .remove_revoked()
                    .await
                    .map_err(|cause| Error::Unfinished { done, cause: cause.into() });
            } else if !record.devices().iter().any(is_target) {
                return Err(Error::NoSuchDevice(device));
            }
            if record.has_replaced(account_key.public()) {
                account_key = log_in(&self.0.link, self.address(), password).await?.0.account_key;
                self.0.home.wrap_keys(password, &home_key, &account_key).await?;
            }
            let kept = record.devices().iter().filter(|key| !is_target(key)).copied().collect();
            let next = record.next(&account_key, kept);
            let request = pb::RevokeDeviceRequest { record: next.as_bytes().clone() };
            if account_key.public() != record.account_key()
                || !self.publish(&next, &request).await?
            {
                self.pause(STALE_PAUSE).await;
            }
        }
        Err(Error::Unreachable("the directory does not show the revocation yet; try again".into()))
    }

    /// Changes the account's password, and this home's. Other devices go on working, and their
    /// homes open with the old password until [`Client::adopt_password`] is called there.
    ///
    /// If it is cut short, the same call finishes it.
    pub async fn change_password(&self, old: &Password, new: &Password) -> Result<()> {
        let (key, account_key) = self.0.home.unwrap_keys(old).await?;
        // A revoked device learns here that it is one.
        self.sync().await?;
        let unfinished =
            |done: &str, cause: Error| Error::Unfinished { done: done.into(), cause: cause.into() };
        if let Err(error) = self.change_on_server(old, new).await {
            // After a lost answer, only a login says whether the server has the new one.
            match log_in(&self.0.link, self.address(), new).await {
                Ok(_) => {}
                Err(Error::WrongCredentials) => return Err(error),
                Err(cause) => {
                    return Err(unfinished(
                        "the server may have the new password, so keep both",
                        cause,
                    ));
                }
            }
        }
        let wrapped = self.0.home.wrap_keys(new, &key, &account_key).await;
        wrapped.map_err(|cause| {
            unfinished("the server has the new password and this home the old, so keep both", cause)
        })
    }

    /// Makes this home, which opens with `old`, open with the account's password `new` instead.
    pub async fn adopt_password(&self, old: &Password, new: &Password) -> Result<()> {
        let key = self.0.home.unlock(old).await?;
        self.0.link.session().await?.check_domain(&self.0.me)?;
        let (login, _) = log_in(&self.0.link, self.address(), new).await?;
        self.0.home.wrap_keys(new, &key, &login.account_key).await?;
        self.move_password(login, new).await;
        Ok(())
    }

    /// A sync passes over a conversation that has been failing, and only warns of one that fails.
    pub(super) async fn remove_revoked(&self) -> Result<()> {
        self.sync().await?;
        let mut outcome = Ok(());
        for conversation in self.with(|device| device.awaiting_removal()).await? {
            outcome = outcome.and(self.flush(&conversation, true).await);
        }
        outcome
    }

    async fn change_on_server(&self, old: &Password, new: &Password) -> Result<()> {
        let (login, _) = log_in(&self.0.link, self.address(), old).await?;
        self.set_password(login, new).await
    }

    /// Has the server hold `password` under its current OPAQUE key. The login stands even if that
    /// fails: the password is the same either way, and the next login tries again.
    pub(super) async fn move_password(&self, login: Login, password: &Password) {
        if login.is_outdated {
            let _ = self.set_password(login, password).await;
        }
    }

    pub(super) async fn set_password(&self, login: Login, new: &Password) -> Result<()> {
        let (registration, opaque) = Registration::start(self.address(), new)?;
        let answer = self
            .call(&pb::StartPasswordChangeRequest { grant: login.grant.clone(), opaque })
            .await?;
        let (opaque, wrapped_account_key) =
            registration.finish(&answer.opaque, &login.account_key).await?;
        let request = pb::FinishPasswordChangeRequest {
            grant: login.grant,
            opaque,
            opaque_version: answer.opaque_version,
            wrapped_account_key,
        };
        self.call(&request).await.map(drop)
    }
}
