//! Checks what the key directory says, and defines the formats that it shares with its clients.
//!
//! The directory is an akd tree from address to account record. The root of each of its epochs is
//! a leaf of an RFC 6962 log, and the log's head is a signed C2SP checkpoint. `docs/directory.md`
//! gives the formats. Nothing here does I/O, and no input makes it panic.

mod append_only;
mod audit;
mod checkpoint;
mod entry;
mod error;
mod evidence;
mod frontier;
mod handover;
mod history;
mod leaf;
mod path;
mod pin;
mod witness;

pub use append_only::encode_append_only_proof;
pub use audit::{Audit, AuditError};
pub use checkpoint::{Checkpoint, CheckpointSigner, LogKey, origin};
pub use entry::{AkdConfiguration, AkdDomain, encode_lookup_proof};
pub use error::ProofError;
pub use evidence::{Evidence, Finding};
pub use handover::key_line;
pub use history::{Version, encode_history_proof, lookup_is_monitored};
pub use leaf::Leaf;
pub use pin::Pin;
use qpc_wire::pb;
pub use witness::{Cosigner, WitnessKey, WitnessKeyError};

/// An account's current entry, proved against a checkpoint.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Verified {
    /// Replaces the pin that the lookup was checked against.
    pub pin: Pin,
    /// Counts from 1.
    pub version: u64,
    /// The encoded `SignedRecord`. Its own signature is for the caller to check.
    pub value: Vec<u8>,
}

/// Checks the answer to a lookup of `address` in the directory of `domain`.
///
/// `pinned` must be the pin whose size went into the request. Without one, the keys in the response
/// are trusted.
pub fn verify_lookup(
    domain: &str,
    address: &str,
    pinned: Option<&Pin>,
    response: &pb::LookupResponse,
) -> Result<Verified, ProofError> {
    let head = verify_head(domain, pinned, response)?;
    let (version, value) = head.verify_entry(address, &response.lookup_proof)?;
    Ok(Verified { pin: head.pin, version, value })
}

/// A checkpoint, and the directory root that it ends in.
pub struct Head {
    /// Replaces the pin that the lookup was checked against.
    pub pin: Pin,
    /// An audit that starts here.
    pub audit: Audit,
    leaf: Leaf,
}

impl Head {
    /// The version and the encoded `SignedRecord` that `proof` shows to be the latest of `address`.
    pub fn verify_entry(&self, address: &str, proof: &[u8]) -> Result<(u64, Vec<u8>), ProofError> {
        entry::verify(&self.leaf, address, proof).map(|entry| (entry.version, entry.value.0))
    }

    /// The versions of `address` from `first` on, oldest first; or its last, if that is earlier.
    /// Unless the response has more, there is no later one.
    pub fn verify_history(
        &self,
        address: &str,
        first: u64,
        response: &pb::GetHistoryResponse,
    ) -> Result<Vec<Version>, ProofError> {
        history::verify(&self.leaf, address, first, response)
    }
}

/// Like [`verify_lookup`], for all but the `lookup_proof`.
pub fn verify_head(
    domain: &str,
    pinned: Option<&Pin>,
    response: &pb::LookupResponse,
) -> Result<Head, ProofError> {
    let keys = response.keys.as_ref().ok_or(ProofError::Malformed("keys"))?;
    let pin = match pinned {
        Some(pinned) => pinned.open_next(domain, keys, &response.checkpoint),
        None => Pin::open(domain, keys, &response.checkpoint),
    }?;
    match pinned {
        // The signed generation is the notice of a restore, which the caller must show.
        Some(pinned) if pin.generation() > pinned.generation() => {}
        Some(pinned) => pin
            .to_checkpoint()
            .check_extends(&pinned.to_checkpoint(), &response.consistency_proof)?,
        None if response.consistency_proof.is_empty() => {}
        None => return Err(ProofError::Malformed("consistency proof")),
    }
    let root = response.directory_root[..].try_into();
    let (earlier, leaf) = pin.last_leaf(
        root.map_err(|_| ProofError::Malformed("directory root"))?,
        &response.inclusion_proof,
    )?;
    Ok(Head { pin, audit: Audit::at(earlier, &leaf), leaf })
}
