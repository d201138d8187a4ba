//! `backup restore`. The archive is read twice: first only to check it, so that nothing changes for
//! one that is not whole.

mod claim;
mod configured;
mod dev;
mod placement;
mod release;

use anyhow::anyhow;
use qpc_auth::backups::Backup;
use qpc_cache::backup::Blobs;
use qpc_runtime::Fatal;
use serde_json::json;

use super::{
    archive::{Front, Reader},
    args::Restore,
    catalog,
    database::Database,
    encryption::Identities,
    load,
    location::Location,
    now,
};
use crate::{
    args::Target,
    consent, journal,
    output::{Output, time},
};

/// An archive whose front has been read.
struct Archive {
    location: Location,
    identities: Identities,
    front: Front,
    bytes: u64,
}

pub(super) async fn run(target: &Target, out: Output, options: &Restore) -> Result<(), Fatal> {
    if target.release.is_some() {
        return Err(Fatal::Config(
            "a release is restored inside its cluster, before its services start; install the chart with the value restore.archive".into(),
        ));
    }
    let identities = Identities::read(&options.source.identities)?;
    let location = Location::parse(&options.source.archive, target)?;
    let (front, rest) = Reader::open(&location, &identities, "checking the archive").await?;
    load::check_release(&location, &front.header)?;
    let archive = Archive { location, identities, front, bytes: rest.bytes };
    let (generation, next) = match &target.data_dir {
        Some(folder) => (
            dev::restore(folder, &archive, rest, options).await?,
            format!("run `qpc-server dev --data-dir {}`", folder.display()),
        ),
        None => {
            (configured::restore(target, &archive, rest, options).await?, "start the server".into())
        }
    };
    let (domain, taken_at) = (&archive.front.header.domain, time(archive.front.header.taken_at));
    out.one(
        &json!({"archive": archive.location.to_string(), "domain": domain, "taken_at": taken_at, "generation": generation}),
        &format!("restored {domain} as of {taken_at}, in generation {generation}; now {next}"),
    )
}

impl Archive {
    /// The restored database will delete what it does not know, such as a live original's newer files.
    async fn ask_for_store(&self, store: &Blobs, has_yes: bool) -> Result<(), Fatal> {
        if store.has_objects().await? {
            consent::require(
                has_yes,
                "the cache's store has files of this server, and those that are newer than the archive will be deleted, so no other database may still use it",
            )?;
        }
        Ok(())
    }

    /// Gives the new generation.
    async fn load(&self, database: &Database, store: &Blobs) -> Result<u64, Fatal> {
        let (front, reader) = Reader::open(&self.location, &self.identities, "restoring").await?;
        if front != self.front {
            return Err(anyhow!(
                "{} changed while it was being read; run this again",
                self.location
            )
            .into());
        }
        store.prepare().await?;
        let load::Loaded { generation, manifest } =
            load::load(&self.location, &front, reader, database, Some(store)).await?;
        // This may be a trial beside the real server, whose archives its schedule must not prune.
        super::database::execute(&mut database.connect().await?, "DELETE FROM auth.backups")
            .await?;
        // No archive knows of itself, and this one has just passed every check.
        let (site, location) = (database.site(), self.location.to_string());
        journal::record(&site, "backup restore", &format!("{location}, generation {generation}"))
            .await;
        let backup = Backup {
            location,
            taken_at: front.header.taken_at,
            bytes: self.bytes.cast_signed(),
            lost_blobs: manifest.contents.lost_blobs.cast_signed(),
            verified_at: Some(now()),
        };
        catalog::record(&site, &backup).await;
        Ok(generation)
    }
}
