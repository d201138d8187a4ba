//! The akd directory. Each use opens it afresh on one transaction, so akd's cache holds nothing
//! that another replica may have changed, and its locks guard nothing.

use std::ops::RangeInclusive;

use akd::{
    AkdLabel, AkdValue, AzksParallelismConfig, Directory, EpochHash, HistoryParams, HistoryProof,
    LookupProof,
    errors::{AkdError, StorageError},
    storage::StorageManager,
};
use anyhow::anyhow;
use qpc_identity::Address;
use qpc_proof::AkdConfiguration;
use qpc_runtime::Fault;
use sqlx::PgTransaction;

use crate::{
    head::Head,
    keys::{Keys, VrfKey},
    store::Store,
};

type Tree = Directory<AkdConfiguration, Store, VrfKey>;

/// The proof of each address's latest record, and the root that they lead to. The directory must
/// hold them all, and must not be empty: opening an empty one would write its root.
pub(crate) async fn prove(
    transaction: PgTransaction<'static>,
    head: Head,
    keys: &Keys,
    addresses: &[&Address],
) -> Result<(PgTransaction<'static>, Vec<LookupProof>, EpochHash), Fault> {
    let store = Store::new(transaction, head);
    let found = async {
        let (directory, mut proofs) = (open(&store, keys).await?, Vec::new());
        for address in addresses {
            proofs.push(directory.lookup(address.as_str().into()).await?.0);
        }
        Ok((proofs, directory.get_epoch_hash().await?))
    }
    .await;
    let (transaction, _) = store.close()?;
    let (proofs, epoch) = found.map_err(failure)?;
    Ok((transaction, proofs, epoch))
}

/// The proof of these `versions` of an address, which must all exist.
pub(crate) async fn prove_history(
    transaction: PgTransaction<'static>,
    head: Head,
    keys: &Keys,
    address: &Address,
    versions: RangeInclusive<u64>,
) -> Result<(PgTransaction<'static>, HistoryProof, EpochHash), Fault> {
    let (store, label) =
        (Store::with_versions(transaction, head, versions), address.as_str().into());
    let found =
        async { open(&store, keys).await?.key_history(&label, HistoryParams::Complete).await }
            .await;
    let (transaction, _) = store.close()?;
    let (proof, epoch) = found.map_err(failure)?;
    Ok((transaction, proof, epoch))
}

/// The encoded proof that an `epoch` of the past only added to the tree.
pub(crate) async fn prove_growth(
    transaction: PgTransaction<'static>,
    head: Head,
    keys: &Keys,
    epoch: u64,
) -> Result<Vec<u8>, Fault> {
    let store = Store::new(transaction, head);
    let proof = async { growth(&open(&store, keys).await?, epoch).await }.await;
    store.close()?;
    proof.map_err(failure)
}

/// Makes the next epoch from `entries`, each the next version of a different label. With it
/// comes the encoded proof that it only adds to the tree.
pub(crate) async fn insert(
    transaction: PgTransaction<'static>,
    head: Head,
    keys: &Keys,
    entries: &[(&str, &[u8])],
) -> Result<(PgTransaction<'static>, EpochHash, Vec<u8>), Fault> {
    let update = |&(label, value): &(&str, &[u8])| (AkdLabel::from(label), AkdValue(value.into()));
    let updates = entries.iter().map(update).collect();
    let store = Store::new(transaction, head);
    let made = async {
        let directory = open(&store, keys).await?;
        let epoch = directory.publish(updates).await?;
        Ok((growth(&directory, epoch.epoch()).await?, epoch))
    }
    .await;
    let (mut transaction, head) = store.close()?;
    let (proof, epoch) = made.map_err(failure)?;
    head.save(&mut transaction).await?;
    Ok((transaction, epoch, proof))
}

async fn growth(tree: &Tree, epoch: u64) -> Result<Vec<u8>, AkdError> {
    let proofs = tree.audit(epoch - 1, epoch).await?.proofs;
    Ok(proofs.iter().flat_map(qpc_proof::encode_append_only_proof).collect())
}

async fn open(store: &Store, keys: &Keys) -> Result<Tree, AkdError> {
    // Without a cache akd would fetch nodes one by one.
    let storage = StorageManager::new(store.clone(), None, None, None);
    Directory::new(storage, keys.vrf.clone(), AzksParallelismConfig::disabled()).await
}

/// akd's "not found" quotes the address, which no log line may.
fn failure(error: AkdError) -> Fault {
    match error {
        AkdError::Storage(StorageError::NotFound(_)) => anyhow!("akd: a row is missing").into(),
        error => anyhow!("akd: {error}").into(),
    }
}
