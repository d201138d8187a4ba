//! `user`: accounts, and who may make one.

mod invitation;

use std::time::{Duration, Instant};

use anyhow::anyhow;
use futures::future::OptionFuture;
use qpc_auth::{SCHEMA, restore, users};
use qpc_identity::Address;
use qpc_runtime::{Fatal, Fault};
use serde_json::{Value, json};
use sqlx::PgConnection;

use crate::{
    args::lifetime,
    consent, journal,
    output::{Output, time, warn},
    site::Site,
};

const PAGE: u32 = 10_000;

/// The other services are told twice, an internal call's deadline apart.
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List every account, with its state
    List,
    /// Keep an account from logging in. Messages to it wait, within retention
    Suspend { name: String },
    /// Undo `suspend`
    Resume { name: String },
    /// Delete an account and free its name, for someone who has lost every way in. Contacts see a new identity
    Reset(Doomed),
    /// Delete an account. Nobody can take its name
    Delete(Doomed),
    /// Print a sign-up token that works once
    Invite {
        /// The one name that it is for
        name: Option<String>,
        /// How long it works
        #[arg(long, value_name = "TIME", default_value = "7d", value_parser = lifetime)]
        expires_in: Duration,
    },
    /// List the invitations
    Invitations,
    /// End an invitation that has not been used
    Uninvite {
        /// As `invitations` shows it
        id: String,
    },
    /// End the pause in sign-up that follows a restore
    ResumeSignUp,
}

#[derive(clap::Args)]
pub(crate) struct Doomed {
    name: String,
    /// Do not ask first
    #[arg(long)]
    yes: bool,
}

pub(crate) async fn run(site: &Site, out: Output, command: Command) -> Result<(), Fatal> {
    let database = &mut site.database(SCHEMA).await?;
    match command {
        Command::List => out.table(&list(database).await.map_err(Fault::from)?),
        Command::Suspend { name } => {
            suspend(site, out, database, &address(site, &name).await?, true).await
        }
        Command::Resume { name } => {
            suspend(site, out, database, &address(site, &name).await?, false).await
        }
        Command::Reset(doomed) => delete(site, out, database, &doomed, true).await,
        Command::Delete(doomed) => delete(site, out, database, &doomed, false).await,
        Command::Invite { name, expires_in } => {
            let address = OptionFuture::from(name.as_deref().map(|name| address(site, name)))
                .await
                .transpose()?;
            invitation::create(site, out, database, address, expires_in).await
        }
        Command::Invitations => invitation::list(out, database).await,
        Command::Uninvite { id } => invitation::withdraw(site, out, database, &id).await,
        Command::ResumeSignUp => {
            let was_paused = restore::resume_sign_up(database).await.map_err(Fault::from)?;
            journal::record(site, "user resume-sign-up", "").await;
            let text = if was_paused { "sign-up goes on" } else { "sign-up was not paused" };
            out.one(&json!({"changed": was_paused}), text)
        }
    }
}

async fn list(database: &mut PgConnection) -> sqlx::Result<Vec<Value>> {
    let (mut rows, mut after) = (Vec::new(), String::new());
    loop {
        let page = users::list(database, None, &after, PAGE).await?;
        let Some(last) = page.last() else { return Ok(rows) };
        after.clone_from(&last.address);
        rows.extend(page.iter().map(|user| {
            json!({"address": user.address, "state": user.state, "devices": user.devices, "created_at": time(user.created_at)})
        }));
    }
}

async fn suspend(
    site: &Site,
    out: Output,
    database: &mut PgConnection,
    address: &Address,
    is_suspended: bool,
) -> Result<(), Fatal> {
    if !users::set_suspended(database, address, is_suspended).await.map_err(Fault::from)? {
        let retention = site.config.delivery.retention;
        let marked = users::set_suspended_if_lost(database, address, is_suspended, retention).await;
        if !marked.map_err(Fault::from)? {
            return Err(no_account(address));
        }
        warn(&format!(
            "there is no account {address} now; this holds if the restore has lost one, and it comes back"
        ));
    }
    let (action, state, text) = if is_suspended {
        ("user suspend", "suspended", "is suspended; a connection that is open ends within 75 s")
    } else {
        ("user resume", "active", "can log in again")
    };
    journal::record(site, action, address.as_str()).await;
    out.one(&json!({"address": address.as_str(), "state": state}), &format!("{address} {text}"))
}

async fn delete(
    site: &Site,
    out: Output,
    database: &mut PgConnection,
    doomed: &Doomed,
    is_reset: bool,
) -> Result<(), Fatal> {
    let address = &address(site, &doomed.name).await?;
    find(database, address).await?;
    let (action, what, text) = if is_reset {
        (
            "user reset",
            ", and frees the name for anyone who can sign up",
            "can be signed up again; contacts must accept its new key, and groups add it anew",
        )
    } else {
        ("user delete", "", "is deleted; its groups list it until an admin removes it")
    };
    consent::require(
        doomed.yes,
        &format!("this deletes {address} with its devices and unread messages for good{what}"),
    )?;
    users::delete(database, address, is_reset).await?;
    journal::record(site, action, address.as_str()).await;

    let give_up = Instant::now() + PATIENCE;
    let mut user = find(database, address).await?;
    while user.is_unfinished && Instant::now() < give_up {
        tokio::time::sleep(Duration::from_millis(250)).await;
        user = find(database, address).await?;
    }
    if user.is_unfinished {
        warn("nobody can log in to it, and the rest is done once every service runs");
    }
    let row =
        json!({"address": address.as_str(), "state": user.state, "finished": !user.is_unfinished});
    out.one(&row, &format!("{address} {text}"))
}

async fn find(database: &mut PgConnection, address: &Address) -> Result<users::Listed, Fatal> {
    let mut found = users::list(database, Some(address), "", 1).await.map_err(Fault::from)?;
    found.pop().ok_or_else(|| no_account(address))
}

async fn address(site: &Site, name: &str) -> Result<Address, Fatal> {
    // The target's settings may leave the domain out, and the key log cannot.
    let logged =
        qpc_key_transparency::domain(&mut site.database(qpc_key_transparency::SCHEMA).await?).await;
    let logged = logged.map_err(Fault::from)?.and_then(|domain| domain.parse().ok());
    let domain = logged.unwrap_or_else(|| site.config.domain.clone());
    let address =
        Address::from_input(name, &domain).map_err(|error| Fatal::Config(error.to_string()))?;
    if address.domain() != domain {
        return Err(Fatal::Config(format!(
            "this server holds the accounts of {domain}, not {address}"
        )));
    }
    Ok(address)
}

fn no_account(address: &Address) -> Fatal {
    anyhow!("there is no account {address}; see `qpc-ops user list`").into()
}
