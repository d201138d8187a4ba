//! Accounts that exist only while a command tries the server out.

use std::{path::Path, time::Duration};

use anyhow::{Context as _, anyhow};
use futures::future::join_all;
use qpc_runtime::{Fatal, config::Secret};
use qpc_sdk::{Client, Home, Password, Server};
use tempfile::TempDir;

use crate::entrance::from_client;

pub(crate) struct Guests {
    folder: TempDir,
    password: Password,
    all: Vec<Guest>,
}

/// An account that may exist on the server.
struct Guest {
    name: String,
    server: Server,
    /// `None` while its sign-up has not been seen to end.
    client: Option<Client>,
}

impl Guests {
    pub(crate) fn new() -> Result<Self, Fatal> {
        let folder = tempfile::tempdir().context("cannot make a temporary folder; set TMPDIR")?;
        let password =
            Password::new(Secret::random().expose()).context("cannot make a password")?;
        Ok(Self { folder, password, all: Vec::new() })
    }

    /// It holds their homes, and goes with them.
    pub(crate) fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub(crate) async fn sign_up(
        &mut self,
        server: Server,
        token: &Secret,
    ) -> Result<Client, Fatal> {
        let name = format!("smoke-{:.12}", Secret::random().expose());
        let home = Home::at(self.folder().join(&name)).map_err(from_client)?;
        let guest = self.all.push_mut(Guest { name, server: server.clone(), client: None });
        let client = Client::register(home, server, &guest.name, &self.password, token.expose());
        Ok(guest.client.insert(client.await.map_err(from_client)?).clone())
    }

    /// The error names each one that may be left.
    pub(crate) async fn burn(&self, timeout: Duration) -> Result<(), Fatal> {
        let burn = async |guest: &Guest| {
            let cause = match tokio::time::timeout(timeout, self.burn_one(guest)).await {
                Ok(outcome) => outcome.err()?.to_string(),
                Err(_) => "no answer in time".into(),
            };
            Some(format!(
                "the account {} may be left, with a password that nobody knows: {cause}",
                guest.name
            ))
        };
        let left: Vec<_> =
            join_all(self.all.iter().map(burn)).await.into_iter().flatten().collect();
        if left.is_empty() { Ok(()) } else { Err(anyhow!(left.join("\n")).into()) }
    }

    async fn burn_one(&self, guest: &Guest) -> Result<(), qpc_sdk::Error> {
        let client = match &guest.client {
            Some(client) => client.clone(),
            // The server may have made the account all the same, and only a login can tell.
            None => {
                let home = Home::at(self.folder().join(format!("{}-again", guest.name)))?;
                match Client::login(home, guest.server.clone(), &guest.name, &self.password).await {
                    Err(error) if error.kind() == qpc_sdk::ErrorKind::NotAuthenticated => {
                        return Ok(());
                    }
                    client => client?,
                }
            }
        };
        let burned = match client.burn_account(&self.password).await {
            // A drill may have restored an archive that is older than the account.
            Err(error) if error.kind() == qpc_sdk::ErrorKind::NotAuthenticated => {
                client.restore_password(&self.password).await.map_err(|_| error)?;
                client.burn_account(&self.password).await
            }
            outcome => outcome,
        };
        client.close().await;
        burned
    }
}
