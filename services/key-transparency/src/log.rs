//! The RFC 6962 log of epochs, and its signed checkpoints.

use std::{cell::RefCell, collections::HashMap};

use anyhow::Context;
use qpc_proof::{CheckpointSigner, Leaf};
use qpc_runtime::{Fault, database::PgPool};
use sqlx::PgConnection;
use tlog_tiles::{Hash, HashReader};

/// Appends `leaf`, and stores the checkpoint that covers it.
pub(crate) async fn append(
    transaction: &mut PgConnection,
    signer: &CheckpointSigner,
    leaf: &Leaf,
) -> Result<(), Fault> {
    let (size, leaf) = (leaf.epoch, leaf.to_bytes());
    // The subtrees that make up the old log are all that the new hashes and the new root need.
    let mut hashes = read(transaction, tlog_tiles::sub_tree_index(0, size - 1, Vec::new())).await?;
    let added = tlog_tiles::stored_hashes(size - 1, &leaf, &hashes).context(DAMAGED)?;
    let first = tlog_tiles::stored_hash_count(size - 1);
    hashes.0.extend((first..).zip(added.iter().copied()));
    let root = tlog_tiles::tree_hash(size, &hashes).context(DAMAGED)?;
    sqlx::query!(
        "WITH added AS (
             INSERT INTO key_transparency.hashes (id, hash)
             SELECT $1::bigint + place - 1, hash
             FROM unnest($2::bytea[]) WITH ORDINALITY AS added (hash, place)
         )
         INSERT INTO key_transparency.epochs (epoch, leaf, checkpoint) VALUES ($3, $4, $5)",
        first.cast_signed(),
        &added.iter().map(|hash| hash.0.to_vec()).collect::<Vec<_>>(),
        size.cast_signed(),
        leaf,
        signer.sign(size, root),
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
    let wanted = Wanted::default();
    paths(size, known_size, &wanted).context(DAMAGED)?;
    let hashes = read(snapshot, wanted.0.into_inner()).await?;
    let (consistency, inclusion) = paths(size, known_size, &hashes).context(DAMAGED)?;
    let checkpoint = sqlx::query_scalar!(
        "SELECT checkpoint FROM key_transparency.epochs WHERE epoch = $1",
        size.cast_signed(),
    );
    Ok(Proofs { checkpoint: checkpoint.fetch_one(snapshot).await?, consistency, inclusion })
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

fn paths(
    size: u64,
    known_size: u64,
    hashes: &impl HashReader,
) -> Result<(Vec<Hash>, Vec<Hash>), tlog_tiles::Error> {
    let consistency = if (1..size).contains(&known_size) {
        tlog_tiles::prove_tree(size, known_size, hashes)?
    } else {
        Vec::new()
    };
    Ok((consistency, tlog_tiles::prove_record(size, size - 1, hashes)?))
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
    Ok(Hashes(hashes))
}

struct Hashes(HashMap<u64, Hash>);

impl HashReader for Hashes {
    fn read_hashes(&self, ids: &[u64]) -> Result<Vec<Hash>, tlog_tiles::Error> {
        let hash = |id| self.0.get(id).copied().ok_or(tlog_tiles::Error::IndexesNotInTree);
        ids.iter().map(hash).collect()
    }
}

/// tlog_tiles cannot wait for a query. A first pass with this reader finds what the second will
/// read, which depends on the sizes alone.
#[derive(Default)]
struct Wanted(RefCell<Vec<u64>>);

impl HashReader for Wanted {
    fn read_hashes(&self, ids: &[u64]) -> Result<Vec<Hash>, tlog_tiles::Error> {
        self.0.borrow_mut().extend(ids);
        Ok(vec![Hash::default(); ids.len()])
    }
}
