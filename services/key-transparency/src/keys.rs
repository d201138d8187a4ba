//! The directory's two keys: one signs checkpoints, the other places addresses in the tree.

use akd::ecvrf::{VRFKeyStorage, VrfError};
use anyhow::anyhow;
use async_trait::async_trait;
use ed25519_dalek::SigningKey;
use qpc_identity::Domain;
use qpc_keyring::Key;
use qpc_proof::CheckpointSigner;
use qpc_runtime::{
    Context, Fatal,
    database::{Keyring, PgPool},
};
use qpc_wire::pb;

pub(crate) struct Keys {
    pub(crate) domain: Domain,
    pub(crate) signer: CheckpointSigner,
    pub(crate) vrf: VrfKey,
    pub(crate) vrf_public: [u8; 32],
}

/// It never rotates: every label in the tree is derived from it.
#[derive(Clone)]
pub(crate) struct VrfKey(Key);

impl Keys {
    pub(crate) async fn load(context: &Context, pool: &PgPool) -> Result<Self, Fatal> {
        let domain = context.config.domain.clone();
        let signing =
            SigningKey::from_bytes(current(context, pool, "transparency").await?.expose());
        let signer = CheckpointSigner::new(domain.as_str(), signing)
            .ok_or_else(|| Fatal::Config(format!("the domain {domain} cannot name a key log")))?;
        let vrf = VrfKey(current(context, pool, "vrf").await?);
        let vrf_public = vrf.get_vrf_public_key().await.map_err(|error| anyhow!("{error}"))?;
        Ok(Self { domain, signer, vrf, vrf_public: vrf_public.to_bytes() })
    }

    pub(crate) fn public(&self) -> pb::DirectoryKeys {
        pb::DirectoryKeys {
            checkpoint_key: self.signer.verifier_key().to_owned(),
            vrf_key: self.vrf_public.to_vec().into(),
        }
    }
}

#[async_trait]
impl VRFKeyStorage for VrfKey {
    async fn retrieve(&self) -> Result<Vec<u8>, VrfError> {
        Ok(self.0.expose().to_vec())
    }
}

async fn current(context: &Context, pool: &PgPool, kind: &str) -> Result<Key, Fatal> {
    let generate = || Key::generate().expose().to_vec();
    let keyring = Keyring::load(context, pool, kind, generate, Key::from_bytes).await?;
    Ok(keyring.current().1.clone())
}
