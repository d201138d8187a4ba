//! Restores a server that has a configuration, or will have the archive's: the package, compose, and
//! the chart's restore Job.

use std::{
    fs, io,
    os::unix::fs::{MetadataExt, lchown},
    path::{self, Path},
};

use anyhow::Context as _;
use qpc_cache::backup::Blobs;
use qpc_runtime::{
    Config, Fatal,
    config::{Secret, Sources, StoreLocation},
    database::{connect_by, migrate},
};

use super::{Archive, claim::Claim, placement::Placement, release::Secrets};
use crate::{
    args::Target,
    backup::{
        archive::{Front, Reader},
        args::Restore,
        database::{self, Database},
        files::SET_ASIDE,
        interruptible, load,
        settings::{self, DB_KEY, OWNER_URL},
    },
    consent,
    output::warn,
    site::SCHEMAS,
};

pub(super) async fn restore(
    target: &Target,
    archive: &Archive,
    rest: Reader,
    options: &Restore,
) -> Result<u64, Fatal> {
    let (sources, front) = (Sources::of_environment(target.config.clone())?, &archive.front);
    let missing = sources.file.as_deref().filter(|file| !file.exists());
    let url = owner_url(&sources, missing.is_some(), front)?;
    let database = Database::at(&url)?;
    if options.secrets_of.is_some() {
        // In a new release the Job starts beside PostgreSQL, so it waits as long as a service would.
        connect_by(&sources.load()?, &url).await?;
    }
    let claim = Claim::take(&database).await?;
    load::program_for(
        &front.header,
        database::major_version(&mut database.connect().await?).await?,
    )
    .await?;

    let (mut placement, secrets) = match (missing, &options.secrets_of) {
        (_, Some(name)) => (
            Placement::default(),
            Some(Secrets::plan(name, &front.files, options.keep_certificate).await?),
        ),
        (Some(file), None) => {
            (Placement::of_everything(front, file, &sources, options, &url)?, None)
        }
        (None, None) => (Placement::of_identity(front, &sources, options)?, None),
    };
    // A configuration does not load while a file that it names is missing. It is then checked later.
    let loaded = sources.load().ok();
    if let Some(config) = &loaded {
        let gets_key =
            secrets.is_some() || placement.covers(settings::origin(&sources, DB_KEY)?.as_ref());
        check_fit(config, front, !gets_key)?;
    }
    rest.check().await?;
    let replaced = secrets.as_ref().map_or_else(|| placement.replaced(), Secrets::replaced);
    if !replaced.is_empty() {
        consent::require(
            options.yes,
            &format!(
                "the archive's keys will replace {}, whose content stays under a name with {SET_ASIDE}",
                replaced.join(", ")
            ),
        )?;
    }
    if let Some(config) = &loaded {
        archive.ask_for_store(&Blobs::open(config, &front.header.store)?, options.yes).await?;
    }

    let work = async {
        placement.apply()?;
        let mut config = sources.load()?;
        check_fit(&config, front, secrets.is_none())?;
        let store = Blobs::open(&config, &front.header.store)?;
        if loaded.is_none() {
            archive.ask_for_store(&store, options.yes).await?;
        }
        config.database.url = Some(url.clone());
        interruptible(async {
            claim.mark().await?;
            let generation = archive.load(&database, &store).await?;
            hand_over(&config, &front.header.store)
                .context("cannot give the cache's files to the owner of their folder")?;
            if let Some(secrets) = &secrets {
                secrets.apply().await?;
            }
            Ok((generation, config))
        })
        .await
    };
    let (generation, config) = match work.await {
        Ok(done) => done,
        Err(error) => {
            placement.undo();
            if let Err(error) = claim.undo().await {
                warn(&format!(
                    "the database may keep a part of this restore, which the next one removes: {error}"
                ));
            }
            return Err(error);
        }
    };
    claim.unmark().await?;
    for schema in SCHEMAS {
        migrate(&config, schema).await.inspect_err(|_| {
            warn("the restore is done, but for the services' roles; run `qpc-server migrate`")
        })?;
    }
    remark_on_configuration(&sources, front, &url);
    Ok(generation)
}

/// The target's own. A machine with no configuration has the variables, and after them the archive's.
fn owner_url(sources: &Sources, is_bare: bool, front: &Front) -> Result<Secret, Fatal> {
    let sources = Sources { file: sources.file.clone().filter(|_| !is_bare), ..sources.clone() };
    match settings::origin(&sources, OWNER_URL)? {
        Some(origin) => origin.secret(),
        None => front.files.secret(OWNER_URL).filter(|_| is_bare).ok_or_else(database::no_owner),
    }
}

fn check_fit(config: &Config, front: &Front, needs_key: bool) -> Result<(), Fatal> {
    let domain = &front.header.domain;
    if config.domain.as_str() != domain {
        Err(Fatal::Config(format!(
            "the archive is of {domain}, and this server is set up for {}; set its domain to {domain}",
            config.domain
        )))
    } else if needs_key && !config.db_key.covers(&front.files.keys()?.db_key) {
        Err(Fatal::Config(
            "this server's database key is not the archive's; name a file in QPC_DB_KEY_FILE or `db_key_file` in its place, and the restore writes the key there".into(),
        ))
    } else {
        Ok(())
    }
}

/// Root restores for a server that runs as another user, who owns a folder above the store.
fn hand_over(config: &Config, store: &str) -> io::Result<()> {
    let folder = match &config.cache.store {
        _ if !nix::unistd::geteuid().is_root() => return Ok(()),
        Some(StoreLocation::Bucket { .. }) => return Ok(()),
        Some(StoreLocation::Folder(folder)) => folder.clone(),
        None => config.data_dir.join("cache"),
    };
    let root = path::absolute(folder.join(format!("v1-{store}")))?;
    let owned = root
        .ancestors()
        .find_map(|above| Some((above, above.metadata().ok().filter(|found| found.uid() != 0)?)));
    let Some((above, owner)) = owned else { return Ok(()) };
    let give = |path: &Path| lchown(path, Some(owner.uid()), Some(owner.gid()));
    for group in fs::read_dir(&root)? {
        let group = group?;
        if group.file_type()?.is_dir() {
            fs::read_dir(group.path())?.try_for_each(|object| give(&object?.path()))?;
            give(&group.path())?;
        }
    }
    root.ancestors().take_while(|&folder| folder != above).try_for_each(give)
}

fn remark_on_configuration(sources: &Sources, front: &Front, url: &Secret) {
    let Some(file) = &sources.file else { return };
    let archived = front
        .header
        .configuration
        .as_ref()
        .and_then(|name| front.files.get(&format!("config/{name}")));
    if archived.is_some_and(|archived| fs::read(file).is_ok_and(|own| own != archived)) {
        warn(&format!(
            "{} stays, and differs from the configuration in the archive's files/config",
            file.display()
        ));
    }
    let alone = Sources { file: Some(file.clone()), ..Sources::default() };
    let named =
        settings::origin(&alone, OWNER_URL).ok().flatten().and_then(|origin| origin.secret().ok());
    if named.is_some_and(|named| named.expose().trim() != url.expose().trim()) {
        warn(&format!(
            "{} names another database than QPC_DATABASE_URL; correct it before the server starts",
            file.display()
        ));
    }
}
