//! The word of a witness's operator that it may follow a log which was restored from a backup.

use anyhow::Result;
use qpc_runtime::{Config, Fatal};
use serde::{Deserialize, Serialize};

use crate::{folder::Folder, log};

#[derive(Serialize, Deserialize)]
struct Consent {
    generation: u64,
}

/// Lets the witness forget what it has cosigned for `domain`, once that log shows this generation.
/// A witness that runs needs no restart.
pub fn follow_restore(config: &Config, domain: &str, generation: u64) -> Result<(), Fatal> {
    let (folder, id) = (Folder::at(config)?, log::id_of(&qpc_proof::origin(domain)));
    if folder.read::<log::Cosigned>(&format!("{id}.json"))?.is_none() {
        return Err(Fatal::Config(format!(
            "this witness has cosigned nothing for {domain}; check the domain and `data_dir`"
        )));
    }
    Ok(folder.write(&file(&id), &Consent { generation })?)
}

/// The one that the operator has last agreed to.
pub(crate) fn generation(folder: &Folder, id: &str) -> Result<Option<u64>> {
    Ok(folder.read::<Consent>(&file(id))?.map(|it| it.generation))
}

fn file(id: &str) -> String {
    format!("{id}-consent.json")
}
