//! `backup list`: the archives that there are, and what the database knows of them.

use std::{collections::BTreeMap, time::UNIX_EPOCH};

use qpc_auth::{
    SCHEMA,
    backups::{self, Backup},
};
use qpc_runtime::{Fatal, Fault};
use serde_json::{Value, json};

use super::location::Location;
use crate::{
    args::Target,
    output::{Output, time, warn},
    site::{Kind, Site},
};

const ENDING: &str = ".tar.age";

pub(super) struct Archive {
    pub(super) backup: Backup,
    /// `None` if it is not where it was written, or that cannot be reached from here.
    pub(super) location: Option<Location>,
    /// Set if only its name tells what it is.
    pub(super) domain: Option<String>,
}

pub(super) async fn list(target: &Target, out: Output, folder: Option<&str>) -> Result<(), Fatal> {
    let archives = match folder {
        None => everywhere(target, known(&Site::open(target).await?).await?).await,
        Some(folder) => {
            let known = match site(target).await {
                Some(site) => known(&site)
                    .await
                    .inspect_err(|error| warn(&format!("which are verified is unknown: {error}")))
                    .unwrap_or_default(),
                None => Vec::new(),
            };
            within(&Location::parse(folder, target)?, known).await?
        }
    };
    let row = |archive: &Archive| {
        let mut row = row(&archive.backup);
        row["present"] = archive.location.is_some().into();
        row
    };
    out.table(&archives.iter().map(row).collect::<Vec<_>>())
}

/// For a command that can do without one.
pub(super) async fn site(target: &Target) -> Option<Site> {
    let site = Site::open(target)
        .await
        .inspect_err(|error| warn(&format!("going on without the server: {error}")))
        .ok()?;
    let has_database =
        site.config.database.url.is_some() || site.config.auth.database_url.is_some();
    (has_database || matches!(site.kind, Kind::Release(_))).then_some(site)
}

pub(super) async fn known(site: &Site) -> Result<Vec<Backup>, Fatal> {
    Ok(backups::all(&mut site.database(SCHEMA).await?).await.map_err(Fault::from)?)
}

/// Oldest first.
pub(super) async fn everywhere(target: &Target, known: Vec<Backup>) -> Vec<Archive> {
    let mut archives = Vec::new();
    for backup in known {
        let find = async {
            let location = Location::parse(&backup.location, target)?;
            Ok::<_, Fatal>(
                (location.size().await? == Some(backup.bytes.unsigned_abs())).then_some(location),
            )
        };
        let location = find.await.inspect_err(|error| warn(&error.to_string())).unwrap_or_default();
        archives.push(Archive { backup, location, domain: None });
    }
    archives
}

/// Those that the database knows, and those with the name of one. Oldest first.
pub(super) async fn within(folder: &Location, known: Vec<Backup>) -> Result<Vec<Archive>, Fatal> {
    let mut known: BTreeMap<_, _> =
        known.into_iter().map(|backup| (backup.location.clone(), backup)).collect();
    let archive = |(name, bytes): (String, u64)| {
        let (location, bytes) = (folder.join(&name), bytes.cast_signed());
        let (backup, domain) =
            match known.remove(&location.to_string()).filter(|backup| backup.bytes == bytes) {
                Some(backup) => (backup, None),
                None => {
                    let (domain, taken_at) = parse_name(&name)?;
                    (
                        Backup {
                            location: location.to_string(),
                            taken_at,
                            bytes,
                            lost_blobs: 0,
                            verified_at: None,
                        },
                        Some(domain.to_owned()),
                    )
                }
            };
        Some(Archive { backup, location: Some(location), domain })
    };
    let mut archives: Vec<_> = folder.list().await?.into_iter().filter_map(archive).collect();
    archives
        .sort_by_cached_key(|archive| (archive.backup.taken_at, archive.backup.location.clone()));
    Ok(archives)
}

/// For what has been done, so a failure here is only a warning.
pub(super) async fn record(site: &Site, backup: &Backup) {
    let write = async {
        Ok::<_, Fatal>(
            backups::record(&mut site.database(SCHEMA).await?, backup)
                .await
                .map_err(Fault::from)?,
        )
    };
    if let Err(error) = write.await {
        warn(&format!(
            "this is done, but is missing from the list of backups and from their metric: {error}"
        ));
    }
}

pub(super) async fn distrust(site: &Site, location: &Location) {
    let write = async {
        Ok::<_, Fatal>(
            backups::distrust(&mut site.database(SCHEMA).await?, &location.to_string())
                .await
                .map_err(Fault::from)?,
        )
    };
    if let Err(error) = write.await {
        warn(&format!("the server may still count this archive as verified: {error}"));
    }
}

pub(super) fn row(backup: &Backup) -> Value {
    json!({"archive": backup.location, "taken_at": time(backup.taken_at), "bytes": backup.bytes, "verified_at": backup.verified_at.map(time)})
}

/// Such as `qpc-a.example-20261224T030000Z.tar.age`.
pub(super) fn name(domain: &str, at: i64) -> String {
    format!("qpc-{domain}-{}{ENDING}", time(at).replace(['-', ':'], ""))
}

fn parse_name(name: &str) -> Option<(&str, i64)> {
    let (domain, stamp) = name.strip_prefix("qpc-")?.strip_suffix(ENDING)?.rsplit_once('-')?;
    let [year, month, hour, minute, second] =
        [0..4, 4..6, 6..11, 11..13, 13..16].map(|range| stamp.get(range));
    let text = format!("{}-{}-{}:{}:{}", year?, month?, hour?, minute?, second?);
    let at = humantime::parse_rfc3339(&text)
        .ok()?
        .duration_since(UNIX_EPOCH)
        .ok()?
        .as_secs()
        .cast_signed();
    (self::name(domain, at) == name).then_some((domain, at))
}

#[cfg(test)]
mod fuzz {
    use super::*;

    #[test]
    fn only_a_name_that_a_backup_gets_is_taken_for_one() {
        let sample = "qpc-chat-1.example-20261224T030000Z.tar.age";
        assert_eq!(parse_name(sample), Some(("chat-1.example", 1_798_081_200)));
        qpc_fuzz::fuzz_text("backup-name", &[sample], |text| {
            parse_name(text).inspect(|&(domain, at)| assert_eq!(name(domain, at), text)).is_some()
        });
    }
}
