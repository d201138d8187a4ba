//! `auth-token`. Its file holds only the current token, for people and scripts to read. Auth finds
//! the others of the overlap in its keyring.

use qpc_rpc::Service;
use qpc_runtime::{Fatal, config::Secret, database::StoredKey, keys::AUTH_TOKEN};

use super::{
    Kind::AuthToken,
    keyring,
    outcome::{CURRENT, PREVIOUS, Retired, Rotated, STAGED, Version, next_number},
    server::Server,
};
use crate::part::Part;

struct Tokens {
    all: Vec<(Version, Secret)>,
    /// The version that is in the file.
    in_use: u32,
    /// Whether the keyring has that one, without which its rows count for nothing.
    is_stored: bool,
}

pub(super) async fn list(server: &mut Server) -> Result<Vec<Version>, Fatal> {
    Ok(Tokens::read(server).await?.versions())
}

pub(super) async fn rotate(server: &mut Server) -> Result<Rotated, Fatal> {
    let place = server.vault().writable(Part::SignUp, &server.options)?;
    for row in server.stored_keys(Service::Auth).await? {
        row.open(&server.config().db_key)?;
    }
    let tokens = Tokens::read(server).await?;
    let next = next_number(AuthToken, &tokens.versions())?;
    let note = "The old token works too, until `qpc-ops keys retire auth-token`.";
    let rotated = Rotated::new(next, Some(place), note);
    if server.options.dry_run {
        return Ok(rotated);
    }

    let staged = tokens.all.iter().find(|(version, _)| version.number == next);
    let token = staged.map_or_else(Secret::random, |(_, token)| token.clone());
    let row = |number, state, token: &Secret| {
        let db_key = &server.config().db_key;
        StoredKey::new(
            db_key,
            Service::Auth,
            (AUTH_TOKEN, number),
            state,
            token.expose().as_bytes(),
        )
    };
    let mut rows = Vec::from_iter(staged.is_none().then(|| row(next, STAGED, &token)));
    for (version, token) in tokens.all.iter().filter(|_| !tokens.is_stored) {
        let mut first = row(version.number, CURRENT, token);
        first.created_at = version.created_at.unwrap_or(first.created_at);
        rows.push(first);
    }
    keyring::insert(server, &rows).await?;

    let all = Vec::from_iter(tokens.all.iter().map(|(version, _)| version.number).chain([next]));
    // The file may have been switched before, and a copy of it not.
    if tokens.in_use != next {
        let step = format!("version {next} is staged");
        keyring::settle(server, AuthToken, &step, tokens.in_use, &all).await?;
    }
    server.write_secret(Part::SignUp, &token).await?;
    keyring::settle(server, AuthToken, &format!("version {next} is switched to"), next, &all)
        .await?;
    keyring::switch(server, AuthToken, next).await?;
    server.record().await;
    Ok(rotated)
}

pub(super) async fn retire(server: &mut Server) -> Result<Retired, Fatal> {
    let tokens = Tokens::read(server).await?;
    let retired = Retired::among(AuthToken, &tokens.versions())?;
    if server.options.dry_run || !tokens.is_stored {
        return Ok(retired);
    }
    if !retired.versions.is_empty() {
        keyring::keep_only(server, AuthToken, tokens.in_use).await?;
        server.record().await;
    }
    let step = format!("version {} is the only one", tokens.in_use);
    keyring::settle(server, AuthToken, &step, tokens.in_use, &[]).await?;
    Ok(retired)
}

impl Tokens {
    async fn read(server: &mut Server) -> Result<Self, Fatal> {
        let (rows, mut all) = (keyring::rows(server, AuthToken).await?, Vec::new());
        let (configured, db_key) = (server.config().auth.token.clone(), &server.config().db_key);
        for row in &rows {
            let token = Secret::new(String::from_utf8_lossy(&row.open(db_key)?));
            all.push((Version::new(row.version, &row.state, Some(row.created_at)), token));
        }
        let own = all.iter().find(|(_, token)| token.expose() == configured.expose());
        let Some((own, _)) = own.cloned() else {
            let number = rows.last().map_or(0, |row| row.version) + 1;
            let version = Version::new(number, CURRENT, Some(server.set_up_at().await?));
            return Ok(Self { all: vec![(version, configured)], in_use: number, is_stored: false });
        };
        // An older token has been put back by hand.
        if own.state == PREVIOUS {
            for (version, _) in all.iter_mut().filter(|(version, _)| version.state != STAGED) {
                version.state =
                    if version.number == own.number { CURRENT } else { PREVIOUS }.into();
            }
        }
        Ok(Self { all, in_use: own.number, is_stored: true })
    }

    fn versions(&self) -> Vec<Version> {
        self.all.iter().map(|(version, _)| version.clone()).collect()
    }
}
