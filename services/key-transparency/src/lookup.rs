//! Answers a lookup of accounts' latest records, or of one account's history.

use std::sync::Arc;

use qpc_identity::Address;
use qpc_runtime::Fault;
use qpc_wire::{
    ErrorCode, WireError,
    limits::{ACCOUNTS_PER_LOOKUP, VERSIONS_PER_PAGE},
    pb,
};
use sqlx::PgConnection;

use crate::{
    keys::Keys,
    records::{self, Latest},
    snapshot::{Snapshots, signed_head},
    tree,
};

pub(crate) struct Reader {
    pub(crate) snapshots: Snapshots,
    pub(crate) keys: Arc<Keys>,
}

impl Reader {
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
        let (mut snapshot, head, _turn) = self.snapshots.take().await?;
        if head.epoch == 0 {
            return Err(no_account(addresses[0].as_str()));
        }
        let mut accounts = versions(&mut snapshot, &addresses).await?;
        let (changed, wanted): (Vec<_>, Vec<_>) = (accounts.iter_mut().zip(&addresses))
            .zip(&request.accounts)
            .filter(|((found, _), wanted)| ![0, wanted.unless_version].contains(&found.version))
            .map(|(pair, _)| pair)
            .unzip();
        let public = head.public()?;
        let (mut snapshot, proofs, epoch) =
            tree::prove(snapshot, head, &self.keys, &wanted).await?;
        for (found, proof) in changed.into_iter().zip(&proofs) {
            found.lookup_proof = qpc_proof::encode_lookup_proof(proof).into();
        }
        let head = signed_head(&mut snapshot, public, &epoch, request.known_size).await?;
        Ok(pb::LookupManyResponse { head: Some(head), accounts })
    }

    pub(crate) async fn history(
        &self,
        request: &pb::GetHistoryRequest,
    ) -> Result<pb::GetHistoryResponse, Fault> {
        let address = Address::from_canonical(&request.address).map_err(WireError::from)?;
        if request.first_version == 0 {
            return Err(WireError::bad_request("versions count from 1").into());
        }
        let (mut snapshot, head, _turn) = self.snapshots.take().await?;
        let latest = versions(&mut snapshot, std::slice::from_ref(&address)).await?[0].version;
        if latest == 0 {
            return Err(no_account(address.as_str()));
        }
        let first = request.first_version.min(latest);
        let last = latest.min(first + VERSIONS_PER_PAGE as u64 - 1);
        let public = head.public()?;
        let (mut snapshot, mut proof, epoch) =
            tree::prove_history(snapshot, head, &self.keys, &address, first..=last).await?;
        let has_more = last < latest;
        if has_more {
            proof.future_marker_vrf_proofs.clear();
            proof.non_existence_of_future_marker_proofs.clear();
        }
        let head = signed_head(&mut snapshot, public, &epoch, request.known_size).await?;
        let history_proof = qpc_proof::encode_history_proof(&proof).into();
        Ok(pb::GetHistoryResponse { head: Some(head), history_proof, has_more })
    }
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
