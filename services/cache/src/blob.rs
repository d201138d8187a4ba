//! The index of blobs. A blob lives for as long as some file's part names it.

use bytes::Bytes;
use qpc_runtime::{Fault, database::PgPool};

use crate::{Cache, backup, file::FileId, ownership};

pub(crate) const CHECKSUM: crc_fast::CrcAlgorithm = crc_fast::CrcAlgorithm::Crc64Nvme;

#[derive(Clone)]
pub(crate) struct Blob {
    pub(crate) id: i64,
    pub(crate) hash: Vec<u8>,
    pub(crate) size: i32,
    pub(crate) checksum: i64,
}

impl Blob {
    pub(crate) fn len(&self) -> u64 {
        self.size.unsigned_abs().into()
    }
}

pub(crate) fn checksum(data: &[u8]) -> i64 {
    crc_fast::checksum(CHECKSUM, data).cast_signed()
}

/// Makes `data` a part of `file`, before its object is written, so that no collector takes it.
/// `None` if the file is no longer being uploaded, or that part is written already.
pub(crate) async fn claim(
    pool: &PgPool,
    file: FileId,
    number: i32,
    data: &Bytes,
) -> Result<Option<Blob>, Fault> {
    let size = i32::try_from(data.len()).map_err(anyhow::Error::from)?;
    let (hash, checksum) = (blake3::hash(data).as_bytes().to_vec(), checksum(data));
    // The idle update locks the blob's row against `drop_unused`, or waits for that to delete it.
    let id = sqlx::query_scalar!(
        "WITH file AS (
             SELECT FROM cache.files WHERE id = $1 AND state = 'uploading' FOR KEY SHARE
         ), blob AS (
             INSERT INTO cache.blobs (hash, size, checksum) SELECT $3, $4, $5 FROM file
             ON CONFLICT (hash) DO UPDATE SET size = excluded.size RETURNING id
         )
         INSERT INTO cache.parts (file, number, blob) SELECT $1, $2, id FROM blob
         ON CONFLICT (file, number) DO UPDATE SET blob = excluded.blob WHERE NOT parts.is_written
         RETURNING blob",
        file.0,
        number,
        hash,
        size,
        checksum,
    );
    Ok(id.fetch_optional(pool).await?.map(|id| Blob { id, hash, size, checksum }))
}

/// Deletes those of the blobs `ids` that no part names, and says how many. One that an upload is
/// claiming just now is left for a later round, and so are all while a backup copies them.
pub(crate) async fn drop_unused(cache: &Cache, ids: &[i64]) -> sqlx::Result<usize> {
    if ids.is_empty() {
        return Ok(0);
    }
    let mut transaction = cache.pool.begin().await?;
    if !backup::allows_collection(&mut transaction).await? {
        return transaction.rollback().await.map(|()| 0);
    }
    let locked = sqlx::query_scalar!(
        "SELECT id FROM cache.blobs WHERE id = ANY($1) FOR UPDATE SKIP LOCKED",
        ids
    )
    .fetch_all(&mut *transaction)
    .await?;
    // A statement of its own: its snapshot is taken under the locks, and so holds every part.
    let dropped = sqlx::query_as!(
        Blob,
        "DELETE FROM cache.blobs
         WHERE id = ANY($1) AND NOT EXISTS (SELECT FROM cache.parts WHERE blob = blobs.id)
         RETURNING id, hash, size, checksum",
        &locked,
    )
    .fetch_all(&mut *transaction)
    .await?;
    // From here on, whatever stops this leaves objects with no row.
    let duty = cache.strays.duty();
    transaction.commit().await?;
    let paths = dropped.iter().map(|blob| cache.store.path(blob)).collect();
    if !ownership::is_owner(&cache.pool).await? || cache.store.delete(paths).await.is_ok() {
        duty.done();
    }
    Ok(dropped.len())
}
