//! `backup prune`: deletes old archives of this server, and nothing else.

use std::collections::BTreeMap;

use qpc_auth::{SCHEMA, backups};
use qpc_runtime::{Fatal, Fault};

use super::{
    args::{Prune, Retention},
    catalog::{self, Archive},
    files::Files,
    location::Location,
    now,
};
use crate::{
    args::Target,
    consent, journal,
    output::{Output, plain, warn},
    site::{Kind, Site},
};

pub(super) async fn run(target: &Target, out: Output, options: &Prune) -> Result<(), Fatal> {
    let site = Site::open(target).await?;
    let known = catalog::known(&site).await?;
    let archives = match &options.folder {
        Some(folder) => catalog::within(&Location::parse(folder, target)?, known).await?,
        None => catalog::everywhere(target, known).await,
    };
    let domain = match &site.kind {
        Kind::Dev { folder, .. } => Files::of_dev_stack(folder)?.dev_domain(),
        _ => None,
    };
    let domain = domain.unwrap_or_else(|| site.config.domain.to_string());
    // A copy in another place is no later backup.
    let mut folders = BTreeMap::<_, Vec<_>>::new();
    for archive in archives {
        let folder = archive.backup.location.rsplit_once('/').unwrap_or_default().0.to_owned();
        folders.entry(folder).or_default().push(archive);
    }
    let due =
        Vec::from_iter(folders.into_values().flat_map(|it| due(it, &domain, &options.retention)));
    if options.dry_run {
        return due.iter().try_for_each(|archive| report(out, archive, false));
    } else if !due.is_empty() {
        consent::require(
            options.yes,
            &format!("this deletes {} of the archives, which --dry-run lists", due.len()),
        )?;
    }
    delete(&site, out, &due).await
}

/// `archives` are oldest first. Those of other domains, and those that are not there, neither go nor count.
pub(super) fn due(mut archives: Vec<Archive>, domain: &str, retention: &Retention) -> Vec<Archive> {
    archives.retain(|archive| {
        archive.location.is_some() && archive.domain.as_ref().is_none_or(|named| named == domain)
    });
    let verified =
        archives.iter().enumerate().rev().filter(|(_, it)| it.backup.verified_at.is_some());
    // Files that the store has lost may be nowhere else.
    let most_whole = verified.clone().min_by_key(|(_, it)| it.backup.lost_blobs);
    let spared = Vec::from_iter(verified.take(1).chain(most_whole).map(|(at, _)| at));
    archives.truncate(archives.len().saturating_sub(retention.keep as usize));
    let is_old = |archive: &Archive| {
        retention
            .older_than
            .is_none_or(|age| archive.backup.taken_at < now() - age.as_secs().cast_signed())
    };
    let due = archives
        .into_iter()
        .enumerate()
        .filter(|(at, archive)| !spared.contains(at) && is_old(archive));
    due.map(|(_, archive)| archive).collect()
}

pub(super) async fn delete(site: &Site, out: Output, due: &[Archive]) -> Result<(), Fatal> {
    for archive in due {
        let Some(location) = &archive.location else { continue };
        // Auth's role can write to the catalog, so that must not be able to name just any file.
        if archive.domain.is_none() && !location.is_age_file().await {
            warn(&format!("{location} is no archive, and stays"));
            continue;
        }
        location.delete().await?;
        backups::forget(&mut site.database(SCHEMA).await?, &archive.backup.location)
            .await
            .map_err(Fault::from)?;
        journal::record(site, "backup prune", &archive.backup.location).await;
        report(out, archive, true)?;
    }
    Ok(())
}

fn report(out: Output, archive: &Archive, is_deleted: bool) -> Result<(), Fatal> {
    let mut row = catalog::row(&archive.backup);
    row["deleted"] = is_deleted.into();
    out.one(
        &row,
        &format!(
            "{} {}",
            if is_deleted { "deleted" } else { "would delete" },
            plain(&archive.backup.location)
        ),
    )
}
