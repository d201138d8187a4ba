//! Answers a lookup, all from one snapshot.

use std::sync::Arc;

use bytes::Bytes;
use qpc_identity::Address;
use qpc_runtime::{Fault, database::PgPool};
use qpc_wire::{ErrorCode, WireError, limits::ACCOUNTS_PER_LOOKUP, pb};
use sqlx::PgConnection;
use tlog_tiles::Hash;
use tokio::sync::Semaphore;

use crate::{
    head::Head,
    keys::Keys,
    log,
    records::{self, Latest},
    tree,
};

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
        request: pb::LookupRequest,
    ) -> Result<pb::LookupResponse, Fault> {
        let missing = no_account(&request.address);
        let accounts = vec![pb::WantedAccount { address: request.address, unless_version: 0 }];
        let many = pb::LookupManyRequest { accounts, known_size: request.known_size };
        let mut found = self.lookup_many(&many).await?;
        match found.head.zip(found.accounts.pop().filter(|account| account.version > 0)) {
            Some((head, account)) => {
                Ok(pb::LookupResponse { lookup_proof: account.lookup_proof, ..head })
            }
            None => Err(missing),
        }
    }

    pub(crate) async fn lookup_many(
        &self,
        request: &pb::LookupManyRequest,
    ) -> Result<pb::LookupManyResponse, Fault> {
        if !(1..=ACCOUNTS_PER_LOOKUP).contains(&request.accounts.len()) {
            let limit = format!("a lookup names 1 to {ACCOUNTS_PER_LOOKUP} accounts");
            return Err(WireError::bad_request(limit).into());
        }
        let addresses = request.accounts.iter().map(|one| Address::from_canonical(&one.address));
        let addresses = addresses.collect::<Result<Vec<_>, _>>().map_err(WireError::from)?;
        let _turn = self.turns.acquire().await.map_err(anyhow::Error::from)?;
        prove(&self.pool, &self.keys, &addresses, request).await
    }
}

async fn prove(
    pool: &PgPool,
    keys: &Keys,
    addresses: &[Address],
    request: &pb::LookupManyRequest,
) -> Result<pb::LookupManyResponse, Fault> {
    let mut snapshot = pool.begin_with("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY").await?;
    let head = Head::read(&mut snapshot).await?;
    if head.epoch == 0 {
        return Err(no_account(addresses[0].as_str()));
    }
    let public_keys = pb::DirectoryKeys {
        checkpoint_key: head.checkpoint_key.clone(),
        vrf_key: head.vrf_key.clone().into(),
    };
    let mut accounts = versions(&mut snapshot, addresses).await?;
    let (changed, wanted): (Vec<_>, Vec<_>) = (accounts.iter_mut().zip(addresses))
        .zip(&request.accounts)
        .filter(|((found, _), wanted)| ![0, wanted.unless_version].contains(&found.version))
        .map(|(pair, _)| pair)
        .unzip();
    let (mut snapshot, proofs, epoch) = tree::prove(snapshot, head, keys, &wanted).await?;
    for (found, proof) in changed.into_iter().zip(&proofs) {
        found.lookup_proof = qpc_proof::encode_lookup_proof(proof).into();
    }
    let log = log::prove(&mut snapshot, epoch.epoch(), request.known_size).await?;
    let bytes = |path: Vec<Hash>| path.iter().map(|hash| Bytes::copy_from_slice(&hash.0)).collect();
    let head = pb::LookupResponse {
        keys: Some(public_keys),
        checkpoint: log.checkpoint.into(),
        consistency_proof: bytes(log.consistency),
        directory_root: Bytes::copy_from_slice(&epoch.hash()),
        inclusion_proof: bytes(log.inclusion),
        lookup_proof: Bytes::new(),
    };
    Ok(pb::LookupManyResponse { head: Some(head), accounts })
}

async fn versions(
    snapshot: &mut PgConnection,
    addresses: &[Address],
) -> Result<Vec<pb::FoundAccount>, Fault> {
    let labels = addresses.iter().map(|address| address.as_str().as_bytes());
    let latest = |address| Latest { address, max_version: u64::MAX, max_epoch: u64::MAX };
    let states = records::latest(snapshot, &labels.clone().map(latest).collect::<Vec<_>>()).await?;
    let found = |label| pb::FoundAccount {
        version: states
            .iter()
            .find(|state| state.username.0 == label)
            .map_or(0, |state| state.version),
        ..Default::default()
    };
    Ok(labels.map(found).collect())
}

fn no_account(address: &str) -> Fault {
    Fault::refused(ErrorCode::NoSuchAccount, format!("no account named {address}"))
}
