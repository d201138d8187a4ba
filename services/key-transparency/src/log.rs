//! The RFC 6962 log of epochs, and its signed checkpoints.

use std::{cell::RefCell, collections::HashMap};

use anyhow::Context;
use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use qpc_proof::{CheckpointSigner, Leaf};
use qpc_runtime::{Fault, database::PgPool};
use sqlx::PgConnection;
use tlog_tiles::{Hash, HashReader};

/// Appends `leaf`, and stores its epoch's proof and the checkpoint that covers it.
pub(crate) async fn append(
    transaction: &mut PgConnection,
    (signer, generation): (&CheckpointSigner, u64),
    leaf: &Leaf,
    append_only_proof: &[u8],
) -> Result<(), Fault> {
    let (size, leaf) = (leaf.epoch, leaf.to_bytes());
    // The subtrees that make up the old log are all that the new hashes and the new root need.
    let mut hashes = read(transaction, tlog_tiles::sub_tree_index(0, size - 1, Vec::new())).await?;
    let added = tlog_tiles::stored_hashes(size - 1, &leaf, &hashes).context(DAMAGED)?;
    let first = tlog_tiles::stored_hash_count(size - 1);
    hashes.known.extend((first..).zip(added.iter().copied()));
    let root = tlog_tiles::tree_hash(size, &hashes).context(DAMAGED)?;
    sqlx::query!(
        "WITH added AS (
             INSERT INTO key_transparency.hashes (id, hash)
             SELECT $1::bigint + place - 1, hash
             FROM unnest($2::bytea[]) WITH ORDINALITY AS added (hash, place)
         )
         INSERT INTO key_transparency.epochs (epoch, leaf, checkpoint, append_only_proof)
         VALUES ($3, $4, $5, $6)",
        first.cast_signed(),
        &added.iter().map(|hash| hash.0.to_vec()).collect::<Vec<_>>(),
        size.cast_signed(),
        leaf,
        signer.sign_in(generation, size, root),
        append_only_proof,
    )
    .execute(transaction)
    .await?;
    Ok(())
}

/// A checkpoint, and the proofs that tie it to an earlier one and to its last leaf.
pub(crate) struct Proofs {
    pub(crate) checkpoint: Vec<u8>,
    pub(crate) consistency: Vec<Hash>,
    pub(crate) inclusion: Vec<Hash>,
}

/// `size` is at least 1. A `known_size` beyond it gets no consistency proof, since none exists.
pub(crate) async fn prove(
    snapshot: &mut PgConnection,
    size: u64,
    known_size: u64,
) -> Result<Proofs, Fault> {
    let (consistency, inclusion) = with_hashes(snapshot, |hashes| {
        Ok((between(size, known_size, hashes)?, tlog_tiles::prove_record(size, size - 1, hashes)?))
    })
    .await?;
    let checkpoint = checkpoint(snapshot, size).await?.context(DAMAGED)?;
    Ok(Proofs { checkpoint, consistency, inclusion })
}

/// The log must have reached `size`. The proof is empty unless `earlier` is between 0 and that.
pub(crate) async fn consistency(
    connection: &mut PgConnection,
    earlier: u64,
    size: u64,
) -> Result<Vec<Hash>, Fault> {
    with_hashes(connection, |hashes| between(size, earlier, hashes)).await
}

/// The log must have reached `size`, and `epoch` must be from 1 to that.
pub(crate) async fn inclusion(
    connection: &mut PgConnection,
    epoch: u64,
    size: u64,
) -> Result<Vec<Hash>, Fault> {
    with_hashes(connection, |hashes| tlog_tiles::prove_record(size, epoch - 1, hashes)).await
}

/// `None` if the log has never had this size.
pub(crate) async fn checkpoint(
    connection: &mut PgConnection,
    size: u64,
) -> sqlx::Result<Option<Vec<u8>>> {
    let checkpoint = sqlx::query_scalar!(
        "SELECT checkpoint FROM key_transparency.epochs WHERE epoch = $1",
        size.cast_signed(),
    );
    checkpoint.fetch_optional(connection).await
}

/// A proof as Protobuf holds it.
pub(crate) fn to_bytes(proof: &[Hash]) -> Vec<Bytes> {
    proof.iter().map(|hash| Bytes::copy_from_slice(&hash.0)).collect()
}

/// A proof as HTTP carries it: each hash in base64, on a line of its own.
pub(crate) fn to_lines(proof: &[Hash]) -> String {
    proof.iter().map(|hash| BASE64_STANDARD.encode(hash.0) + "\n").collect()
}

/// The log's size, and the Unix time at which it last grew. `None` while it is empty.
pub(crate) async fn latest(pool: &PgPool) -> sqlx::Result<Option<(i64, i64)>> {
    let latest = sqlx::query!(
        r#"SELECT epoch, extract(epoch FROM published_at)::bigint AS "at!"
           FROM key_transparency.epochs ORDER BY epoch DESC LIMIT 1"#
    );
    Ok(latest.fetch_optional(pool).await?.map(|row| (row.epoch, row.at)))
}

const DAMAGED: &str = "the key log's hashes are damaged; restore them from a backup";

fn between(size: u64, earlier: u64, hashes: &Hashes) -> Result<Vec<Hash>, tlog_tiles::Error> {
    if (1..size).contains(&earlier) {
        tlog_tiles::prove_tree(size, earlier, hashes)
    } else {
        Ok(Vec::new())
    }
}

/// tlog_tiles cannot wait for a query. A first pass finds what the second will read, which depends
/// on the sizes alone.
async fn with_hashes<T>(
    connection: &mut PgConnection,
    prove: impl Fn(&Hashes) -> Result<T, tlog_tiles::Error>,
) -> Result<T, Fault> {
    let first_pass = Hashes { wanted: Some(RefCell::default()), ..Hashes::default() };
    prove(&first_pass).context(DAMAGED)?;
    let hashes = read(connection, first_pass.wanted.unwrap_or_default().into_inner()).await?;
    Ok(prove(&hashes).context(DAMAGED)?)
}

async fn read(connection: &mut PgConnection, ids: Vec<u64>) -> Result<Hashes, Fault> {
    // LIMIT holds the plan to index probes, as it does for the tree's nodes.
    let rows = sqlx::query!(
        "SELECT h.id, h.hash FROM unnest($1::bigint[]) AS w (id),
         LATERAL (SELECT * FROM key_transparency.hashes WHERE id = w.id LIMIT 1) h",
        &ids.into_iter().map(u64::cast_signed).collect::<Vec<_>>(),
    );
    let mut hashes = HashMap::new();
    for row in rows.fetch_all(connection).await? {
        hashes.insert(row.id.cast_unsigned(), Hash(row.hash[..].try_into().context(DAMAGED)?));
    }
    Ok(Hashes { known: hashes, wanted: None })
}

#[derive(Default)]
struct Hashes {
    known: HashMap<u64, Hash>,
    /// Set in a first pass, which notes the ids and reads zeros.
    wanted: Option<RefCell<Vec<u64>>>,
}

impl HashReader for Hashes {
    fn read_hashes(&self, ids: &[u64]) -> Result<Vec<Hash>, tlog_tiles::Error> {
        if let Some(wanted) = &self.wanted {
            wanted.borrow_mut().extend(ids);
            return Ok(vec![Hash::default(); ids.len()]);
        }
        let hash = |id| self.known.get(id).copied().ok_or(tlog_tiles::Error::IndexesNotInTree);
        ids.iter().map(hash).collect()
    }
}
