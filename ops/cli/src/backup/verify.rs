//! `backup verify`: restores an archive into a scratch database, and notes that it is good.

use qpc_auth::backups::Backup;
use qpc_cache::backup::store_id;
use qpc_runtime::{Fatal, Fault};
use serde_json::json;
use sqlx::Connection;

use super::{
    archive::{Damaged, Header, Manifest, Reader},
    args::Verify,
    catalog,
    encryption::Identities,
    interruptible, is, load,
    location::Location,
    now,
    scratch::Scratch,
};
use crate::{
    args::Target,
    journal,
    output::{Output, time, warn},
    site::Site,
};

pub(super) struct Verified {
    pub(super) backup: Backup,
    header: Header,
    manifest: Manifest,
}

pub(super) async fn run(target: &Target, out: Output, options: &Verify) -> Result<(), Fatal> {
    let identities = Identities::read(&options.identities)?;
    let location = Location::parse(&options.archive, target)?;
    let site = catalog::site(target).await;
    let Verified { backup, header, manifest } =
        verify(site.as_ref(), &location, &identities).await?;
    let rows = |table: &str| manifest.tables.get(table).copied().unwrap_or(0);
    let (accounts, entries, contents) =
        (rows("auth.accounts"), rows("delivery.entries"), &manifest.contents);
    let mut row = catalog::row(&backup);
    for (name, value) in [
        ("domain", json!(header.domain)),
        ("accounts", json!(accounts)),
        ("entries", json!(entries)),
        ("blobs", json!(contents.blobs)),
        ("lost_blobs", json!(contents.lost_blobs)),
    ] {
        row[name] = value;
    }
    let text = format!(
        "{location} restores {} as of {}: {accounts} accounts, {entries} entries, {} blobs",
        header.domain,
        time(header.taken_at),
        contents.blobs
    );
    out.one(&row, &text)
}

/// It needs no site, since that may be just what has been lost.
pub(super) async fn verify(
    site: Option<&Site>,
    location: &Location,
    identities: &Identities,
) -> Result<Verified, Fatal> {
    let mut scratch = Scratch::default();
    let outcome = interruptible(rehearse(site, location, identities, &mut scratch)).await;
    scratch.remove().await;
    match (site, &outcome) {
        (Some(site), Ok(verified)) => match is_original(site, &verified.header).await {
            Ok(true) => {
                catalog::record(site, &verified.backup).await;
                journal::record(site, "backup verify", &verified.backup.location).await;
            }
            Ok(false) => {
                warn("the archive is of another server, so it does not count as this one's backup")
            }
            Err(error) => warn(&format!("the server does not learn of this verification: {error}")),
        },
        (Some(site), Err(error)) if is::<Damaged>(error) => catalog::distrust(site, location).await,
        _ => {}
    }
    outcome
}

async fn rehearse(
    site: Option<&Site>,
    location: &Location,
    identities: &Identities,
    scratch: &mut Scratch,
) -> Result<Verified, Fatal> {
    let (front, reader) =
        Reader::open(location, identities, "restoring into a scratch database").await?;
    load::check_release(location, &front.header)?;
    let (bytes, database) = (reader.bytes.cast_signed(), scratch.create(site).await?);
    let manifest = load::load(location, &front, reader, &database, None).await?.manifest;
    let backup = Backup {
        location: location.to_string(),
        taken_at: front.header.taken_at,
        bytes,
        lost_blobs: manifest.contents.lost_blobs.cast_signed(),
        verified_at: Some(now()),
    };
    Ok(Verified { backup, header: front.header, manifest })
}

async fn is_original(site: &Site, header: &Header) -> Result<bool, Fatal> {
    let mut connection = site.database(qpc_cache::SCHEMA).await?;
    let mut transaction = connection.begin().await.map_err(Fault::from)?;
    Ok(store_id(&mut transaction).await.map_err(Fault::from)? == header.store)
}
