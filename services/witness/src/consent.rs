//! The word of a witness's operator that it may follow a log which was restored from a backup.

use anyhow::Result;
use qpc_proof::LogKey;
use qpc_runtime::{Config, Fatal};
use serde::{Deserialize, Serialize};

use crate::{folder::Folder, log};

#[derive(Serialize, Deserialize)]
pub(crate) struct Consent {
    pub(crate) generation: u64,
    /// The log's key, if the restore has brought an earlier one back.
    pub(crate) key: Option<String>,
}

/// Lets the witness forget what it has cosigned for `domain`, once that log shows this generation.
/// A witness that runs needs no restart.
pub fn follow_restore(
    config: &Config,
    domain: &str,
    generation: u64,
    key: Option<&str>,
) -> Result<(), Fatal> {
    let origin = qpc_proof::origin(domain);
    if key.is_some_and(|text| LogKey::parse(text).is_none_or(|key| key.origin() != origin)) {
        return Err(Fatal::Config(format!(
            "that is no key of the directory of {domain}; one begins with {origin}+"
        )));
    }
    let (folder, id) = (Folder::at(config)?, log::id_of(&origin));
    if folder.read::<log::Cosigned>(&format!("{id}.json"))?.is_none() {
        return Err(Fatal::Config(format!(
            "this witness has cosigned nothing for {domain}; check the domain and `data_dir`"
        )));
    }
    Ok(folder.write(&file(&id), &Consent { generation, key: key.map(Into::into) })?)
}

/// What the operator has last agreed to.
pub(crate) fn read(folder: &Folder, id: &str) -> Result<Option<Consent>> {
    folder.read(&file(id))
}

fn file(id: &str) -> String {
    format!("{id}-consent.json")
}
