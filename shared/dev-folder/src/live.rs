//! The files in `run/` that a running stack's services read their secrets from, and follow.
//!
//! They derive from `state.json`. Each start writes them anew, and so does each step of a rotation.

use std::{
    fs,
    net::SocketAddr,
    path::{Path, PathBuf},
};

use anyhow::Context as _;
use qpc_rpc::Service;
use qpc_runtime::{Config, Fatal, config::Secret, database::service_url};

use crate::folder;

/// Where the services reach PostgreSQL, which may be a pooler.
const ADDRESS: &str = "run/database-address";

/// It is absent while the key is one that was given to `dev`.
pub fn db_key(folder: &Path) -> PathBuf {
    folder.join("run/db-key")
}

pub fn sign_up_token(folder: &Path) -> PathBuf {
    folder.join("run/sign-up-token")
}

pub fn role_url(folder: &Path, service: Service) -> PathBuf {
    folder.join(format!("run/{service}-database-url"))
}

/// With a version for each of `password`'s.
pub fn owner_url(address: SocketAddr, password: &Secret) -> Result<Secret, Fatal> {
    password.try_map(|password| Ok(Secret::new(format!("postgres://qpc:{password}@{address}/qpc"))))
}

pub fn write(path: &Path, secret: &Secret) -> anyhow::Result<()> {
    folder::write_for_now(path, &secret.to_text())
}

pub fn write_address(folder: &Path, address: SocketAddr) -> anyhow::Result<()> {
    folder::write_for_now(&folder.join(ADDRESS), &address.to_string())
}

/// The roles' passwords derive from the owner's and from the database key.
pub fn write_roles(folder: &Path, password: &Secret, db_key: &Secret) -> Result<(), Fatal> {
    let path = folder.join(ADDRESS);
    let address = fs::read_to_string(&path).ok().and_then(|text| text.parse().ok());
    let address = address
        .with_context(|| format!("cannot read {}; restart `qpc-server dev`", path.display()))?;
    let mut config = Config { db_key: db_key.clone(), ..Config::default() };
    config.database.url = Some(owner_url(address, password)?);
    for service in Service::BEHIND_GATEWAY {
        write(&role_url(folder, service), &service_url(&config, service)?)?;
    }
    Ok(())
}
