//! Each epoch's leaf and append-only proof, which witnesses and devices read.

use std::{sync::Arc, time::Duration};

use qpc_runtime::{Context, Fault, database::PgPool};
use qpc_wire::{limits::EPOCHS_PER_PAGE, pb};
use sqlx::PgConnection;

use crate::{keys::Keys, snapshot, tree};

/// A page ends with the epoch that passes this many bytes.
const PAGE_BYTES: i64 = 1 << 20;

const BACKFILL_PERIOD: Duration = Duration::from_secs(60);

/// The epochs from `first` on, as far as they have their proofs.
pub(crate) async fn page(
    connection: &mut PgConnection,
    first: u64,
) -> sqlx::Result<pb::GetEpochsResponse> {
    let rows = sqlx::query!(
        r#"SELECT leaf AS "leaf!", append_only_proof FROM (
               SELECT *, sum(octet_length(append_only_proof)) OVER before AS bytes_before
               FROM key_transparency.epochs WHERE epoch >= $1
               WINDOW before AS (ORDER BY epoch ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING)
               ORDER BY epoch LIMIT $2
           ) AS page WHERE coalesce(bytes_before, 0) < $3 ORDER BY epoch"#,
        i64::try_from(first).unwrap_or(i64::MAX),
        EPOCHS_PER_PAGE as i64,
        PAGE_BYTES,
    );
    let epochs = rows.fetch_all(connection).await?.into_iter().map_while(|row| {
        Some(pb::AuditedEpoch {
            leaf: row.leaf.into(),
            append_only_proof: row.append_only_proof?.into(),
        })
    });
    Ok(pb::GetEpochsResponse { epochs: epochs.collect() })
}

/// Makes the proofs of epochs that were stored without one.
pub(crate) fn start_backfill(context: &Context, pool: PgPool, keys: Arc<Keys>) {
    context
        .every("append-only proofs", BACKFILL_PERIOD, move || backfill(pool.clone(), keys.clone()));
}

async fn backfill(pool: PgPool, keys: Arc<Keys>) -> Result<(), Fault> {
    let lacking = || {
        sqlx::query_scalar!(
            "SELECT min(epoch) FROM key_transparency.epochs WHERE append_only_proof IS NULL"
        )
    };
    while let Some(epoch) = lacking().fetch_one(&pool).await? {
        let (snapshot, head) = snapshot::begin(&pool).await?;
        sqlx::query!(
            "UPDATE key_transparency.epochs SET append_only_proof = $2 WHERE epoch = $1",
            epoch,
            tree::prove_growth(snapshot, head, &keys, epoch.cast_unsigned()).await?,
        )
        .execute(&pool)
        .await?;
    }
    Ok(())
}
