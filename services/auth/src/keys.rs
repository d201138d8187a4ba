//! Follows rotations of auth's keys, and gives `qpc-ops keys` what only auth knows of them.

use std::{sync::Arc, time::Duration};

use futures::{
    StreamExt,
    stream::{self, BoxStream},
};
use qpc_rpc::Service;
use qpc_runtime::{
    Fatal, Fault,
    config::{DEV_TOKEN, Secret},
    database::{HOLDER_PERIOD, Holder, StoredKey},
    keys::{AUTH_TOKEN, DB_KEY, DB_PASSWORD, OPAQUE},
};
use qpc_wire::pb;
use sqlx::{Connection, PgConnection};
use tokio::{sync::Mutex, time::timeout};
use tonic::Status;

use crate::{Auth, opaque, session};

const PERIOD: Duration = Duration::from_secs(1);

pub(crate) type Watch = BoxStream<'static, Result<pb::WatchKeysResponse, Status>>;

/// The next version of `session` or of `opaque`.
pub fn generate(kind: &str) -> Vec<u8> {
    if kind == OPAQUE { opaque::generate() } else { session::generate() }
}

/// How many accounts have their password under each version of the OPAQUE key.
pub async fn count_passwords(connection: &mut PgConnection) -> sqlx::Result<Vec<(u32, i64)>> {
    let mut transaction = connection.begin().await?;
    let rows = sqlx::query!(
        r#"SELECT opaque_version, count(*) AS "count!" FROM auth.accounts WHERE burned_at IS NULL AND NOT is_password_lost GROUP BY 1"#
    );
    let rows = rows.fetch_all(&mut *transaction).await?;
    transaction.commit().await?;
    Ok(rows.into_iter().map(|row| (row.opaque_version.unsigned_abs(), row.count)).collect())
}

/// The accounts whose password is under one of `versions`, each with whether it has a recovery key.
pub async fn accounts_under(
    connection: &mut PgConnection,
    versions: &[u32],
) -> sqlx::Result<Vec<(String, bool)>> {
    let mut transaction = connection.begin().await?;
    let rows = sqlx::query!(
        r#"SELECT address, sealed_account_key IS NOT NULL AS "can_recover!" FROM auth.accounts
           WHERE burned_at IS NULL AND opaque_version = ANY($1) ORDER BY address"#,
        &Vec::from_iter(versions.iter().map(|version| version.cast_signed())),
    );
    let rows = rows.fetch_all(&mut *transaction).await?;
    transaction.commit().await?;
    Ok(rows.into_iter().map(|row| (row.address, row.can_recover)).collect())
}

/// Returns once the keys are loaded, and goes on in the background.
pub(crate) async fn follow(auth: &Arc<Auth>) -> Result<(), Fatal> {
    let mut seen = Seen { rows: Vec::new(), token: auth.config.auth.token.clone() };
    seen.refresh(auth).await?;
    let (this, seen) = (auth.clone(), Arc::new(Mutex::new(seen)));
    auth.context.every("keys", PERIOD, move || {
        let (auth, seen) = (this.clone(), seen.clone());
        async move { Ok(seen.lock().await.refresh(&auth).await.map_err(anyhow::Error::from)?) }
    });
    // The registry outlives the service, and must not keep it.
    let this = Arc::downgrade(auth);
    auth.context.metrics.before_scrape(move || {
        let auth = this.upgrade();
        async move {
            if let Some(auth) = auth {
                let _ = report_ages(&auth).await;
            }
        }
    });
    Ok(())
}

/// Tells a gateway which logins still hold, and meanwhile records what it holds itself.
pub(crate) fn watch(auth: &Auth, request: pb::WatchKeysRequest) -> Watch {
    let pb::WatchKeysRequest { replica, held } = request;
    let gateway = Holder { service: Service::Gateway.to_string(), replica, held };
    let mut changes = auth.session.changes();
    changes.mark_changed();
    let next = stream::unfold((changes, gateway, auth.pool.clone()), async |mut state| {
        let (changes, gateway, pool) = &mut state;
        loop {
            // A report that fails is made again in the next round.
            let _ = gateway.report(pool, Service::Auth).await;
            if let Ok(changed) = timeout(HOLDER_PERIOD, changes.changed()).await {
                changed.ok()?;
                let oldest_session_key = changes.borrow_and_update().oldest().0;
                return Some((Ok(pb::WatchKeysResponse { oldest_session_key }), state));
            }
        }
    });
    next.take_until(auth.context.stopping()).boxed()
}

/// What the keys in use were loaded from.
struct Seen {
    rows: Vec<StoredKey>,
    token: Secret,
}

impl Seen {
    async fn refresh(&mut self, auth: &Auth) -> Result<(), Fatal> {
        let (context, config) = (&auth.context, &auth.config);
        let rows = StoredKey::all(&auth.pool, Service::Auth).await.map_err(Fault::from)?;
        let latest = config.auth.token.latest();
        let is_fit =
            !(latest.is_empty() || config.production && latest.expose().trim() == DEV_TOKEN);
        let token = if is_fit { latest } else { self.token.clone() };
        if rows != self.rows {
            auth.session.reload(context, &auth.pool).await?;
            auth.opaque.reload(context, &auth.pool).await?;
        }
        if rows != self.rows || token.expose() != self.token.expose() {
            let (held, row) = auth.sign_up_tokens.set(&token, &rows, &config.db_key.latest())?;
            context.hold(held);
            // Nothing tells when a token was set by hand, so it counts as old as it may be.
            let created_at = match row {
                Some(row) => row.created_at,
                None => set_up_at(auth).await.map_err(Fault::from)?,
            };
            context.report_key_age(AUTH_TOKEN, created_at);
        }
        *self = Self { rows, token };
        if is_fit {
            return Ok(());
        }
        Err(Fatal::Config(
            "the sign-up token's file holds one that is refused; the previous token stays in use"
                .into(),
        ))
    }
}

/// Of the keys that are in files and do not say when they were made.
async fn report_ages(auth: &Auth) -> sqlx::Result<()> {
    let rotated = sqlx::query!(
        r#"SELECT kind, floor(extract(epoch FROM created_at))::bigint AS at FROM auth.key_versions WHERE state = 'current'"#
    );
    let (rotated, set_up_at) = (rotated.fetch_all(&auth.pool).await?, set_up_at(auth).await?);
    for kind in [DB_KEY, DB_PASSWORD] {
        let at = rotated.iter().find(|row| row.kind == kind).and_then(|row| row.at);
        auth.context.report_key_age(kind, at.unwrap_or(set_up_at));
    }
    Ok(())
}

/// The runtime makes this table, so the query cannot be checked against the migrations.
async fn set_up_at(auth: &Auth) -> sqlx::Result<i64> {
    let query = "SELECT floor(extract(epoch FROM min(installed_on)))::bigint FROM auth.migrations";
    sqlx::query_scalar(query).fetch_one(&auth.pool).await
}
