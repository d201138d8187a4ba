//! Accounts: an address, and what a password login needs.

use qpc_identity::{Address, Domain};
use qpc_runtime::{Fatal, Fault, database::PgPool};
use qpc_wire::{ErrorCode, WireError};
use sha2::{Digest, Sha256};
use sqlx::PgConnection;

use crate::opaque::PasswordFile;

const WRAPPED_KEY_BYTES: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct AccountId(pub(crate) i64);

pub(crate) struct Account {
    pub(crate) id: AccountId,
    pub(crate) password_file: PasswordFile,
    pub(crate) wrapped_account_key: Vec<u8>,
    /// Under the recovery key, if there is one.
    pub(crate) sealed_account_key: Option<Vec<u8>>,
    pub(crate) is_password_lost: bool,
    is_suspended: bool,
}

impl Account {
    /// `None` if the name is taken. Of two that race, the second waits here for the first to end.
    pub(crate) async fn create(
        transaction: &mut PgConnection,
        address: &Address,
        password_file: &PasswordFile,
        wrapped_account_key: &[u8],
    ) -> sqlx::Result<Option<AccountId>> {
        let id = sqlx::query_scalar!(
            "INSERT INTO auth.accounts (address, opaque_version, password_file, wrapped_account_key)
             VALUES ($1, $2, $3, $4) ON CONFLICT (address) DO NOTHING RETURNING id",
            address.as_str(),
            password_file.version.cast_signed(),
            password_file.sealed,
            wrapped_account_key,
        );
        Ok(id.fetch_optional(transaction).await?.map(AccountId))
    }

    /// A lost record has brought a recovery key, and if `is_rotated` an account key, that what is
    /// stored here does not fit. The account must be locked.
    pub(crate) async fn drop_stale_keys(
        transaction: &mut PgConnection,
        account: AccountId,
        is_rotated: bool,
    ) -> sqlx::Result<()> {
        sqlx::query!("UPDATE auth.accounts SET sealed_account_key = NULL WHERE id = $1", account.0)
            .execute(&mut *transaction)
            .await?;
        if is_rotated {
            sqlx::query!(
                "WITH list AS (UPDATE auth.lists SET version = version + 1, sealed = '' WHERE account = $1),
                      handovers AS (UPDATE auth.devices SET handover = NULL WHERE account = $1)
                 UPDATE auth.accounts SET opaque_version = 0, password_file = '', wrapped_account_key = '', is_password_lost = true
                 WHERE id = $1",
                account.0,
            )
            .execute(transaction)
            .await?;
        }
        Ok(())
    }

    /// `None` also for one that is burned.
    pub(crate) async fn find(
        executor: impl sqlx::PgExecutor<'_>,
        address: &str,
    ) -> sqlx::Result<Option<Self>> {
        let row = sqlx::query!(
            "SELECT id, opaque_version, password_file, wrapped_account_key, sealed_account_key,
                    is_password_lost, suspended_at IS NOT NULL AS \"is_suspended!\"
             FROM auth.accounts WHERE address = $1 AND burned_at IS NULL",
            address,
        );
        Ok(row.fetch_optional(executor).await?.map(|row| Self {
            id: AccountId(row.id),
            password_file: PasswordFile {
                version: row.opaque_version.cast_unsigned(),
                sealed: row.password_file,
            },
            wrapped_account_key: row.wrapped_account_key,
            sealed_account_key: row.sealed_account_key,
            is_password_lost: row.is_password_lost,
            is_suspended: row.is_suspended,
        }))
    }

    /// Keeps others from changing the account until the transaction ends.
    pub(crate) async fn lock(
        transaction: &mut PgConnection,
        address: &str,
    ) -> Result<Option<Self>, Fault> {
        Self::lock_even_if_suspended(transaction, address)
            .await?
            .map(Self::unless_suspended)
            .transpose()
    }

    pub(crate) fn unless_suspended(self) -> Result<Self, Fault> {
        if self.is_suspended { Err(suspended()) } else { Ok(self) }
    }

    pub(crate) async fn lock_even_if_suspended(
        transaction: &mut PgConnection,
        address: &str,
    ) -> sqlx::Result<Option<Self>> {
        sqlx::query!("SELECT FROM auth.accounts WHERE address = $1 FOR NO KEY UPDATE", address)
            .execute(&mut *transaction)
            .await?;
        Self::find(transaction, address).await
    }

    /// The account must be locked. If it was burned, it is now a new one.
    pub(crate) async fn set_password(
        transaction: &mut PgConnection,
        account: AccountId,
        file: &PasswordFile,
        wrapped_account_key: &[u8],
    ) -> sqlx::Result<()> {
        sqlx::query!(
            "UPDATE auth.accounts SET opaque_version = $2, password_file = $3, wrapped_account_key = $4,
                 burned_at = NULL, is_released = false, is_password_lost = false
             WHERE id = $1",
            account.0,
            file.version.cast_signed(),
            file.sealed,
            wrapped_account_key,
        )
        .execute(transaction)
        .await
        .map(drop)
    }

    /// The account must be locked.
    pub(crate) async fn save_keys(&self, transaction: &mut PgConnection) -> sqlx::Result<()> {
        sqlx::query!(
            "UPDATE auth.accounts SET wrapped_account_key = $2, sealed_account_key = $3 WHERE id = $1",
            self.id.0,
            self.wrapped_account_key,
            self.sealed_account_key,
        )
        .execute(transaction)
        .await
        .map(drop)
    }

    /// Logins and grants carry this, so that neither outlives the password or the recovery key that
    /// it stands for, and no change of password stores an account key that has been replaced.
    pub(crate) fn password_stamp(&self) -> Vec<u8> {
        let parts = [
            &self.password_file.sealed[..],
            &self.wrapped_account_key,
            self.sealed_account_key.as_deref().unwrap_or_default(),
        ];
        Sha256::digest(parts.map(Sha256::digest).concat()).to_vec()
    }
}

pub(crate) fn suspended() -> Fault {
    Fault::refused(ErrorCode::Suspended, "this account is suspended; ask the server's operator")
}

pub(crate) fn require_local(address: &Address, domain: &Domain) -> Result<(), WireError> {
    if address.domain() == *domain {
        Ok(())
    } else {
        Err(WireError::bad_request(format!("this server has only addresses that end in @{domain}")))
    }
}

pub(crate) fn check_wrapped_key(wrapped_key: &[u8]) -> Result<(), WireError> {
    check_key("the wrapped account key", wrapped_key)
}

/// For any key that a client has encrypted for the server to hold.
pub(crate) fn check_key(what: &str, key: &[u8]) -> Result<(), WireError> {
    match key.len() {
        0 => Err(WireError::bad_request(format!("{what} is missing"))),
        1..=WRAPPED_KEY_BYTES => Ok(()),
        size => Err(WireError::too_large(what, size, WRAPPED_KEY_BYTES)),
    }
}

/// Addresses are signed into records and bound into password files, so they cannot be renamed.
pub(crate) async fn check_domain(pool: &PgPool, domain: &Domain) -> Result<(), Fatal> {
    let other = sqlx::query_scalar!(
        r#"SELECT split_part(address, '@', 2) AS "domain!" FROM auth.accounts
           WHERE split_part(address, '@', 2) <> $1 LIMIT 1"#,
        domain.as_str(),
    );
    match other.fetch_optional(pool).await.map_err(Fault::from)? {
        None => Ok(()),
        Some(other) => Err(Fatal::Config(format!(
            "the domain is set to {domain}, but this database holds accounts of {other}, and a \
             domain cannot change; set QPC_DOMAIN to {other}, or use an empty database"
        ))),
    }
}
