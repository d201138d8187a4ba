//! Restores into the folder of a `qpc-server dev`.
//!
//! `state.json` comes last, and `dev` refuses a folder that has a database without it. So a restore
//! that is killed leaves nothing that could be served.

use std::{
    collections::BTreeSet,
    fs::{self, DirBuilder},
    io,
    os::unix::fs::DirBuilderExt,
    path::Path,
};

use anyhow::{Context as _, anyhow};
use qpc_cache::backup::Blobs;
use qpc_dev_folder::{Folder, State, folder};
use qpc_dev_processes::{postgres, supervisor::Supervisor};
use qpc_runtime::{Config, Fatal, config::Sources};
use serde_json::Value;

use super::{Archive, placement::write_new};
use crate::{
    backup::{
        archive::{Damaged, Reader},
        args::Restore,
        files::{STATE, is_made_anew},
        interruptible, scratch, settings,
    },
    output::warn,
};

/// Shows that the rest of the folder is a restore's own, and may go.
const MARKER: &str = "restoring";
const LOCK: &str = "dev.lock";

/// One transaction then writes its new tables once, and not to the log as well.
const SETTINGS: &[&str] = &["wal_level=minimal", "max_wal_senders=0"];

pub(super) async fn restore(
    path: &Path,
    archive: &Archive,
    rest: Reader,
    options: &Restore,
) -> Result<u64, Fatal> {
    let header = &archive.front.header;
    let own = own_names(archive)?;
    check_empty(path, &own)?;
    postgres::tool("pg_restore", header.pg_dump).await?;
    let config = Config { data_dir: path.into(), ..settings::of_dev_stack()?.load()? };
    let store = Blobs::open(&config, &header.store)?;
    rest.check().await?;
    if config.cache.store.is_some() {
        archive.ask_for_store(&store, options.yes).await?;
    }

    let existed = path.exists();
    let folder = Folder::lock(path).await?;
    check_empty(path, &own)?;
    folder::write(&folder.join(MARKER), "")?;
    let mut supervisor = Supervisor::new(&folder)?;
    let outcome = interruptible(async {
        supervisor.end_orphans().await?;
        clear(&folder, &own, "run").context("cannot remove what an earlier restore left")?;
        let state = state(&folder, archive)?;
        let password = state["database_password"].as_str().unwrap_or_default();
        let database = scratch::start(&folder, &mut supervisor, password, SETTINGS).await?;
        for (name, data) in archive.front.files.below("dev/").filter(|(name, _)| *name != STATE) {
            let path = folder.join(name);
            let made = DirBuilder::new()
                .recursive(true)
                .mode(0o700)
                .create(path.parent().unwrap_or(&path));
            made.and_then(|()| write_new(&path, data, 0o600, None))
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        Ok((archive.load(&database, &store).await?, state))
    })
    .await;
    supervisor.stop().await;

    let outcome = outcome.and_then(|(generation, state)| {
        folder::write(&folder.join(STATE), &format!("{state:#}\n"))?;
        Ok(generation)
    });
    let tidy = || {
        if outcome.is_err() {
            clear(&folder, &own, "")?;
            folder::remove(&folder.join(LOCK))?;
        }
        folder::remove(&folder.join(MARKER))?;
        if outcome.is_err() && !existed { fs::remove_dir(path) } else { Ok(()) }
    };
    if let Err(error) = tidy() {
        warn(&format!("cannot tidy {}: {error}", path.display()));
    }
    outcome
}

/// The entries of the folder that the archive's files make. None may be among the database's, where a
/// file can make PostgreSQL run a program.
fn own_names(archive: &Archive) -> Result<BTreeSet<&str>, Fatal> {
    let names = archive.front.files.below("dev/").filter_map(|(name, _)| name.split('/').next());
    let names = BTreeSet::from_iter(names.filter(|&name| name != MARKER));
    match names.iter().find(|name| is_made_anew(name)) {
        Some(name) => Err(Damaged::because(
            &archive.location,
            &format!("it has files in {name}, which no backup has"),
        )),
        None => Ok(names),
    }
}

fn check_empty(path: &Path, own: &BTreeSet<&str>) -> Result<(), Fatal> {
    let unusable = |error| {
        Fatal::Config(format!(
            "cannot use {}: {error}; give --data-dir a new folder",
            path.display()
        ))
    };
    let entries = match fs::read_dir(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        entries => entries.map_err(unusable)?,
    };
    let is_unfinished = path.join(MARKER).exists() && !State::exists(path);
    for entry in entries {
        let name = entry.map_err(unusable)?.file_name();
        let name = name.to_string_lossy();
        let is_leftover = is_unfinished && (name == MARKER || is_restored(&name, own));
        if !is_leftover && name != LOCK && name != "lost+found" {
            return Err(anyhow!(
                "{} is not empty, and a restore overwrites nothing; give --data-dir a new folder",
                path.display()
            )
            .into());
        }
    }
    Ok(())
}

fn is_restored(name: &str, own: &BTreeSet<&str>) -> bool {
    name != LOCK
        && (is_made_anew(name)
            || own.contains(name)
            || name.starts_with(STATE)
            || name.starts_with(".tmp"))
}

/// Removes all that a restore puts there, except `spared`.
fn clear(folder: &Folder, own: &BTreeSet<&str>, spared: &str) -> io::Result<()> {
    for entry in fs::read_dir(folder.path())? {
        let entry = entry?;
        if entry.file_name() != spared && is_restored(&entry.file_name().to_string_lossy(), own) {
            if entry.file_type()?.is_dir() {
                fs::remove_dir_all(entry.path())
            } else {
                fs::remove_file(entry.path())
            }?;
        }
    }
    Ok(())
}

/// The archive's own, with every field that it has. An archive of another kind of server gets a new one.
fn state(folder: &Folder, archive: &Archive) -> Result<Value, Fatal> {
    let (files, damaged) = (&archive.front.files, || {
        Damaged::because(&archive.location, "its state.json cannot be read")
    });
    let mut state = match files.dev_state() {
        Some(state) => state,
        None => {
            warn(
                "the archive is not of a `dev` stack, so this one gets new addresses and a new CA",
            );
            let config = Config {
                domain: archive.front.header.domain.parse().map_err(|_| damaged())?,
                ..Config::default()
            };
            serde_json::to_value(State::open(folder, &Sources::default(), &config)?)
                .map_err(|_| damaged())?
        }
    };
    let key = files.keys()?.db_key;
    state["other_db_keys"] = key.to_text()[key.expose().len()..].into();
    state["db_key"] = key.expose().into();
    // The password becomes part of a URL.
    let is_plain =
        |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric());
    if serde_json::from_value::<State>(state.clone()).is_err()
        || !state["database_password"].as_str().is_some_and(is_plain)
    {
        return Err(damaged());
    }
    Ok(state)
}
