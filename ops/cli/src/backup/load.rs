//! Loads an archive into an empty database, checks it there, and starts its new generation. A restore
//! and a verification both do this, so the one is a rehearsal of the other.

use anyhow::anyhow;
use futures::{StreamExt, TryStreamExt, stream::FuturesUnordered};
use qpc_cache::backup::{self as cache, Blobs};
use qpc_runtime::{Fatal, Fault};
use sqlx::{Connection, PgConnection};

use super::{
    archive::{Damaged, Front, Header, Manifest, Names, Piece, Reader},
    database::{self, Database, PATIENT, execute, schema_name},
    location::Location,
    programs::Program,
    progress::say,
};
use crate::{
    generation,
    output::{plain, warn},
    site::SCHEMAS,
};

const BLOBS_UNDER_WAY: usize = 8;

pub(super) struct Loaded {
    pub(super) manifest: Manifest,
    pub(super) generation: u64,
}

/// Refuses an archive that this release could not serve. It would not know what a newer one's tables
/// need after a restore.
pub(super) fn check_release(location: &Location, header: &Header) -> Result<(), Fatal> {
    let is_known = |(name, &version): (&String, &i64)| {
        let schema = SCHEMAS.into_iter().find(|&schema| schema_name(schema) == *name);
        schema.is_some_and(|schema| {
            (schema.migrations)().iter().any(|known| known.version >= version)
        })
    };
    if header.migrations.iter().all(is_known) {
        return Ok(());
    }
    Err(anyhow!(
        "{location} has the tables of a newer release, {}; use that release",
        plain(&header.release)
    )
    .into())
}

/// The `pg_restore` that reads this archive, for a server of that major version.
pub(super) async fn program_for(header: &Header, server: u32) -> Result<Program, Fatal> {
    if server < header.postgres {
        return Err(Fatal::Config(format!(
            "the archive is from PostgreSQL {0}, and this is PostgreSQL {server}; use version {0} or later",
            header.postgres
        )));
    }
    Program::find("pg_restore", header.pg_dump.max(server)).await
}

/// Without a store, the blobs are only checked.
pub(super) async fn load(
    location: &Location,
    front: &Front,
    mut reader: Reader,
    database: &Database,
    store: Option<&Blobs>,
) -> Result<Loaded, Fatal> {
    let server = database::major_version(&mut database.connect().await?).await?;
    let program = program_for(&front.header, server).await?;

    let (mut piece, mut writes) = (reader.next().await?, FuturesUnordered::new());
    while let Piece::Blob(object) = piece {
        writes.extend(store.map(|store| store.write(object)));
        if writes.len() >= BLOBS_UNDER_WAY {
            writes.next().await.transpose()?;
        }
        piece = reader.next().await?;
    }
    writes.try_collect::<()>().await?;

    let mut load = program.load(database, server)?;
    while let Piece::Database(data) = piece {
        load.write(&data).await?;
        piece = reader.next().await?;
    }
    let Piece::End(manifest) = piece else {
        return Err(Damaged::because(location, "it is out of order"));
    };
    load.finish().await?;

    say("checking the database");
    let owner = &mut database.connect().await?;
    if let Some(flaw) = check(owner, front, &manifest).await? {
        return Err(Damaged::because(location, &flaw));
    }
    if let lost @ 1.. = manifest.contents.lost_blobs {
        warn(&format!(
            "blobs that the store had lost before this backup: {lost}; their files cannot be read"
        ));
    }
    Ok(Loaded { generation: generation::raise(owner).await?, manifest })
}

/// It migrates the database on the way.
async fn check(
    owner: &mut PgConnection,
    front: &Front,
    manifest: &Manifest,
) -> Result<Option<String>, Fatal> {
    let mut transaction = owner.begin().await.map_err(Fault::from)?;
    execute(&mut transaction, PATIENT).await?;
    let rows = database::count_rows(&mut transaction).await?;
    transaction.commit().await.map_err(Fault::from)?;
    if let Some(table) = rows
        .keys()
        .chain(manifest.tables.keys())
        .find(|&table| rows.get(table) != manifest.tables.get(table))
    {
        return Ok(Some(format!(
            "the table {table} does not have the rows that its manifest counts"
        )));
    }

    database::migrate_privately(owner).await?;
    if !database::opens_keyrings(owner, &front.files.keys()?).await? {
        return Ok(Some("its database key does not open its database".into()));
    }

    let mut transaction = owner.begin().await.map_err(Fault::from)?;
    let (mut names, mut last) = (Names::default(), None);
    loop {
        let mut page = cache::needed(&mut transaction, last.as_ref()).await.map_err(Fault::from)?;
        page.iter().for_each(|blob| names.add(&blob.to_string()));
        let Some(end) = page.pop() else { break };
        last = Some(end);
    }
    let store = cache::store_id(&mut transaction).await.map_err(Fault::from)?;
    transaction.commit().await.map_err(Fault::from)?;
    let fits = names.checksum() == manifest.contents.blob_names && store == front.header.store;
    Ok((!fits).then(|| "its blobs are not those that its database refers to".into()))
}
