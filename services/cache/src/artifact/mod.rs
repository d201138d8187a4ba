//! Build artifacts: files that a project's API keys know by name.

mod download;
mod upload;

pub(crate) use download::{Download, Piece};
pub(crate) use upload::{Upload, UploadError};

use crate::{
    Cache, audit,
    blob::Blob,
    file::{self, FileId, Kind, NAME_LOCK},
};

/// The size of every part but the last. Stored artifacts depend on it.
const PART_BYTES: u64 = 1 << 20;
const _: () = assert!(PART_BYTES as usize <= qpc_runtime::http::Sendfile::MAX_BYTES);

/// What the API calls an artifact's key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Name(String);

pub(crate) struct Artifact {
    file: FileId,
    pub(crate) size: u64,
    /// BLAKE3 of the whole.
    pub(crate) hash: Vec<u8>,
    /// `None` if it is longer than was asked for.
    pub(crate) metadata: Option<Vec<u8>>,
    /// An empty artifact has none.
    first_blob: Option<Blob>,
    age_seconds: f64,
}

impl Name {
    pub(crate) const RULE: &str =
        "a key is 1 to 255 of A-Z a-z 0-9 . _ + : @ = -, and does not start with a dot";

    pub(crate) fn parse(text: &str) -> Option<Self> {
        let is_valid = (1..=255).contains(&text.len())
            && !text.starts_with('.')
            && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._+:@=-".contains(&byte));
        is_valid.then(|| Self(text.to_owned()))
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}

impl Artifact {
    pub(crate) async fn find(
        cache: &Cache,
        project: &str,
        name: &Name,
        metadata_bytes: usize,
    ) -> sqlx::Result<Option<Self>> {
        let row = sqlx::query!(
            r#"SELECT files.id, files.size, files.hash AS "hash!",
                      CASE WHEN octet_length(metadata) <= $3::bigint THEN metadata END AS metadata,
                      extract(epoch FROM now() - created_at)::float8 AS "age!",
                      blobs.id AS "blob?", blobs.hash AS "blob_hash?", blobs.size AS "blob_size?",
                      checksum AS "checksum?"
               FROM cache.files
               LEFT JOIN cache.parts ON file = files.id AND number = 0
               LEFT JOIN cache.blobs ON blobs.id = blob
               WHERE project = $1 AND name = $2 AND state = 'stored'"#,
            project,
            name.0,
            metadata_bytes as i64,
        );
        Ok(row.fetch_optional(&cache.pool).await?.map(|row| {
            let blob = || {
                Some(Blob {
                    id: row.blob?,
                    hash: row.blob_hash?,
                    size: row.blob_size?,
                    checksum: row.checksum?,
                })
            };
            Self {
                file: FileId(row.id),
                size: row.size.unsigned_abs(),
                first_blob: blob(),
                hash: row.hash,
                metadata: row.metadata,
                age_seconds: row.age,
            }
        }))
    }

    /// Counts a request's hit or miss. A hit is a use, which puts off retention and eviction.
    pub(crate) fn note_lookup(cache: &Cache, found: Option<&Self>) {
        cache.metrics.count_lookup(Kind::Artifact, found.is_some());
        if let Some(artifact) = found {
            cache.uses.note(artifact.file);
            cache.metrics.hit_age.observe(artifact.age_seconds);
        }
    }
}

/// Says whether there was one. If so, `entry` is in the audit log.
pub(crate) async fn delete(
    cache: &Cache,
    project: &str,
    name: &Name,
    entry: &audit::Entry,
) -> sqlx::Result<bool> {
    let remove = async {
        let mut transaction = cache.pool.begin().await?;
        let old = vacate(&mut transaction, project, name).await?;
        if old.is_some() {
            entry.save(&mut transaction).await?;
        }
        transaction.commit().await.map(|()| old)
    };
    let Some(old) = cache.in_time(remove).await? else { return Ok(false) };
    free(cache, old).await;
    Ok(true)
}

/// Removes the artifact of this name, and keeps the name from others until the transaction ends.
async fn vacate(
    transaction: &mut sqlx::PgConnection,
    project: &str,
    name: &Name,
) -> sqlx::Result<Option<FileId>> {
    file::take_turn(transaction, NAME_LOCK, &format!("{project}/{}", name.0)).await?;
    let old = sqlx::query_scalar!(
        "UPDATE cache.files SET state = 'removed' WHERE project = $1 AND name = $2 AND state = 'stored' RETURNING id",
        project,
        name.0,
    );
    Ok(old.fetch_optional(transaction).await?.map(FileId))
}

/// Frees a removed file's room at once. What that leaves, the collector takes.
async fn free(cache: &Cache, file: FileId) {
    let _ = cache.in_time(file::delete(cache, &[file.0])).await;
    cache.collector.wake();
}
