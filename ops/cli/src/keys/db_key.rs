//! `db-key`. Its file has every version that any row may be wrapped under: a key is written there
//! before it wraps the first, and leaves only after the last has been wrapped anew.

use qpc_runtime::{
    Fatal, Fault,
    config::Secret,
    database::KEYRINGS,
    keys::{DB_KEY, Held, secret_mark},
};
use sqlx::Connection;

use super::{
    Kind::DbKey,
    db_password,
    ledger::Ledger,
    outcome::{Retired, Rotated, STAGED, Version, progress, unfinished},
    server::Server,
};
use crate::part::Part;

pub(super) async fn list(server: &mut Server) -> Result<Vec<Version>, Fatal> {
    Ok(ledger(server).await?.versions())
}

pub(super) async fn rotate(server: &mut Server) -> Result<Rotated, Fatal> {
    let place = server.vault().writable(Part::DbKey, &server.options)?;
    require_that_it_opens(server).await?;
    let (key, mut ledger) = (server.config().db_key.clone(), ledger(server).await?);
    let is_resumed = key.staged().is_some() || ledger.has(STAGED, &secret_mark(key.expose()));
    let staged = if is_resumed { key } else { key.with_staged(Secret::random().expose()) };
    let mark = secret_mark(staged.switched().expose());
    let next = ledger.number_for(&mark)?;
    let note =
        "Replace your copy of the key, and make a new backup. An older backup carries its own key.";
    let rotated = Rotated::new(next, Some(place), note);
    if server.options.dry_run {
        return Ok(rotated);
    }

    server.write_secret(Part::DbKey, &staged).await?;
    ledger.stage(server, next, &mark).await?;
    settle(server, &format!("version {next} is staged")).await?;
    server.write_secret(Part::DbKey, &staged.switched()).await?;
    settle(server, &format!("version {next} is switched to")).await?;
    move_to_current(server).await?;
    ledger.promote(server).await?;
    Ok(rotated)
}

pub(super) async fn retire(server: &mut Server) -> Result<Retired, Fatal> {
    let (key, ledger) = (server.config().db_key.clone(), ledger(server).await?);
    let retired = Retired::among(DbKey, &ledger.versions())?;
    if key.staged().is_some() {
        return Err(unfinished(DbKey));
    } else if retired.versions.is_empty() && key.previous().next().is_none() {
        return Ok(retired);
    }
    server.vault().writable(Part::DbKey, &server.options)?;
    require_that_it_opens(server).await?;
    if server.options.dry_run {
        return Ok(retired);
    }
    // A database that was restored since has rows and passwords from before.
    move_to_current(server).await?;
    server.write_secret(Part::DbKey, &key.retired()).await?;
    settle(server, "the file has only the current version").await?;
    ledger.retire(server).await?;
    server.record().await;
    Ok(retired)
}

async fn ledger(server: &mut Server) -> Result<Ledger, Fatal> {
    let mark = secret_mark(server.config().db_key.expose());
    Ledger::read(server, DbKey, &mark, None).await
}

async fn require_that_it_opens(server: &mut Server) -> Result<(), Fatal> {
    for service in KEYRINGS {
        for row in server.stored_keys(service).await? {
            row.open(&server.config().db_key)?;
        }
    }
    Ok(())
}

async fn settle(server: &mut Server, step: &str) -> Result<(), Fatal> {
    let held = Held::of_secret(DB_KEY, &server.config().db_key);
    let mut wanted = db_password::held_by(server, server.derived_roles())?;
    wanted.extend(KEYRINGS.map(|service| (service, held.clone())));
    server.settle(step, &wanted).await
}

/// Brings all that depends on the key under its current version.
async fn move_to_current(server: &mut Server) -> Result<(), Fatal> {
    let db_key = server.config().db_key.clone();
    for service in KEYRINGS {
        let rows = server.stored_keys(service).await?;
        if rows.is_empty() {
            continue;
        }
        let mut transaction = server.database(service).await?.begin().await.map_err(Fault::from)?;
        for row in rows {
            row.rewrap(&mut transaction, &db_key).await?;
        }
        transaction.commit().await.map_err(Fault::from)?;
        progress(&format!("the keys of {service} are wrapped under the current version"));
    }
    db_password::apply_derived(server).await
}
