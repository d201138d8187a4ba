//! Rotates the account key, and sets the recovery key.

use std::time::Duration;

use qpc_identity::{AccountKey, Address, Password, Record, RecoveryCode};
use qpc_wire::{ErrorCode, pb};

use super::{
    Account, Client, RECORD_TRIES,
    opaque::{Login, Wrapping, log_in},
};
use crate::{Error, Result, device::ListKey, link::Link};

/// How long the directory is given to show a change that got there first.
pub(super) const STALE_PAUSE: Duration = Duration::from_millis(300);

impl Client {
    /// Replaces the account key by one that the old key signs for, and tells every conversation.
    /// Contacts accept it unasked, and the account's other devices go on working.
    ///
    /// It ends the recovery key, which a thief may have too. The password gives the new key, so after
    /// a theft first change that, and revoke every device that is not the owner's.
    pub async fn rotate_account_key(&self, password: &Password) -> Result<Account> {
        let home_key = self.0.home.unlock(password).await?;
        self.sync().await?;
        let (login, wrapping) = log_in(&self.0.link, self.address(), password).await?;
        let new = AccountKey::generate();
        let record = self.update_account(&login, |current| {
            let next = current.rotated(&login.account_key, &new);
            let (wrapped_account_key, handovers) =
                (wrapping.wrap(self.address(), &new), ListKey::handovers(&new, &next));
            (
                next,
                pb::UpdateAccountRequest { wrapped_account_key, handovers, ..Default::default() },
            )
        });
        let record = record.await?;
        let spread = async {
            self.0.home.wrap_keys(password, &home_key, &new).await?;
            self.prove(self.address().clone()).await?;
            self.remove_revoked().await
        };
        let done = "the key is rotated, but a conversation may still take the old one".to_owned();
        spread.await.map_err(|cause| Error::Unfinished { done, cause: cause.into() })?;
        Ok(record.into())
    }

    /// Makes a recovery key, in place of any other. Whoever has it can set a new password, with
    /// [`Client::recover`]. Nobody can show it again.
    pub async fn create_recovery_key(&self, password: &Password) -> Result<RecoveryCode> {
        let code = RecoveryCode::generate();
        self.set_recovery_key(password, Some(&code)).await.map(|()| code)
    }

    pub async fn remove_recovery_key(&self, password: &Password) -> Result<()> {
        self.set_recovery_key(password, None).await
    }

    /// Has the server publish what `change` makes of the proved record, which it returns.
    pub(super) async fn update_account(
        &self,
        login: &Login,
        change: impl Fn(&Record) -> (Record, pb::UpdateAccountRequest),
    ) -> Result<Record> {
        for _ in 0..RECORD_TRIES {
            // Not the login's record: a version after an older one would undo what came since.
            let current = self.prove(self.address().clone()).await?;
            if current.account_key() == login.account_key.public() {
                let (next, request) = change(&current);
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

    async fn set_recovery_key(
        &self,
        password: &Password,
        code: Option<&RecoveryCode>,
    ) -> Result<()> {
        self.sync().await?;
        let (login, _) = log_in(&self.0.link, self.address(), password).await?;
        let update = self.update_account(&login, |current| {
            let next =
                current.with_recovery_key(&login.account_key, code.map(|code| code.key().public()));
            let sealed = code
                .map(|code| Wrapping(code.wrapping_key()).wrap(self.address(), &login.account_key));
            (
                next,
                pb::UpdateAccountRequest {
                    sealed_account_key: sealed.unwrap_or_default(),
                    ..Default::default()
                },
            )
        });
        match update.await {
            Err(cause) if cause.is_transient() => Err(Error::Unfinished {
                done: "any earlier recovery key may no longer work".into(),
                cause: cause.into(),
            }),
            outcome => outcome.map(drop),
        }?;
        // A restored server takes the record back only with its proof. The next sync tries again.
        let _ = self.prove(self.address().clone()).await;
        Ok(())
    }
}

pub(super) async fn log_in_by_recovery(
    link: &Link,
    address: &Address,
    code: &RecoveryCode,
) -> Result<Login> {
    let (session, key) = (link.session().await?, code.key());
    let signature = key.sign_recovery(address, &session.nonce).to_vec().into();
    let request =
        pb::RecoverRequest { address: address.to_string(), signature, by_account_key: false };
    let granted = link.call_on(&session, None, &request).await?;
    Wrapping(code.wrapping_key()).open(
        address,
        &granted.sealed_account_key,
        &granted.record,
        granted.grant,
    )
}
