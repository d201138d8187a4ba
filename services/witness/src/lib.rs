//! A witness, for a third party to run. It cosigns a directory's checkpoint only if the log continues
//! the last one that it cosigned, and every epoch between them only added to the tree.
//!
//! It needs no database. It owns one folder, with its key and how far it has followed each log.

mod consent;
mod folder;
mod http;
mod key;
mod log;
mod page;
mod request;

use std::sync::Arc;

pub use consent::follow_restore;
use qpc_proof::{Cosigner, WitnessKey};
use qpc_runtime::{Config, Fatal, listen};

use crate::{
    folder::Folder,
    log::{Log, Shared},
};

/// Reports what would stop a witness from starting, short of opening a file or a socket.
pub fn check(config: &Config) -> Result<(), Fatal> {
    cosigner(config, [1; 32].into())?;
    if config.witness.logs.is_empty() {
        let text = "`witness.logs` is empty; give each directory's key, a space and its URL";
        return Err(Fatal::Config(text.into()));
    }
    Ok(())
}

/// The key that logs and clients know this witness by. The first call makes it.
pub fn public_key(config: &Config) -> Result<WitnessKey, Fatal> {
    cosigner(config, [1; 32].into())?;
    Ok(cosigner(config, Folder::at(config)?.key()?)?.public().clone())
}

/// Serves until `stop` ends.
pub async fn run(config: Config, stop: impl Future<Output = ()>) -> Result<(), Fatal> {
    check(&config)?;
    let folder = Folder::at(&config)?;
    let _alone = folder.lock()?;
    let listener = listen::tcp(config.witness.listen, "witness.listen")?;
    let (metrics, admin) = qpc_runtime::serve_metrics(&config)?;
    let shared = Arc::new(Shared::new(cosigner(&config, folder.key()?)?, folder, &metrics)?);
    let logs = config.witness.logs.iter().map(|party| Log::open(party.clone(), shared.clone()));
    let routes = http::routes(logs.collect::<Result<_, _>>()?);
    tracing::info!(key = %shared.cosigner.public(), version = env!("CARGO_PKG_VERSION"), "ready");
    tokio::select! {
        () = qpc_runtime::http::serve(listener, routes) => {}
        () = admin => {}
        () = stop => {}
    }
    Ok(())
}

fn cosigner(config: &Config, key: ed25519_dalek::SigningKey) -> Result<Cosigner, Fatal> {
    Cosigner::new(&config.witness.name, key).ok_or_else(|| {
        let text = "`witness.name` is 1 to 200 bytes with no space, comma or plus sign; set it to a name such as witness.example.org";
        Fatal::Config(text.into())
    })
}
