//! Tells peers that this domain was restored from a backup, and hears the same of them.

use qpc_identity::Domain;
use qpc_runtime::{Fault, database::PgPool};
use qpc_wire::pb;
use sqlx::PgConnection;

use crate::Federation;

/// Part of a restore.
pub async fn begin_generation(owner: &mut PgConnection, generation: u64) -> sqlx::Result<()> {
    sqlx::query!(
        "INSERT INTO federation.generation (generation) VALUES ($1) ON CONFLICT (only_row) DO UPDATE SET generation = $1",
        generation.cast_signed(),
    )
    .execute(owner)
    .await
    .map(drop)
}

pub(crate) async fn own(pool: &PgPool) -> Result<u64, Fault> {
    let generation = sqlx::query_scalar!("SELECT generation FROM federation.generation");
    Ok(generation.fetch_optional(pool).await?.unwrap_or_default().unsigned_abs())
}

/// Delivery must know before the peer sends anything, so a failure here fails the greeting.
pub(crate) async fn note(
    federation: &Federation,
    peer: &Domain,
    generation: u64,
) -> Result<(), Fault> {
    if generation > 0 {
        let request = pb::NoteGenerationRequest { peer: peer.to_string(), generation };
        federation.delivery().note_generation(request).await?;
    }
    Ok(())
}
