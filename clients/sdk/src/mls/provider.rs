//! Gives openmls its cryptography, and storage within the device's transaction.

use std::{cell::Cell, sync::LazyLock};

use openmls_rust_crypto::RustCrypto;
use openmls_traits::{
    OpenMlsProvider,
    storage::{CURRENT_VERSION as V, StorageProvider, traits},
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use serde_bytes::ByteBuf;
use zeroize::Zeroizing;

use crate::{
    StorageError,
    store::{self, Space, Stamp, Table, Txn},
};

const GROUP_ROWS: Table<Slot, ByteBuf, Secret> = Table::new("mls group");
const KEY_PACKAGES: Table<(), ByteBuf, Secret> = Table::new("mls key package");

const MESSAGE_SECRETS: &str = "message secrets";

pub(super) static CRYPTO: LazyLock<RustCrypto> = LazyLock::new(RustCrypto::default);

/// Holds one group at one epoch. A commit of our own is applied to a copy in a second slot, which
/// takes the first one's place once the server has stored that commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Slot(u64);

#[derive(Serialize, Deserialize, zeroize::ZeroizeOnDrop)]
struct Secret(#[serde(with = "serde_bytes")] Vec<u8>);

pub(super) struct Provider<'a> {
    txn: &'a Txn<'a>,
    pub(super) slot: Slot,
    group: Space<'a, ByteBuf, Secret>,
    key_packages: Space<'a, ByteBuf, Secret>,
    /// While this is set, the message secrets are not written.
    pub(super) holds_back: Cell<bool>,
}

impl Slot {
    pub(crate) fn clear(self, txn: &Txn<'_>) -> Result<(), StorageError> {
        GROUP_ROWS.of(txn, &self).clear()
    }
}

impl<'a> Provider<'a> {
    pub(super) fn new(txn: &'a Txn<'a>, slot: Slot) -> Self {
        Self {
            txn,
            slot,
            group: GROUP_ROWS.of(txn, &slot),
            key_packages: KEY_PACKAGES.all(txn),
            holds_back: Cell::default(),
        }
    }

    pub(super) fn empty(txn: &'a Txn<'a>) -> Self {
        Self::new(txn, Slot(rand::random()))
    }

    pub(super) fn copy(&self) -> Result<Self, StorageError> {
        let copy = Self::empty(self.txn);
        self.group.copy_to(&copy.group)?;
        Ok(copy)
    }

    /// Every transaction that uses a message or a commit rewrites the message secrets.
    pub(super) fn stamp(&self) -> Result<Option<Stamp>, StorageError> {
        self.group.stamp(&name(&MESSAGE_SECRETS))
    }

    fn read<T: DeserializeOwned>(
        &self,
        space: &Space<'_, ByteBuf, Secret>,
        key: &impl Serialize,
    ) -> Result<Option<T>, StorageError> {
        self.txn.attempt(|| space.get(&name(key))?.map(|value| store::decode(&value.0)).transpose())
    }

    fn write(
        space: &Space<'_, ByteBuf, Secret>,
        key: &impl Serialize,
        value: &impl Serialize,
    ) -> Result<(), StorageError> {
        space.put(&name(key), &Secret(std::mem::take(&mut store::encode(value))))
    }
}

fn name(key: &impl Serialize) -> ByteBuf {
    let bytes: Zeroizing<Vec<u8>> = store::encode(key);
    ByteBuf::from(&bytes[..])
}

impl OpenMlsProvider for Provider<'_> {
    type CryptoProvider = RustCrypto;
    type RandProvider = RustCrypto;
    type StorageProvider = Self;

    fn storage(&self) -> &Self {
        self
    }

    fn crypto(&self) -> &RustCrypto {
        &CRYPTO
    }

    fn rand(&self) -> &RustCrypto {
        &CRYPTO
    }
}

/// Values that a group has one of. A slot holds one group, so its id is not part of the key.
macro_rules! singles {
    ($($label:tt: $bound:ident, $write:ident, $read:ident, $delete:ident;)*) => {$(
        fn $write<G: traits::GroupId<V>, T: traits::$bound<V>>(&self, _: &G, value: &T) -> Outcome {
            if $label == MESSAGE_SECRETS && self.holds_back.get() {
                return Ok(());
            }
            Self::write(&self.group, &$label, value)
        }

        fn $read<G: traits::GroupId<V>, T: traits::$bound<V>>(&self, _: &G) -> Outcome<Option<T>> {
            self.read(&self.group, &$label)
        }

        fn $delete<G: traits::GroupId<V>>(&self, _: &G) -> Outcome {
            self.group.delete(&name(&$label))
        }
    )*};
}

/// Values with a key of their own.
macro_rules! keyed {
    ($($label:literal in $space:ident: $key:ident, $bound:ident, $write:ident, $read:ident<$first:ident: $a:ident, $second:ident: $b:ident>, $delete:ident;)*) => {$(
        fn $write<K: traits::$key<V>, T: traits::$bound<V>>(&self, key: &K, value: &T) -> Outcome {
            Self::write(&self.$space, &($label, key), value)
        }

        fn $read<$first: traits::$a<V>, $second: traits::$b<V>>(&self, key: &K) -> Outcome<Option<T>> {
            self.read(&self.$space, &($label, key))
        }

        fn $delete<K: traits::$key<V>>(&self, key: &K) -> Outcome {
            self.$space.delete(&name(&($label, key)))
        }
    )*};
}

type Outcome<T = ()> = Result<T, StorageError>;

impl StorageProvider<V> for Provider<'_> {
    type Error = StorageError;

    singles! {
        "config": MlsGroupJoinConfig, write_mls_join_config, mls_group_join_config, delete_group_config;
        "tree": TreeSync, write_tree, tree, delete_tree;
        "transcript": InterimTranscriptHash, write_interim_transcript_hash, interim_transcript_hash, delete_interim_transcript_hash;
        "context": GroupContext, write_context, group_context, delete_context;
        "confirmation": ConfirmationTag, write_confirmation_tag, confirmation_tag, delete_confirmation_tag;
        MESSAGE_SECRETS: MessageSecrets, write_message_secrets, message_secrets, delete_message_secrets;
        "resumption": ResumptionPskStore, write_resumption_psk_store, resumption_psk_store, delete_all_resumption_psk_secrets;
        "leaf index": LeafNodeIndex, write_own_leaf_index, own_leaf_index, delete_own_leaf_index;
        "epoch secrets": GroupEpochSecrets, write_group_epoch_secrets, group_epoch_secrets, delete_group_epoch_secrets;
    }

    keyed! {
        "package" in key_packages: HashReference, KeyPackage, write_key_package, key_package<K: HashReference, T: KeyPackage>, delete_key_package;
        "encryption" in group: EncryptionKey, HpkeKeyPair, write_encryption_key_pair, encryption_key_pair<T: HpkeKeyPair, K: EncryptionKey>, delete_encryption_key_pair;
        "signature" in group: SignaturePublicKey, SignatureKeyPair, write_signature_key_pair, signature_key_pair<K: SignaturePublicKey, T: SignatureKeyPair>, delete_signature_key_pair;
        "psk" in group: PskId, PskBundle, write_psk, psk<T: PskBundle, K: PskId>, delete_psk;
    }

    fn write_group_state<T: traits::GroupState<V>, G: traits::GroupId<V>>(
        &self,
        _: &G,
        state: &T,
    ) -> Outcome {
        Self::write(&self.group, &"state", state)
    }

    fn group_state<T: traits::GroupState<V>, G: traits::GroupId<V>>(
        &self,
        _: &G,
    ) -> Outcome<Option<T>> {
        self.read(&self.group, &"state")
    }

    fn delete_group_state<G: traits::GroupId<V>>(&self, _: &G) -> Outcome {
        self.group.delete(&name(&"state"))
    }

    fn write_encryption_epoch_key_pairs<
        G: traits::GroupId<V>,
        E: traits::EpochKey<V>,
        T: traits::HpkeKeyPair<V>,
    >(
        &self,
        _: &G,
        epoch: &E,
        leaf: u32,
        pairs: &[T],
    ) -> Outcome {
        Self::write(&self.group, &("epoch keys", epoch, leaf), &pairs)
    }

    fn encryption_epoch_key_pairs<
        G: traits::GroupId<V>,
        E: traits::EpochKey<V>,
        T: traits::HpkeKeyPair<V>,
    >(
        &self,
        _: &G,
        epoch: &E,
        leaf: u32,
    ) -> Outcome<Vec<T>> {
        Ok(self.read(&self.group, &("epoch keys", epoch, leaf))?.unwrap_or_default())
    }

    fn delete_encryption_epoch_key_pairs<G: traits::GroupId<V>, E: traits::EpochKey<V>>(
        &self,
        _: &G,
        epoch: &E,
        leaf: u32,
    ) -> Outcome {
        self.group.delete(&name(&("epoch keys", epoch, leaf)))
    }

    // Proposals travel only inside commits, so the two queues below are always empty.

    fn append_own_leaf_node<G: traits::GroupId<V>, T: traits::LeafNode<V>>(
        &self,
        _: &G,
        _: &T,
    ) -> Outcome {
        Err(StorageError::Other("update proposals are not stored".into()))
    }

    fn own_leaf_nodes<G: traits::GroupId<V>, T: traits::LeafNode<V>>(
        &self,
        _: &G,
    ) -> Outcome<Vec<T>> {
        Ok(Vec::new())
    }

    fn delete_own_leaf_nodes<G: traits::GroupId<V>>(&self, _: &G) -> Outcome {
        Ok(())
    }

    fn queue_proposal<
        G: traits::GroupId<V>,
        R: traits::ProposalRef<V>,
        T: traits::QueuedProposal<V>,
    >(
        &self,
        _: &G,
        _: &R,
        _: &T,
    ) -> Outcome {
        Err(StorageError::Other("proposals are not stored".into()))
    }

    fn queued_proposal_refs<G: traits::GroupId<V>, R: traits::ProposalRef<V>>(
        &self,
        _: &G,
    ) -> Outcome<Vec<R>> {
        Ok(Vec::new())
    }

    fn queued_proposals<
        G: traits::GroupId<V>,
        R: traits::ProposalRef<V>,
        T: traits::QueuedProposal<V>,
    >(
        &self,
        _: &G,
    ) -> Outcome<Vec<(R, T)>> {
        Ok(Vec::new())
    }

    fn remove_proposal<G: traits::GroupId<V>, R: traits::ProposalRef<V>>(
        &self,
        _: &G,
        _: &R,
    ) -> Outcome {
        Ok(())
    }

    fn clear_proposal_queue<G: traits::GroupId<V>, R: traits::ProposalRef<V>>(
        &self,
        _: &G,
    ) -> Outcome {
        Ok(())
    }
}
