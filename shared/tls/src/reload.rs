//! A certificate that follows its files.

use std::{
    path::{Path, PathBuf},
    sync::{Arc, PoisonError, RwLock},
};

use rustls::{
    SignatureScheme,
    client::ResolvesClientCert,
    server::{ClientHello, ResolvesServerCert},
    sign::CertifiedKey,
};

use crate::{FileError, Identity};

/// Serves the last good pair of a certificate file and a key file.
#[derive(Debug)]
pub struct ReloadingIdentity {
    certificate: PathBuf,
    key: PathBuf,
    current: RwLock<Identity>,
}

impl ReloadingIdentity {
    pub fn read(certificate: &Path, key: &Path) -> Result<Self, FileError> {
        let current = RwLock::new(Identity::read(certificate, key)?);
        Ok(Self { certificate: certificate.into(), key: key.into(), current })
    }

    /// Reads the files again, and says whether the certificate changed. On an error the old pair
    /// goes on serving. Contents are compared, since a swapped link keeps its modification time.
    pub fn reload(&self) -> Result<bool, FileError> {
        let fresh = Identity::read(&self.certificate, &self.key)?;
        let changed = fresh.0.cert != self.current().0.cert;
        if changed {
            *self.current.write().unwrap_or_else(PoisonError::into_inner) = fresh;
        }
        Ok(changed)
    }

    pub fn current(&self) -> Identity {
        self.current.read().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

impl ResolvesServerCert for ReloadingIdentity {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.current().0)
    }
}

impl ResolvesClientCert for ReloadingIdentity {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        Some(self.current().0)
    }

    fn has_certs(&self) -> bool {
        true
    }
}
