//! The kinds that are rows of a service's `keyring`: session, federation, opaque and transparency.

use std::time::Instant;

use anyhow::anyhow;
use qpc_identity::DomainKey;
use qpc_keyring::Key;
use qpc_rpc::Service;
use qpc_runtime::{
    Fatal, Fault,
    database::{StoredKey, schema_name},
    keys::{Held, OLDEST_SESSION},
};
use sqlx::{AssertSqlSafe, Connection};
use zeroize::Zeroizing;

use super::{
    Kind,
    outcome::{CURRENT, Retired, Rotated, STAGED, Version, next_number, progress},
    server::{POLL, Server},
};

pub(super) async fn list(server: &mut Server, kind: Kind) -> Result<Vec<Version>, Fatal> {
    let rows = rows(server, kind).await?;
    Ok(rows.iter().map(|row| Version::new(row.version, &row.state, Some(row.created_at))).collect())
}

pub(super) async fn rotate(server: &mut Server, kind: Kind) -> Result<Rotated, Fatal> {
    let (versions, current) = in_use(server, kind).await?;
    // A new key under a wrong `db_key` would keep the service from starting.
    for row in rows(server, kind).await? {
        row.open(&server.config().db_key)?;
    }
    let next = next_number(kind, &versions)?;
    let rotated = Rotated::new(next, None, advice(kind));
    if server.options.dry_run {
        return Ok(rotated);
    }
    let mut all = Vec::from_iter(versions.iter().map(|version| version.number));
    if !all.contains(&next) {
        let (db_key, key) = (&server.config().db_key, generate(kind));
        let row = StoredKey::new(db_key, service(kind), (kind.name(), next), STAGED, &key);
        insert(server, &[row]).await?;
        all.push(next);
    }
    if kind == Kind::Transparency {
        // The service takes it from here, whatever becomes of this command.
        server.record().await;
        await_handover(server, next).await?;
        return Ok(rotated);
    }
    settle(server, kind, &format!("version {next} is staged"), current, &all).await?;
    switch(server, kind, next).await?;
    server.record().await;
    settle(server, kind, &format!("version {next} is switched to"), next, &all).await?;
    Ok(rotated)
}

pub(super) async fn retire(server: &mut Server, kind: Kind) -> Result<Retired, Fatal> {
    let (versions, current) = in_use(server, kind).await?;
    let retired = Retired::among(kind, &versions)?;
    if server.options.dry_run {
        return Ok(retired);
    }
    if !retired.versions.is_empty() {
        // A rotation that was cut short may not have seen every replica leave the old key.
        let step = format!("version {current} is current");
        settle(server, kind, &step, current, &retired.versions).await?;
        if kind == Kind::Federation {
            require_succession(server, current).await?;
        }
        keep_only(server, kind, current).await?;
        server.record().await;
    }
    let step = format!("version {current} is the only one");
    settle(server, kind, &step, current, &[]).await?;
    if kind == Kind::Session {
        let ended = [(Service::Gateway, Held::only(OLDEST_SESSION, current))];
        server.settle("the logins under other versions end", &ended).await?;
    }
    Ok(retired)
}

pub(super) async fn rows(server: &mut Server, kind: Kind) -> Result<Vec<StoredKey>, Fatal> {
    let mut rows = server.stored_keys(service(kind)).await?;
    rows.retain(|row| row.kind == kind.name());
    Ok(rows)
}

/// All or none. A `current` one takes the place of every other row of its kind.
pub(super) async fn insert(server: &mut Server, rows: &[StoredKey]) -> Result<(), Fatal> {
    let Some(first) = rows.first() else { return Ok(()) };
    let delete = format!("DELETE FROM {}.keyring WHERE kind = $1", schema_name(first.service));
    let database = server.database(first.service).await?;
    let insert = async {
        let mut transaction = database.begin().await?;
        if rows.iter().any(|row| row.state == CURRENT) {
            sqlx::query(AssertSqlSafe(delete)).bind(&first.kind).execute(&mut *transaction).await?;
        }
        for row in rows {
            row.insert(&mut transaction).await?;
        }
        transaction.commit().await
    };
    Ok(insert.await.map_err(Fault::from)?)
}

pub(super) async fn switch(server: &mut Server, kind: Kind, version: u32) -> Result<(), Fatal> {
    let demote = "UPDATE {}.keyring SET state = 'previous' WHERE kind = $1 AND version <> $2";
    change(server, kind, version, demote).await
}

pub(super) async fn keep_only(server: &mut Server, kind: Kind, version: u32) -> Result<(), Fatal> {
    change(server, kind, version, "DELETE FROM {}.keyring WHERE kind = $1 AND version <> $2").await
}

pub(super) async fn settle(
    server: &mut Server,
    kind: Kind,
    step: &str,
    current: u32,
    others: &[u32],
) -> Result<(), Fatal> {
    // Its replicas sign by the key that the log names, whatever else they have loaded.
    if kind == Kind::Transparency {
        return Ok(());
    }
    let held = Held::new(kind.name(), current, others.iter().copied());
    server.settle(step, &[(service(kind), held)]).await
}

/// Runs a statement on the other versions, and makes `version` the current one.
async fn change(server: &mut Server, kind: Kind, version: u32, others: &str) -> Result<(), Fatal> {
    let promote = "UPDATE {}.keyring SET state = 'current' WHERE kind = $1 AND version = $2";
    let (schema, database) = (schema_name(service(kind)), server.database(service(kind)).await?);
    let change = async {
        let mut transaction = database.begin().await?;
        for statement in [others, promote] {
            let query = sqlx::query(AssertSqlSafe(statement.replace("{}", &schema)));
            query.bind(kind.name()).bind(version.cast_signed()).execute(&mut *transaction).await?;
        }
        transaction.commit().await
    };
    Ok(change.await.map_err(Fault::from)?)
}

/// The versions, and the number of the current one.
async fn in_use(server: &mut Server, kind: Kind) -> Result<(Vec<Version>, u32), Fatal> {
    let versions = list(server, kind).await?;
    let current = versions.iter().find(|version| version.state == CURRENT).map(|it| it.number);
    let advice = if kind == Kind::Federation { "set `federation.enabled`, and " } else { "" };
    let current = current.ok_or_else(|| {
        Fatal::Config(format!(
            "there is no {} key yet; {advice}start the server, which makes the first",
            kind.name()
        ))
    })?;
    Ok((versions, current))
}

/// The service switches by itself, in the transaction that logs the handover.
async fn await_handover(server: &mut Server, next: u32) -> Result<(), Fatal> {
    progress(&format!("version {next} is staged"));
    let give_up = Instant::now() + server.options.timeout;
    while in_use(server, Kind::Transparency).await?.1 < next {
        if Instant::now() > give_up {
            return Err(anyhow!(
                "version {next} is staged, but key-transparency has not logged the handover; check that it runs, and read its log. It does so by itself once it runs"
            )
            .into());
        }
        tokio::time::sleep(2 * POLL).await;
    }
    Ok(())
}

/// Without the old key's signature, no peer could follow to the new one.
async fn require_succession(server: &mut Server, version: u32) -> Result<(), Fatal> {
    let database = server.database(Service::Federation).await?;
    if qpc_federation::operator::is_published(database, version).await.map_err(Fault::from)? {
        return Ok(());
    }
    Err(anyhow!("the old key has yet to sign for version {version}; start the federation service, and run this again").into())
}

fn service(kind: Kind) -> Service {
    match kind {
        Kind::Federation => Service::Federation,
        Kind::Transparency => Service::KeyTransparency,
        _ => Service::Auth,
    }
}

fn generate(kind: Kind) -> Zeroizing<Vec<u8>> {
    Zeroizing::new(match kind {
        Kind::Federation => DomainKey::generate().expose().to_vec(),
        Kind::Transparency => Key::generate().expose().to_vec(),
        _ => qpc_auth::keys::generate(kind.name()),
    })
}

fn advice(kind: Kind) -> &'static str {
    match kind {
        Kind::Federation => {
            "Peers learn it from the old key. If you publish a well-known document, put the new `qpc-ops peer export` there."
        }
        Kind::Opaque => {
            "Each password moves to it at its owner's next `qpc login`. `qpc-ops keys list` shows how many remain."
        }
        Kind::Transparency => {
            "The handover is in the key log, and clients and witnesses follow it."
        }
        _ => "Older login tokens hold until they expire, or until `qpc-ops keys retire session`.",
    }
}
