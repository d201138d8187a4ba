//! `db-password`. PostgreSQL knows one password for a role, so each URL's file holds the old and the
//! new until PostgreSQL has changed, and a service uses whichever lets it in.

use std::collections::BTreeMap;

use qpc_rpc::Service;
use qpc_runtime::{
    Fatal, Fault,
    config::Secret,
    database::{Login, service_url, with_password},
    keys::{DB_PASSWORD, Held, secret_mark},
};
use sqlx::{AssertSqlSafe, Row};

use super::{
    Kind::DbPassword,
    ledger::Ledger,
    outcome::{Retired, Rotated, Version, progress, unfinished},
    server::{POLL, Server},
};
use crate::part::{PASSWORD, Part};

type Urls = Vec<(Part, Secret)>;

pub(super) async fn list(server: &mut Server) -> Result<Vec<Version>, Fatal> {
    let urls = urls(server).await?;
    Ok(ledger(server, &urls).await?.versions())
}

pub(super) async fn rotate(server: &mut Server) -> Result<Rotated, Fatal> {
    let urls = urls(server).await?;
    let places = urls.iter().map(|&(part, _)| server.vault().writable(part, &server.options));
    let places = places.collect::<Result<Vec<_>, _>>()?.join(", ");
    require_db_key(server).await?;
    let mut ledger = ledger(server, &urls).await?;
    let staged = stage(urls)?;
    let mark = mark(&Vec::from_iter(staged.iter().map(|(part, url)| (*part, url.switched()))))?;
    let next = ledger.number_for(&mark)?;
    let note = "The old passwords let nobody in. Sessions that are open last until `qpc-ops keys retire db-password`.";
    let rotated = Rotated::new(next, Some(places), note);
    if server.options.dry_run {
        return Ok(rotated);
    }

    write(server, &staged, Secret::clone).await?;
    ledger.stage(server, next, &mark).await?;
    settle(server, &format!("version {next} is staged")).await?;
    write(server, &staged, Secret::switched).await?;
    settle(server, &format!("version {next} is switched to")).await?;
    for (part, url) in &staged {
        let login = Login::of(&url.switched())?;
        login.apply(server.log_in(*part).await?).await.map_err(Fault::from)?;
        progress(&format!("the role {} has its new password", login.role));
        // PostgreSQL would be set up with this, should its volume be lost.
        if *part == Part::Database && server.vault().has_generated_database() {
            server.write(*part, PASSWORD, Some(login.password.expose())).await?;
        }
    }
    apply_derived(server).await?;
    ledger.promote(server).await?;
    write(server, &staged, |url| url.switched().retired()).await?;
    settle(server, &format!("version {next} is the only one")).await?;
    Ok(rotated)
}

pub(super) async fn retire(server: &mut Server) -> Result<Retired, Fatal> {
    let urls = urls(server).await?;
    let ledger = ledger(server, &urls).await?;
    let mut retired = Retired::among(DbPassword, &ledger.versions())?;
    if urls.iter().any(|(_, url)| url.versions().count() > 1) {
        return Err(unfinished(DbPassword));
    } else if server.options.dry_run || retired.versions.is_empty() {
        return Ok(retired);
    }
    require_db_key(server).await?;
    // A service that holds only the new password has left the connections that it had before.
    settle(server, "the services have only the current version").await?;
    let query = "SELECT extract(epoch FROM coalesce(max(created_at), now()))::float8
                 FROM auth.key_versions WHERE kind = 'db-password' AND state = 'current'";
    let row = sqlx::raw_sql(query).fetch_one(server.database(Service::Auth).await?).await;
    let changed_at: f64 = row.and_then(|row| row.try_get(0)).map_err(Fault::from)?;
    let roles = server.derived_roles().into_iter().map(Part::Role);
    for part in Vec::from_iter(urls.iter().map(|&(part, _)| part).chain(roles)) {
        end_sessions(server, part, changed_at).await?;
    }
    ledger.retire(server).await?;
    retired.notes.push("Every session that began before the change has ended.".into());
    Ok(retired)
}

/// What each of `services` holds once it has read the files as they are now.
pub(super) fn held_by(
    server: &Server,
    services: Vec<Service>,
) -> Result<Vec<(Service, Held)>, Fatal> {
    let held = |service| {
        let login = Login::of(&service_url(server.config(), service)?)?;
        Ok((service, Held::of_secret(DB_PASSWORD, &login.password)))
    };
    services.into_iter().map(held).collect()
}

/// Sets the passwords that derive from the owner's and from the database key.
pub(super) async fn apply_derived(server: &mut Server) -> Result<(), Fatal> {
    for service in server.derived_roles() {
        let login = Login::of(&service_url(server.config(), service)?)?;
        login.apply(server.log_in(Part::Database).await?).await.map_err(Fault::from)?;
        progress(&format!("the role {} has the password that now derives", login.role));
    }
    Ok(())
}

/// Those of the services, and the owner's if that is generated here or others depend on it.
async fn urls(server: &mut Server) -> Result<Urls, Fatal> {
    let config = server.config();
    let own = |service| Some((Part::Role(service), config.own_database_url(service)?.clone()));
    let mut urls = Vec::from_iter(server.services().into_iter().filter_map(own));
    if let Some(owner) = &config.database.url {
        let role = |url| Login::of(url).map(|login| login.role).ok();
        let is_shared = urls.iter().any(|(_, url)| role(url) == role(owner));
        if is_shared
            || server.vault().has_generated_database()
            || !server.derived_roles().is_empty()
        {
            urls.push((Part::Database, owner.clone()));
        }
    }
    Ok(urls)
}

/// Gives each URL a new password, unless an earlier run has. URLs with one role get the same.
fn stage(mut urls: Urls) -> Result<Urls, Fatal> {
    // The switch comes only after all are staged, so any that has no other version is done.
    if urls.iter().any(|(_, url)| url.previous().next().is_some()) {
        return Ok(urls);
    }
    let mut passwords = BTreeMap::new();
    for (_, url) in urls.iter().filter(|(_, url)| url.staged().is_some()) {
        let login = Login::of(&url.switched())?;
        passwords.insert(login.role, login.password);
    }
    for (_, url) in urls.iter_mut().filter(|(_, url)| url.staged().is_none()) {
        let password = passwords.entry(Login::of(url)?.role).or_insert_with(Secret::random);
        *url = url.with_staged(with_password(url, password.expose())?.expose());
    }
    Ok(urls)
}

/// The first stands for all.
fn mark(urls: &Urls) -> Result<String, Fatal> {
    let login = urls.first().map(|(_, url)| Login::of(url)).transpose()?;
    Ok(login.map(|login| secret_mark(login.password.expose())).unwrap_or_default())
}

async fn ledger(server: &mut Server, urls: &Urls) -> Result<Ledger, Fatal> {
    Ledger::read(server, DbPassword, &mark(urls)?, None).await
}

/// A wrong key would derive passwords that no service has.
async fn require_db_key(server: &mut Server) -> Result<(), Fatal> {
    if !server.derived_roles().is_empty() {
        for row in server.stored_keys(Service::Auth).await? {
            row.open(&server.config().db_key)?;
        }
    }
    Ok(())
}

async fn write(
    server: &mut Server,
    urls: &Urls,
    change: fn(&Secret) -> Secret,
) -> Result<(), Fatal> {
    for (part, url) in urls {
        server.write_secret(*part, &change(url)).await?;
    }
    Ok(())
}

async fn settle(server: &mut Server, step: &str) -> Result<(), Fatal> {
    let wanted = held_by(server, server.services())?;
    server.settle(step, &wanted).await
}

/// A role may end its own sessions, which an owner that is no superuser may not.
async fn end_sessions(server: &mut Server, part: Part, before: f64) -> Result<(), Fatal> {
    let end = format!(
        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity
         WHERE usename = current_user AND backend_type = 'client backend' AND pid <> pg_backend_pid()
           AND backend_start < to_timestamp({before})"
    );
    let (give_up, database) = (server.options.timeout, server.log_in(part).await?);
    let end_all = async {
        while !sqlx::raw_sql(AssertSqlSafe(&end[..])).fetch_all(&mut *database).await?.is_empty() {
            tokio::time::sleep(POLL).await;
        }
        Ok::<_, Fault>(())
    };
    Ok(qpc_runtime::database::in_time(give_up, end_all).await?)
}
