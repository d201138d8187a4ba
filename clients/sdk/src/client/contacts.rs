//! What a user can find out about another's key, and accepting one that does not chain.

use qpc_identity::{Address, PublicKey, Record, SafetyNumber};

use super::{Account, Client};
use crate::{AccountChange, Error, Result, device::proved_record};

const MAX_VERSIONS: usize = 10_000;

/// One version in an account's history.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct AccountVersion {
    pub account: Account,
    /// The directory's epoch that published it.
    pub epoch: u64,
    pub changes: Vec<AccountChange>,
    /// Whether it is the first, is signed by the owner of the one before, or starts a new account
    /// after a tombstone. An honest directory publishes no other.
    pub is_sound: bool,
}

/// A key that the directory shows, and that does not follow from the pinned one.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeyChange {
    pub address: Address,
    pub fingerprint: String,
    /// With the new key. If the other person sees the same, the key is theirs.
    pub safety_number: SafetyNumber,
}

impl Client {
    /// Every version of the account, oldest first, with proof that none is left out. It works also
    /// where [`Client::check_key`] refuses the latest.
    pub async fn key_history(&self, name: &str) -> Result<Vec<AccountVersion>> {
        let address = self.resolve(name)?;
        let history = self.read_history(&address).await;
        self.heed(
            history
                .map_err(|error| error.of_directory(&address.domain(), &self.address().domain())),
        )
        .await
    }

    /// The number that `name` must see too, by their current key and this account's.
    pub async fn safety_number(&self, name: &str) -> Result<SafetyNumber> {
        let record = self.prove(self.resolve(name)?).await?;
        self.number_with(record.address(), record.account_key()).await
    }

    /// The key of `name` that waits to be accepted, if any.
    pub async fn key_change(&self, name: &str) -> Result<Option<KeyChange>> {
        let address = match self.prove(self.resolve(name)?).await {
            Err(Error::KeyChanged(address)) => address,
            outcome => return outcome.map(|_| None),
        };
        let wanted = address.clone();
        let refused = self.with(move |device| device.refused_record(&wanted)).await?;
        let Some(record) = refused.filter(|record| !record.is_burned()) else {
            return Ok(None);
        };
        let safety_number = self.number_with(&address, record.account_key()).await?;
        Ok(Some(KeyChange {
            address,
            fingerprint: record.account_key().fingerprint(),
            safety_number,
        }))
    }

    /// Pins that key on this device, and on those that log in later. The next message starts the
    /// direct chat's encryption afresh. A group's admin must remove the person and add them again.
    pub async fn accept_key(&self, change: &KeyChange) -> Result<Account> {
        let KeyChange { address, fingerprint, .. } = change.clone();
        let record =
            self.with_synced(move |device| device.accept_key(&address, &fingerprint)).await?;
        // It holds whatever comes of this, and the next sync tries again.
        let _ = self.write_list().await;
        Ok(record.into())
    }

    async fn number_with(&self, address: &Address, key: PublicKey) -> Result<SafetyNumber> {
        let own = self.prove(self.address().clone()).await?;
        Ok(SafetyNumber::new((own.address(), own.account_key()), (address, key)))
    }

    async fn read_history(&self, address: &Address) -> Result<Vec<AccountVersion>> {
        let (mut history, mut last) = (Vec::new(), None::<Record>);
        while history.len() < MAX_VERSIONS {
            let next = history.len() as u64 + 1;
            let page = self.history_page(address, next).await?;
            if page.versions[0].number != next {
                return Err(crate::Alarm::of_missing(address, page.versions[0].number, next).into());
            }
            for version in page.versions {
                let record = proved_record(address, version.number, &version.value)?;
                history.push(AccountVersion {
                    epoch: version.epoch,
                    changes: AccountChange::between(last.as_ref(), &record),
                    is_sound: last
                        .is_none_or(|last| record.follows(&last) || record.restarts(&last)),
                    account: record.clone().into(),
                });
                last = Some(record);
            }
            if !page.has_more {
                return Ok(history);
            }
        }
        Err(Error::NotAllowed(format!(
            "{address} has more than {MAX_VERSIONS} versions, which is too many to list"
        )))
    }
}
