//! A real akd directory and its log, in memory.

use akd::{
    AkdLabel, AkdValue, AzksParallelismConfig, HistoryParams, HistoryProof, NodeLabel,
    SingleAppendOnlyProof,
    ecvrf::{Proof, VRFKeyStorage, VrfError},
    storage::{StorageManager, memory::AsyncInMemoryDatabase},
};
use ed25519_dalek::SigningKey;
use qpc_proof::{AkdConfiguration, CheckpointSigner, Leaf, encode_lookup_proof};
use qpc_wire::pb;
use tlog_tiles::{Hash, HashReader};

pub(crate) struct Directory {
    pub(crate) signer: CheckpointSigner,
    pub(crate) leaves: Vec<Leaf>,
    tree: akd::Directory<AkdConfiguration, AsyncInMemoryDatabase, Vrf>,
}

impl Directory {
    pub(crate) async fn new(domain: &str, signing_seed: u8, vrf_seed: u8) -> Self {
        let key = SigningKey::from_bytes(&[signing_seed; 32]);
        let storage = StorageManager::new_no_cache(AsyncInMemoryDatabase::new());
        let tree = akd::Directory::new(storage, Vrf(vrf_seed), AzksParallelismConfig::disabled());
        Self {
            signer: CheckpointSigner::new(domain, key).unwrap(),
            leaves: Vec::new(),
            tree: tree.await.unwrap(),
        }
    }

    pub(crate) async fn publish(&mut self, address: &str, value: &str) {
        let update = (AkdLabel::from(address), AkdValue::from(value));
        let epoch = self.tree.publish(vec![update]).await.unwrap();
        let vrf_key = self.tree.get_public_key().await.unwrap().to_bytes();
        self.leaves.push(Leaf { epoch: epoch.epoch(), directory_root: epoch.hash(), vrf_key });
    }

    /// Answers from the tree as it is and the log as `leaves` has it.
    pub(crate) async fn lookup(&self, address: &str, known_size: u64) -> pb::LookupResponse {
        let (proof, epoch) = self.tree.lookup(address.into()).await.unwrap();
        let (log, size) = (self.log(), self.leaves.len() as u64);
        let bytes = |path: Vec<Hash>| path.iter().map(|hash| hash.0.to_vec().into()).collect();
        let consistency = tlog_tiles::prove_tree(size, known_size, &log).unwrap_or_default();
        pb::LookupResponse {
            keys: Some(pb::DirectoryKeys {
                checkpoint_key: self.signer.verifier_key().to_owned(),
                vrf_key: self.tree.get_public_key().await.unwrap().to_bytes().to_vec().into(),
                handovers: Vec::new(),
            }),
            checkpoint: self.signer.sign(size, tlog_tiles::tree_hash(size, &log).unwrap()).into(),
            consistency_proof: bytes(consistency),
            directory_root: epoch.hash().to_vec().into(),
            inclusion_proof: bytes(tlog_tiles::prove_record(size, size - 1, &log).unwrap()),
            lookup_proof: encode_lookup_proof(&proof).into(),
        }
    }

    /// The latest version comes first.
    pub(crate) async fn history(&self, address: &str) -> HistoryProof {
        self.tree.key_history(&address.into(), HistoryParams::Complete).await.unwrap().0
    }

    pub(crate) async fn growth(&self, epoch: u64) -> SingleAppendOnlyProof {
        self.tree.audit(epoch - 1, epoch).await.unwrap().proofs.remove(0)
    }

    /// The place in the tree that a VRF proof stands for.
    pub(crate) async fn label(&self, proof: Proof) -> NodeLabel {
        Vrf(0).get_node_label_from_vrf_proof(proof).await
    }

    fn log(&self) -> Log {
        let mut log = Log(Vec::new());
        for (index, leaf) in (0..).zip(&self.leaves) {
            let added = tlog_tiles::stored_hashes(index, &leaf.to_bytes(), &log).unwrap();
            log.0.extend(added);
        }
        log
    }
}

#[derive(Clone)]
struct Vrf(u8);

#[async_trait::async_trait]
impl VRFKeyStorage for Vrf {
    async fn retrieve(&self) -> Result<Vec<u8>, VrfError> {
        Ok(vec![self.0; 32])
    }
}

struct Log(Vec<Hash>);

impl HashReader for Log {
    fn read_hashes(&self, ids: &[u64]) -> Result<Vec<Hash>, tlog_tiles::Error> {
        Ok(ids.iter().map(|&id| self.0[id as usize]).collect())
    }
}
