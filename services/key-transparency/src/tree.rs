//! The akd directory. Each use opens it afresh on one transaction, so akd's cache holds nothing
//! that another replica may have changed, and its locks guard nothing.

use akd::{
    AkdLabel, AkdValue, AzksParallelismConfig, Directory, EpochHash, LookupProof,
    errors::{AkdError, StorageError},
    storage::StorageManager,
};
use anyhow::anyhow;
use qpc_identity::{Address, Record};
use qpc_proof::AkdConfiguration;
use qpc_runtime::Fault;
use sqlx::PgTransaction;

use crate::{
    head::Head,
    keys::{Keys, VrfKey},
    store::Store,
};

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

/// Makes the next epoch from `records`, each the next version of a different address.
pub(crate) async fn insert(
    transaction: PgTransaction<'static>,
    head: Head,
    keys: &Keys,
    records: &[&Record],
) -> Result<(PgTransaction<'static>, EpochHash), Fault> {
    let update = |record: &&Record| {
        (AkdLabel::from(record.address().as_str()), AkdValue(record.as_bytes().to_vec()))
    };
    let updates = records.iter().map(update).collect();
    let store = Store::new(transaction, head);
    let epoch = async { open(&store, keys).await?.publish(updates).await }.await;
    let (mut transaction, head) = store.close()?;
    let epoch = epoch.map_err(failure)?;
    head.save(&mut transaction).await?;
    Ok((transaction, epoch))
}

async fn open(
    store: &Store,
    keys: &Keys,
) -> Result<Directory<AkdConfiguration, Store, VrfKey>, AkdError> {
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
