//! Password logins. A successful one yields a grant, which lets its holder change the account.
//!
//! Whoever clears a login's state decides it, and so each failure is counted once.

use std::time::Duration;

use bytes::Bytes;
use qpc_identity::{Address, Record};
use qpc_runtime::Fault;
use qpc_wire::{ErrorCode, WireError, pb};
use zeroize::Zeroize;

use crate::{
    Auth, SWEEP_ROWS,
    account::{self, Account},
    now, opaque, record,
    session::Sealed,
    throttle::Attempt,
};

/// Between the two steps the client stretches its password, which a slow device takes seconds for.
const LOGIN_LIFETIME: Duration = Duration::from_secs(60);
const GRANT_SECONDS: i64 = 300;

pub(crate) async fn start(
    auth: &Auth,
    source: &str,
    request: &pb::StartLoginRequest,
) -> Result<pb::StartLoginResponse, Fault> {
    let address = Address::from_canonical(&request.address).map_err(WireError::from)?;
    account::require_local(&address, &auth.config.domain)?;
    let account = Account::find(&auth.pool, address.as_str()).await?;
    let file = account.as_ref().map(|account| &account.password_file);
    let challenge = auth.opaque.start_login(&address, file, &request.opaque)?;

    let id: [u8; 16] = rand::random();
    let state = auth.session.seal(&LoginState {
        id: id.into(),
        address: address.to_string(),
        password_stamp: account.map_or(vec![0; 32], |account| account.password_stamp()),
        opaque: challenge.state.to_vec(),
    });
    // The challenge lets its reader test one password, so it leaves only once it has been counted.
    Attempt::new(auth, &address, source).admit(auth, &id, Some(&state)).await?;
    Ok(pb::StartLoginResponse { login: Bytes::copy_from_slice(&id), opaque: challenge.ke2 })
}

pub(crate) async fn finish(
    auth: &Auth,
    request: &pb::FinishLoginRequest,
) -> Result<pb::FinishLoginResponse, Fault> {
    let id = &request.login[..];
    let taken = sqlx::query!(
        r#"UPDATE auth.logins SET state = NULL
           FROM (SELECT state FROM auth.logins WHERE id = $1 AND state IS NOT NULL FOR UPDATE) AS taken
           WHERE id = $1
           RETURNING taken.state AS "state!", started_at > now() - make_interval(secs => $2) AS "in_time!""#,
        id,
        LOGIN_LIFETIME.as_secs_f64(),
    );
    let taken = taken.fetch_optional(&auth.pool).await?.ok_or_else(login_over)?;
    let state = auth.session.open::<LoginState>(&taken.state);
    let Some(state) = state.filter(|state| taken.in_time && state.id == id) else {
        auth.metrics.login_failures.inc();
        return Err(login_over());
    };
    let Some((account, record)) = proven_account(auth, &state, &request.opaque).await? else {
        auth.metrics.login_failures.inc();
        return Err(Fault::refused(ErrorCode::BadCredentials, "the name or the password is wrong"));
    };

    sqlx::query!("DELETE FROM auth.logins WHERE id = $1", id).execute(&auth.pool).await?;
    let grant = Grant::issue(auth, &account, record.address());
    auth.metrics.logins.inc();
    Ok(pb::FinishLoginResponse {
        is_outdated: auth.opaque.is_outdated(&account.password_file),
        wrapped_account_key: account.wrapped_account_key.into(),
        grant,
        record: record.as_bytes().clone(),
    })
}

/// A wrong password fails on the client, which need not say so. Its silence is the failure.
pub(crate) async fn fail_abandoned(auth: &Auth) -> sqlx::Result<()> {
    loop {
        let failed = sqlx::query!(
            "UPDATE auth.logins SET state = NULL WHERE id IN (
                 SELECT id FROM auth.logins
                 WHERE state IS NOT NULL AND started_at <= now() - make_interval(secs => $1)
                 LIMIT $2 FOR UPDATE SKIP LOCKED)",
            LOGIN_LIFETIME.as_secs_f64(),
            SWEEP_ROWS,
        );
        match failed.execute(&auth.pool).await?.rows_affected() {
            0 => return Ok(()),
            count => auth.metrics.login_failures.inc_by(count),
        }
    }
}

/// Shows that its holder knew an account's password or its recovery key a moment ago.
#[derive(prost::Message)]
#[prost(skip_debug)]
pub(crate) struct Grant {
    #[prost(string, tag = "1")]
    address: String,
    #[prost(bytes, tag = "2")]
    password_stamp: Vec<u8>,
    #[prost(int64, tag = "3")]
    expires_at: i64,
}

impl Grant {
    pub(crate) fn issue(auth: &Auth, account: &Account, address: &Address) -> Bytes {
        let (address, password_stamp) = (address.to_string(), account.password_stamp());
        auth.session
            .seal(&Self { address, password_stamp, expires_at: now() + GRANT_SECONDS })
            .into()
    }

    /// Locks the account at `address` for a change, if `sealed` is a valid grant for it.
    pub(crate) async fn redeem(
        auth: &Auth,
        transaction: &mut sqlx::PgConnection,
        sealed: &[u8],
        address: &Address,
    ) -> Result<Account, Fault> {
        let refused = || {
            Fault::refused(
                ErrorCode::NotAuthenticated,
                "this needs a password login to the account in the last five minutes; log in again",
            )
        };
        let grant = auth.session.open::<Self>(sealed);
        let grant = grant
            .filter(|grant| grant.address == address.as_str() && grant.expires_at > now())
            .ok_or_else(refused)?;
        let account = Account::lock(transaction, &grant.address).await?;
        account
            .filter(|account| account.password_stamp() == grant.password_stamp)
            .ok_or_else(refused)
    }
}

impl Sealed for Grant {
    const PURPOSE: &'static str = "qpc grant v1";
}

#[derive(prost::Message)]
#[prost(skip_debug)]
struct LoginState {
    #[prost(bytes, tag = "1")]
    id: Vec<u8>,
    #[prost(string, tag = "2")]
    address: String,
    /// Zeros for an unknown name, so that both kinds of state have one size.
    #[prost(bytes, tag = "3")]
    password_stamp: Vec<u8>,
    #[prost(bytes, tag = "4")]
    opaque: Vec<u8>,
}

impl Sealed for LoginState {
    const PURPOSE: &'static str = "qpc login state v1";
}

impl Drop for LoginState {
    fn drop(&mut self) {
        self.opaque.zeroize();
    }
}

async fn proven_account(
    auth: &Auth,
    state: &LoginState,
    ke3: &[u8],
) -> Result<Option<(Account, Record)>, Fault> {
    let address = Address::from_canonical(&state.address);
    if !address.is_ok_and(|address| opaque::proves_password(&address, &state.opaque, ke3)) {
        return Ok(None);
    }
    let found = record::with_account(&auth.pool, &state.address).await?;
    Ok(found.filter(|(account, _)| account.password_stamp() == state.password_stamp))
}

fn login_over() -> Fault {
    Fault::refused(ErrorCode::BadCredentials, "this login has ended or took too long; log in again")
}
