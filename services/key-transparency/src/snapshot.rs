//! One unchanging view of the directory, from which a whole answer is made.

use akd::EpochHash;
use bytes::Bytes;
use qpc_runtime::{Fault, database::PgPool};
use qpc_wire::{ErrorCode, pb};
use sqlx::{PgConnection, PgTransaction};
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::{head::Head, log};

/// Hands out a few snapshots at a time, so that a burst of readers cannot keep an epoch from
/// committing. The others wait here until their deadline.
pub(crate) struct Snapshots {
    pool: PgPool,
    turns: Semaphore,
}

impl Snapshots {
    /// They take at most one in `share` of the pool's connections.
    pub(crate) fn new(pool: PgPool, share: u32) -> Self {
        Self { turns: Semaphore::new(pool.max_connections().div_ceil(share) as usize), pool }
    }

    pub(crate) async fn take(
        &self,
    ) -> Result<(PgTransaction<'static>, Head, SemaphorePermit<'_>), Fault> {
        let turn = self.turns.acquire().await.map_err(anyhow::Error::from)?;
        let (snapshot, head) = begin(&self.pool).await?;
        check_noticed(&head)?;
        Ok((snapshot, head, turn))
    }
}

pub(crate) async fn begin(pool: &PgPool) -> sqlx::Result<(PgTransaction<'static>, Head)> {
    let mut snapshot = pool.begin_with("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY").await?;
    let head = Head::read(&mut snapshot).await?;
    Ok((snapshot, head))
}

/// A restored log without its notice would look like an attack.
pub(crate) fn check_noticed(head: &Head) -> Result<(), Fault> {
    if head.generation == head.noticed {
        return Ok(());
    }
    let text = "the key directory has just been restored; try again shortly";
    Err(Fault::refused(ErrorCode::Unavailable, text))
}

/// What ties the root of the snapshot's `epoch` to the checkpoint that a client knows.
pub(crate) async fn signed_head(
    snapshot: &mut PgConnection,
    keys: pb::DirectoryKeys,
    epoch: &EpochHash,
    known_size: u64,
) -> Result<pb::LookupResponse, Fault> {
    let log = log::prove(snapshot, epoch.epoch(), known_size).await?;
    Ok(pb::LookupResponse {
        keys: Some(keys),
        checkpoint: log.checkpoint.into(),
        consistency_proof: log::to_bytes(&log.consistency),
        directory_root: Bytes::copy_from_slice(&epoch.hash()),
        inclusion_proof: log::to_bytes(&log.inclusion),
        lookup_proof: Bytes::new(),
    })
}
