//! What a development stack remembers from one start to the next.

use std::{fs, path::Path};

use anyhow::{Context as _, anyhow};
use qpc_runtime::{
    Config, Fatal,
    config::{Secret, Sources},
};
use serde::{Deserialize, Serialize};

use crate::{Folder, folder};

const FILE: &str = "state.json";
const FORMAT: u64 = 1;

#[derive(Serialize, Deserialize)]
pub struct State {
    format: u64,
    domain: String,
    pub ports: Option<KeptPorts>,
    pub database_password: String,
    /// Serves while no `QPC_DB_KEY` is given. A key that is given is never stored.
    db_key: String,
    /// The lines of those two secrets' other versions, from a rotation until its end.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    other_database_passwords: String,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    other_db_keys: String,
    /// Set by a rotation. It then stands in for the configured token.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sign_up_token: Option<String>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct KeptPorts {
    /// The block's first port when it was picked, or else the one that was asked for.
    pub gateway: u16,
    pub block: u16,
}

impl State {
    /// Whether a stack has been made in `folder`.
    pub fn exists(folder: &Path) -> bool {
        folder.join(FILE).exists()
    }

    /// The state of a stack that has been made.
    pub fn read(folder: &Path) -> Result<Self, Fatal> {
        let path = folder.join(FILE);
        let damaged = |cause: &dyn std::fmt::Display| {
            anyhow!(
                "cannot read {}: {cause}; restore it, or give --data-dir a new folder",
                path.display()
            )
        };
        let bytes = fs::read(&path).map_err(|error| damaged(&error))?;
        let tree: serde_json::Value =
            serde_json::from_slice(&bytes).map_err(|error| damaged(&error))?;
        if let Some(format) = tree["format"].as_u64().filter(|&format| format != FORMAT) {
            return Err(anyhow!(
                "{} has format {format}, and this release reads format {FORMAT}; use the release that wrote it",
                path.display()
            )
            .into());
        }
        Ok(serde_json::from_value(tree).map_err(|error| damaged(&error))?)
    }

    /// Reads the folder's state, or makes one up for a new folder.
    pub fn open(folder: &Folder, sources: &Sources, config: &Config) -> Result<Self, Fatal> {
        let domain = config.domain.to_string();
        let is_absent = matches!(folder.join(FILE).try_exists(), Ok(false));
        if is_absent && !folder.join("postgres/data").exists() {
            return Ok(Self {
                format: FORMAT,
                domain,
                ports: None,
                database_password: Secret::random().expose().into(),
                db_key: Secret::random().expose().into(),
                other_database_passwords: String::new(),
                other_db_keys: String::new(),
                sign_up_token: None,
            });
        }
        let state = Self::read(folder.path())?;
        let chosen = sources.flags.contains_key("domain")
            || sources.variables.get("QPC_DOMAIN").is_some_and(|domain| !domain.is_empty())
            || config.domain != Config::default().domain;
        if chosen && domain != state.domain {
            return Err(Fatal::Config(format!(
                "{} serves the domain {}, which cannot change to {domain}; keep the domain, or give --data-dir a new folder",
                folder.path().display(),
                state.domain
            )));
        }
        Ok(state)
    }

    pub fn apply(&self, config: &mut Config) -> anyhow::Result<()> {
        config.domain =
            self.domain.parse().with_context(|| format!("the domain in {FILE} is not valid"))?;
        if config.db_key.is_empty() {
            config.db_key = self.db_key();
        }
        if let Some(token) = &self.sign_up_token {
            config.auth.token = Secret::new(token);
        }
        Ok(())
    }

    pub fn db_key(&self) -> Secret {
        Secret::from_text(&[&self.db_key[..], &self.other_db_keys].concat())
    }

    pub fn set_db_key(&mut self, key: &Secret) {
        (self.db_key, self.other_db_keys) = parts(key);
    }

    pub fn owner_password(&self) -> Secret {
        Secret::from_text(&[&self.database_password[..], &self.other_database_passwords].concat())
    }

    pub fn set_owner_password(&mut self, password: &Secret) {
        (self.database_password, self.other_database_passwords) = parts(password);
    }

    pub fn save(&self, folder: &Folder) -> anyhow::Result<()> {
        self.write(folder.path())
    }

    /// For a rotation, beside the running stack that holds the folder.
    pub fn write(&self, folder: &Path) -> anyhow::Result<()> {
        folder::write(&folder.join(FILE), &(serde_json::to_string_pretty(self)? + "\n"))
    }
}

/// The current version, and the text that follows it.
fn parts(secret: &Secret) -> (String, String) {
    (secret.expose().into(), secret.to_text()[secret.expose().len()..].into())
}
