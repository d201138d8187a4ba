//! Answers a lookup, all from one snapshot.

use bytes::Bytes;
use qpc_identity::Address;
use qpc_runtime::Fault;
use qpc_wire::{ErrorCode, WireError, pb};
use sqlx::PgPool;
use tlog_tiles::Hash;

use crate::{head::Head, keys::Keys, log, tree};

pub(crate) async fn lookup(
    pool: &PgPool,
    keys: &Keys,
    request: &pb::LookupRequest,
) -> Result<pb::LookupResponse, Fault> {
    let address = Address::from_canonical(&request.address).map_err(WireError::from)?;
    let mut snapshot = pool.begin_with("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY").await?;
    let head = Head::read(&mut snapshot).await?;
    let public_keys = pb::DirectoryKeys {
        checkpoint_key: head.checkpoint_key.clone(),
        vrf_key: head.vrf_key.clone().into(),
    };
    let (mut snapshot, found) = tree::prove(snapshot, head, keys, &address).await?;
    let Some((proof, epoch)) = found else {
        return Err(Fault::refused(
            ErrorCode::NoSuchAccount,
            format!("no account named {address}"),
        ));
    };
    let log = log::prove(&mut snapshot, epoch.epoch(), request.known_size).await?;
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
