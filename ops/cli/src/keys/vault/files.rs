//! The files that a configuration names, and those that `init` has put beside them.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::Context as _;
use nix::unistd::{AccessFlags, access};
use qpc_dev_folder::folder;
use qpc_runtime::{
    Config, Fatal,
    config::{Secret, Sources},
};

use crate::{
    init::{Draft, Readers, parent},
    part::{CERTIFICATE, KEY, PASSWORD, Part},
};

/// `None` for a secret that is given as a value.
pub(super) fn path(sources: &Sources, config: &Config, part: Part, file: &str) -> Option<PathBuf> {
    let of = |secret: Option<&Secret>| Some(secret?.file()?.to_owned());
    let certificate = config.tls.cert.clone().unwrap_or_else(|| config.generated_certificate());
    match (part, file) {
        (Part::DbKey, _) => of(Some(&config.db_key)),
        (Part::SignUp, _) => of(Some(&config.auth.token)),
        (Part::Database, PASSWORD) => Some(of(config.database.url.as_ref())?.with_file_name(file)),
        (Part::Database, _) => of(config.database.url.as_ref()),
        (Part::Role(service), _) => of(config.own_database_url(service)),
        (Part::Tls, CERTIFICATE) => Some(certificate),
        (Part::Tls, KEY) => Some(config.tls.key.clone().unwrap_or_else(|| config.generated_key())),
        (Part::Tls, _) => Some(certificate.with_file_name(file)),
        _ => Some(secrets_folder(sources, config).join(part.folder()).join(file)),
    }
}

pub(super) fn require_writable(part: Part, path: Option<PathBuf>) -> Result<(), Fatal> {
    let Some(path) = path else {
        let setting = match part {
            Part::DbKey => "QPC_DB_KEY".into(),
            Part::SignUp => "QPC_AUTH_TOKEN".into(),
            Part::Role(service) => {
                format!(
                    "QPC_{}_DATABASE_URL",
                    service.name().replace('-', "_").to_ascii_uppercase()
                )
            }
            _ => "QPC_DATABASE_URL".into(),
        };
        return Err(Fatal::Config(format!(
            "{setting} is not given as a file, so it cannot change while the server runs; put it in one, name that in {setting}_FILE or the `_file` setting, and restart the server"
        )));
    };
    let path = resolved(path);
    let folder = path.ancestors().skip(1).find(|folder| folder.exists()).unwrap_or(Path::new("."));
    access(folder, AccessFlags::W_OK).map_err(|error| {
        Fatal::Config(format!(
            "cannot write in {}: {error}; run this as the user who ran `qpc-ops init`",
            folder.display()
        ))
    })
}

pub(super) fn write(path: PathBuf, content: Option<&str>, readers: Readers) -> Result<(), Fatal> {
    let path = resolved(path);
    match content {
        Some(content) if fs::read(&path).is_ok_and(|old| old == content.as_bytes()) => Ok(()),
        Some(content) => Draft::new(&path, content, readers)?.replace(),
        None => {
            Ok(folder::remove(&path)
                .with_context(|| format!("cannot remove {}", path.display()))?)
        }
    }
}

/// A link stays, and what it leads to changes.
fn resolved(path: PathBuf) -> PathBuf {
    path.canonicalize().unwrap_or(path)
}

/// Where `init` keeps the CAs: beside a configuration file, or above the folders that compose mounts.
fn secrets_folder(sources: &Sources, config: &Config) -> PathBuf {
    let beside = sources.file.as_deref().map(|file| parent(file).join("secrets"));
    let named = [config.db_key.file(), config.tls.cert.as_deref()].into_iter().flatten();
    let mut all = beside.clone().into_iter().chain(named.map(|file| parent(parent(file)).into()));
    let found = all.find(|folder| folder.join("authorities").exists());
    found.or(beside).unwrap_or_else(|| config.data_dir.clone())
}
