//! Follows a directory epoch by epoch, and checks that its tree only grows.

use qpc_proof::{AkdConfiguration, Leaf, decode_append_only_proof};
use qpc_wire::pb;
use serde::{Deserialize, Serialize};

use crate::frontier::Frontier;

/// How far a directory has been checked. The default is the empty one, whose root is zeros.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Audit {
    pub(crate) log: Frontier,
    directory_root: [u8; 32],
    vrf_key: Option<[u8; 32]>,
}

impl Audit {
    /// Takes the next epoch, or says what is wrong with it and stays as it was.
    pub(crate) async fn advance(&mut self, epoch: &pb::AuditedEpoch) -> Result<(), String> {
        let number = self.log.size() + 1;
        let wrong = |what: &str| format!("epoch {number} {what}");
        let leaf = Leaf::parse(&epoch.leaf).filter(|leaf| leaf.epoch == number);
        let leaf = leaf
            .ok_or_else(|| wrong("has a leaf that is malformed, misplaced or of a newer format"))?;
        if self.vrf_key.is_some_and(|key| key != leaf.vrf_key) {
            return Err(wrong("changes the VRF key, which moves every account"));
        }
        let proof = decode_append_only_proof(&epoch.append_only_proof);
        let proof = proof.ok_or_else(|| wrong("has a malformed append-only proof"))?;
        akd::auditor::verify_consecutive_append_only::<AkdConfiguration>(
            &proof,
            self.directory_root,
            leaf.directory_root,
            number,
        )
        .await
        .map_err(|_| wrong("is not proved to keep every earlier entry of the directory"))?;
        self.log.append(&epoch.leaf);
        (self.directory_root, self.vrf_key) = (leaf.directory_root, Some(leaf.vrf_key));
        Ok(())
    }
}
