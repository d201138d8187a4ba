//! Answers a lookup, all from one snapshot.

use std::sync::Arc;

use bytes::Bytes;
use qpc_identity::Address;
use qpc_runtime::{Fault, database::PgPool};
use qpc_wire::{ErrorCode, WireError, pb};
use tlog_tiles::Hash;
use tokio::sync::Semaphore;

use crate::{head::Head, keys::Keys, log, tree};

pub(crate) struct Reader {
    pool: PgPool,
    keys: Arc<Keys>,
    /// Lookups get half of the pool, so that a burst of them cannot keep an epoch from committing.
    /// The others wait here until their deadline.
    turns: Semaphore,
}

impl Reader {
    pub(crate) fn new(pool: PgPool, keys: Arc<Keys>) -> Self {
        let turns = Semaphore::new(pool.max_connections().div_ceil(2) as usize);
        Self { pool, keys, turns }
    }

    pub(crate) async fn lookup(
        &self,
        request: &pb::LookupRequest,
    ) -> Result<pb::LookupResponse, Fault> {
        let address = Address::from_canonical(&request.address).map_err(WireError::from)?;
        let _turn = self.turns.acquire().await.map_err(anyhow::Error::from)?;
        prove(&self.pool, &self.keys, &address, request.known_size).await
    }
}

async fn prove(
    pool: &PgPool,
    keys: &Keys,
    address: &Address,
    known_size: u64,
) -> Result<pb::LookupResponse, Fault> {
    let mut snapshot = pool.begin_with("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY").await?;
    let head = Head::read(&mut snapshot).await?;
    let public_keys = pb::DirectoryKeys {
        checkpoint_key: head.checkpoint_key.clone(),
        vrf_key: head.vrf_key.clone().into(),
    };
    let (mut snapshot, found) = tree::prove(snapshot, head, keys, address).await?;
    let Some((proof, epoch)) = found else {
        return Err(Fault::refused(
            ErrorCode::NoSuchAccount,
            format!("no account named {address}"),
        ));
    };
    let log = log::prove(&mut snapshot, epoch.epoch(), known_size).await?;
    let bytes = |path: Vec<Hash>| path.iter().map(|hash| Bytes::copy_from_slice(&hash.0)).collect();
    Ok(pb::LookupResponse {
        keys: Some(public_keys),
        checkpoint: log.checkpoint.into(),
        consistency_proof: bytes(log.consistency),
        directory_root: Bytes::copy_from_slice(&epoch.hash()),
        inclusion_proof: bytes(log.inclusion),
        lookup_proof: qpc_proof::encode_lookup_proof(&proof).into(),
    })
}
