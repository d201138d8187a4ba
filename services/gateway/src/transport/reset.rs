//! Stateless resets that hold across replicas and restarts.
//!
//! When a packet reaches a gateway that does not know its connection, a reset tells the client at
//! once. The client believes it only if its token was made with the key of the gateway that it
//! connected to, so that key is derived from what all replicas share: the TLS key's file.

use std::{
    fs,
    path::Path,
    sync::{Arc, Mutex},
    time::Duration,
};

use anyhow::Context as _;
use hmac::{Hmac, Mac};
use qpc_runtime::Context;
use quinn::{
    ConnectionId, ConnectionIdGenerator, EndpointConfig,
    crypto::{CryptoError, HmacKey},
};
use sha2::Sha256;
use zeroize::Zeroizing;

use crate::{certificate::Certificate, lock};

const RELOAD_PERIOD: Duration = Duration::from_secs(1);
const CONNECTION_ID_BYTES: usize = 8;

pub(super) fn endpoint_config(
    context: &Context,
    certificate: &Certificate,
) -> anyhow::Result<EndpointConfig> {
    let key = Arc::new(ResetKey(Mutex::new(derive(&certificate.key_file)?)));
    context.spawn(follow_rotations(key.clone(), certificate.clone()));
    let mut config = EndpointConfig::new(key);
    // The default of 50 resets a second would take minutes to reach a restarted replica's clients.
    // A reset is smaller than the packet that it answers, so it amplifies nothing.
    config.min_reset_interval(Duration::ZERO).cid_generator(|| Box::new(RandomIds));
    Ok(config)
}

/// Replicas that started before and after a rotation must come to agree. The file counts only once
/// its certificate is served: a damaged one may hold nothing secret.
async fn follow_rotations(key: Arc<ResetKey>, certificate: Certificate) {
    let mut derived_for = certificate.identity.current();
    loop {
        tokio::time::sleep(RELOAD_PERIOD).await;
        let (served, file) = (certificate.identity.current(), certificate.key_file.clone());
        if !Arc::ptr_eq(&served.0, &derived_for.0)
            && let Ok(Ok(fresh)) = tokio::task::spawn_blocking(move || derive(&file)).await
        {
            *lock(&key.0) = fresh;
            derived_for = served;
        }
    }
}

fn derive(key_file: &Path) -> anyhow::Result<Hmac<Sha256>> {
    let secret =
        fs::read(key_file).with_context(|| format!("cannot read {}", key_file.display()))?;
    let extract = Hmac::<Sha256>::new_from_slice(b"qpc stateless reset v1")?;
    Ok(Hmac::new_from_slice(&extract.chain_update(Zeroizing::new(secret)).finalize().into_bytes())?)
}

struct ResetKey(Mutex<Hmac<Sha256>>);

impl ResetKey {
    fn over(&self, data: &[u8]) -> Hmac<Sha256> {
        lock(&self.0).clone().chain_update(data)
    }
}

impl HmacKey for ResetKey {
    fn sign(&self, data: &[u8], signature: &mut [u8]) {
        signature.copy_from_slice(&self.over(data).finalize().into_bytes());
    }

    fn signature_len(&self) -> usize {
        32
    }

    fn verify(&self, data: &[u8], signature: &[u8]) -> Result<(), CryptoError> {
        self.over(data).verify_slice(signature).map_err(|_| CryptoError)
    }
}

/// quinn's own ids carry a keyed checksum, and it resets none that fails it. Sharing that key too
/// would leave only 24 random bits: replicas would issue the same ids, and so the same tokens.
struct RandomIds;

impl ConnectionIdGenerator for RandomIds {
    fn generate_cid(&mut self) -> ConnectionId {
        ConnectionId::new(&rand::random::<[u8; CONNECTION_ID_BYTES]>())
    }

    fn cid_len(&self) -> usize {
        CONNECTION_ID_BYTES
    }

    fn cid_lifetime(&self) -> Option<Duration> {
        None
    }
}
