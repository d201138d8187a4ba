//! The directory's two keys: one signs checkpoints, the other places addresses in the tree.

use std::sync::{Arc, Mutex};

use akd::ecvrf::{VRFKeyStorage, VrfError};
use anyhow::{Context as _, anyhow};
use async_trait::async_trait;
use ed25519_dalek::SigningKey;
use qpc_identity::Domain;
use qpc_keyring::Key;
use qpc_proof::CheckpointSigner;
use qpc_runtime::{
    Context, Fatal, Fault,
    database::{Keyring, PgPool},
    lock,
};

/// The checkpoint key's kind in the keyring.
pub(crate) const KIND: &str = "transparency";

pub(crate) struct Keys {
    pub(crate) domain: Domain,
    pub(crate) vrf: VrfKey,
    pub(crate) vrf_public: [u8; 32],
    /// The last that was current. Another replica may have handed over since.
    signer: Mutex<Arc<CheckpointSigner>>,
    context: Context,
    pool: PgPool,
}

/// It never rotates: every label in the tree is derived from it.
#[derive(Clone)]
pub(crate) struct VrfKey(Key);

impl Keys {
    pub(crate) async fn load(context: &Context, pool: &PgPool) -> Result<Self, Fatal> {
        let domain = context.config.domain.clone();
        let signer = signer(&domain, keyring(context, pool, KIND).await?.current().1)?.into();
        let vrf = VrfKey(keyring(context, pool, "vrf").await?.current().1.clone());
        let vrf_public = vrf.get_vrf_public_key().await.map_err(|error| anyhow!("{error}"))?;
        let (context, pool) = (context.clone(), pool.clone());
        Ok(Self { domain, vrf, vrf_public: vrf_public.to_bytes(), signer, context, pool })
    }

    pub(crate) fn signer(&self) -> Arc<CheckpointSigner> {
        lock(&self.signer).clone()
    }

    /// Takes up the key that is current now. It needs a connection of its own.
    pub(crate) async fn reload(&self) -> Result<(), Fault> {
        self.keep(self.stored(None).await?);
        Ok(())
    }

    pub(crate) fn keep(&self, signer: Arc<CheckpointSigner>) {
        *lock(&self.signer) = signer;
    }

    /// That version of the checkpoint key, or else the current one.
    pub(crate) async fn stored(
        &self,
        version: Option<u32>,
    ) -> anyhow::Result<Arc<CheckpointSigner>> {
        let keyring = keyring(&self.context, &self.pool, KIND).await?;
        let key = version.map_or(Some(keyring.current().1), |version| keyring.version(version));
        Ok(signer(&self.domain, key.context("the staged checkpoint key is gone")?)?)
    }
}

#[async_trait]
impl VRFKeyStorage for VrfKey {
    async fn retrieve(&self) -> Result<Vec<u8>, VrfError> {
        Ok(self.0.expose().to_vec())
    }
}

fn signer(domain: &Domain, key: &Key) -> Result<Arc<CheckpointSigner>, Fatal> {
    CheckpointSigner::new(domain.as_str(), SigningKey::from_bytes(key.expose()))
        .map(Arc::new)
        .ok_or_else(|| Fatal::Config(format!("the domain {domain} cannot name a key log")))
}

async fn keyring(context: &Context, pool: &PgPool, kind: &str) -> Result<Keyring<Key>, Fatal> {
    let generate = || Key::generate().expose().to_vec();
    Keyring::load(context, pool, kind, generate, Key::from_bytes).await
}
