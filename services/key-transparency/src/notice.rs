//! Notices: epochs that say that the server was restored, or that its checkpoint key has changed.

use std::{sync::Arc, time::Duration};

use prost::Message;
use qpc_identity::Record;
use qpc_runtime::{Context, Fault, database::PgPool};
use qpc_wire::{WireError, pb};
use sqlx::PgConnection;
use tokio::sync::watch;

use crate::{
    epoch,
    head::{Head, Turn},
    keys::{KIND, Keys},
};

/// It is no address.
const LABEL: &str = "/notice";
const PERIOD: Duration = Duration::from_secs(2);

/// Part of a restore. The service logs the notice before it answers again.
pub async fn begin_generation(owner: &mut PgConnection, generation: u64) -> sqlx::Result<()> {
    sqlx::query!(
        "UPDATE key_transparency.head SET generation = $1, restored_key = checkpoint_key",
        generation.cast_signed()
    )
    .execute(owner)
    .await
    .map(drop)
}

/// Logs any notice that is due now, and from then on each as it falls due.
pub(crate) async fn start(
    context: &Context,
    pool: &PgPool,
    keys: &Arc<Keys>,
    grown: &watch::Sender<()>,
) -> Result<(), Fault> {
    let (pool, keys, grown) = (pool.clone(), keys.clone(), grown.clone());
    let round = move || log_if_due(pool.clone(), keys.clone(), grown.clone());
    round().await?;
    context.every("notices", PERIOD, round);
    Ok(())
}

/// Succeeds if a key of this directory signed a checkpoint of an earlier generation that shows the record.
pub(crate) fn check_lost_proof(
    head: &Head,
    keys: &Keys,
    request: &pb::CheckLostProofRequest,
) -> Result<(), Fault> {
    let record = Record::parse(&request.record).map_err(WireError::from)?;
    let (own, address) = (head.public()?, record.address().as_str());
    // The backup's key, or one that it had handed over to. An earlier one may have leaked.
    let is_own = |shown: &pb::DirectoryKeys| {
        let mut line = shown.handovers.iter().map(|one| &one.key).chain([&shown.checkpoint_key]);
        shown.vrf_key == own.vrf_key && line.any(|key| *key == head.restored_key)
    };
    let is_lost = |proof: &pb::LookupResponse| {
        proof.keys.as_ref().is_some_and(is_own)
            && qpc_proof::verify_lookup(keys.domain.as_str(), address, None, proof).is_ok_and(
                |shown| {
                    shown.pin.generation() < head.generation.cast_unsigned()
                        && shown.value == record.as_bytes()[..]
                },
            )
    };
    if request.proof.as_ref().is_some_and(is_lost) {
        return Ok(());
    }
    Err(WireError::bad_request("the proof does not show that a restore has lost this record")
        .into())
}

async fn log_if_due(pool: PgPool, keys: Arc<Keys>, grown: watch::Sender<()>) -> Result<(), Fault> {
    let due = sqlx::query!(
        r#"SELECT generation <> noticed AS "is_restored!",
                  (SELECT min(version) FROM key_transparency.keyring WHERE kind = $1 AND state = 'staged') AS staged
           FROM key_transparency.head"#,
        KIND,
    )
    .fetch_one(&pool)
    .await?;
    let next = match due.staged {
        Some(version) => Some((version, keys.stored(Some(version.unsigned_abs())).await?)),
        None if due.is_restored => None,
        None => return Ok(()),
    };

    let mut turn = Turn::take(&pool, &keys).await?;
    let mut is_due = turn.head.generation != turn.head.noticed;
    if let Some((version, next)) = next
        && promote(&mut turn.transaction, version).await?
    {
        turn.hand_over(next);
        is_due = true;
    }
    // Otherwise another replica got there first.
    if is_due {
        turn.head.noticed = turn.head.generation;
        let generation = turn.head.generation.cast_unsigned();
        let notice = pb::Notice { generation, keys: Some(turn.head.public()?) };
        let signer = turn.signer.clone();
        epoch::add(turn, &keys, &[(LABEL, &notice.encode_to_vec()[..])]).await?;
        tracing::info!(generation, key = signer.verifier_key(), "the key log has a new notice");
        keys.keep(signer);
        grown.send_replace(());
    }
    Ok(())
}

/// Says whether that version was still staged.
async fn promote(transaction: &mut PgConnection, version: i32) -> sqlx::Result<bool> {
    let staged = sqlx::query!(
        "SELECT FROM key_transparency.keyring WHERE kind = $1 AND version = $2 AND state = 'staged' FOR UPDATE",
        KIND,
        version,
    );
    if staged.fetch_optional(&mut *transaction).await?.is_none() {
        return Ok(false);
    }
    sqlx::query!(
        "UPDATE key_transparency.keyring SET state = 'previous' WHERE kind = $1 AND state = 'current'",
        KIND,
    )
    .execute(&mut *transaction)
    .await?;
    sqlx::query!(
        "UPDATE key_transparency.keyring SET state = 'current' WHERE kind = $1 AND version = $2",
        KIND,
        version,
    )
    .execute(transaction)
    .await
    .map(|_| true)
}
