//! Ends the account for good.

use qpc_identity::Password;
use qpc_wire::{ErrorCode, pb};

use super::{Client, opaque::log_in};
use crate::{Error, ErrorKind, Result};

impl Client {
    /// Leaves every group, has the server delete the account's data and publish its tombstone, and
    /// then destroys this home's keys and history. Messages that were sent still reach their readers.
    ///
    /// The account's other devices stop working, and keep their history. If it is cut short, the same
    /// call finishes it.
    pub async fn burn_account(&self, password: &Password) -> Result<()> {
        self.0.home.unlock(password).await?;
        if self.is_tombstone_taken().await? {
            return self.0.home.erase().await;
        }
        // The server may have another password than the home, and nothing is left before that is known.
        log_in(&self.0.link, self.address(), password).await?;
        self.sync().await?;
        for group in self.groups().await?.into_iter().filter(|group| group.is_member) {
            // Nobody may keep an account alive by spoiling a group, or by being its hub.
            self.leave_group(group.id).await.or_else(|error| {
                if error.kind() == ErrorKind::Unreachable && !error.is_elsewhere() {
                    Err(error)
                } else {
                    Ok(())
                }
            })?;
        }
        let (login, _) = log_in(&self.0.link, self.address(), password).await?;
        let burned = self.update_account(&login, |current| {
            (current.burned(&login.account_key), Default::default())
        });
        burned.await.map_err(|cause| Error::Unfinished {
            done: "the account has left its groups, and may be burned".into(),
            cause: cause.into(),
        })?;
        // The gateway serves this device for a moment longer, so a lie may yet be seen. The home is
        // then kept, with its evidence, until the user asks again.
        if let Err(cause @ Error::Alarm(_)) = self.prove(self.address().clone()).await {
            return Err(Error::Unfinished {
                done: "this home is not erased yet".into(),
                cause: cause.into(),
            });
        }
        self.0.home.erase().await
    }

    /// A burned account has no login left, so the server is asked by offering the tombstone again.
    async fn is_tombstone_taken(&self) -> Result<bool> {
        let Some(tombstone) = self.with(|device| device.offered_tombstone()).await? else {
            return Ok(false);
        };
        let request =
            pb::UpdateAccountRequest { record: tombstone.as_bytes().clone(), ..Default::default() };
        match self.call(&request).await {
            Err(error) if error.code() == Some(ErrorCode::NotAuthenticated) => Ok(false),
            outcome => outcome.map(|_| true),
        }
    }
}
