//! A certificate and its key, which are two files that must match at every moment.

use std::path::Path;

use anyhow::anyhow;
use qpc_runtime::Fatal;
use qpc_tls::{Certificate, Facts, Identity, Pem, key_to_pem, to_pem};
use zeroize::Zeroizing;

use super::server::Server;
use crate::part::{CERTIFICATE, KEY, Part};

pub(super) struct Pair {
    pub(super) leaf: Certificate,
    pem: Pem,
}

impl Pair {
    /// Each file comes with its name, for errors.
    pub(super) fn parse(certificate: (&Path, &[u8]), key: (&Path, &[u8])) -> Result<Self, Fatal> {
        let identity = Identity::parse(certificate, key)?;
        let (leaf, rest) =
            identity.0.cert.split_first().ok_or_else(|| anyhow!("the chain is empty"))?;
        // A swap that was cut short leaves another leaf in the file, and only a CA has no names.
        let issuers = rest.iter().filter(|it| Facts::of(it).is_some_and(|it| it.names.is_empty()));
        let certificate = to_pem([leaf].into_iter().chain(issuers));
        let key = key_to_pem(key.1).ok_or_else(|| anyhow!("the key is malformed"))?;
        Ok(Self { leaf: leaf.clone(), pem: Pem { certificate, key } })
    }

    pub(super) fn of(pem: &Pem) -> Result<Self, Fatal> {
        let name = Path::new("the new certificate");
        Self::parse((name, pem.certificate.as_bytes()), (name, pem.key.as_bytes()))
    }

    /// `None` if either file is missing.
    pub(super) async fn read(server: &Server, part: Part) -> Result<Option<Self>, Fatal> {
        let vault = server.vault();
        let files = vault.read(part, CERTIFICATE).await?.zip(vault.read(part, KEY).await?);
        let names = [CERTIFICATE, KEY].map(|file| vault.place(part, file));
        let parse = |(certificate, key): (Zeroizing<Vec<u8>>, Zeroizing<Vec<u8>>)| {
            Self::parse((names[0].as_ref(), &certificate), (names[1].as_ref(), &key))
        };
        files.map(parse).transpose()
    }

    /// The server takes the certificate that matches the key, so with both certificates in the one
    /// file, the key's file can change alone.
    pub(super) async fn replace(
        &self,
        server: &mut Server,
        part: Part,
        old: Option<&Self>,
    ) -> Result<(), Fatal> {
        let Pem { certificate, key } = &self.pem;
        if server.vault().place(part, CERTIFICATE) == server.vault().place(part, KEY) {
            let both = Zeroizing::new([&certificate[..], key].concat());
            return server.write(part, KEY, Some(&both)).await;
        }
        if let Some(old) = old.filter(|old| old.leaf != self.leaf) {
            let both = [&old.pem.certificate[..], certificate].concat();
            server.write(part, CERTIFICATE, Some(&both)).await?;
        }
        server.write(part, KEY, Some(key)).await?;
        server.write(part, CERTIFICATE, Some(certificate)).await
    }
}
