//! A CA, and the steps that replace it: trust both, issue anew, put the new first, drop the old.

use anyhow::{Context as _, anyhow};
use qpc_runtime::Fatal;
use qpc_tls::{Authority, Certificate, Pem, key_to_pem, parse_certificates, to_pem};
use zeroize::Zeroizing;

use super::{pair::Pair, server::Server};
use crate::part::{AUTHORITY, CERTIFICATE, KEY, Part};

/// Beside a CA's files: the certificate and key of its successor, from staging until the switch ends.
pub(super) const NEXT: &str = "next.pem";

pub(super) struct Hierarchy {
    pub(super) authority: Part,
    /// The parts that it issues, each with a `ca.crt` of the roots that are trusted.
    pub(super) leaves: Vec<Part>,
}

pub(super) struct Issuer {
    authority: Authority,
    pub(super) root: Certificate,
}

impl Hierarchy {
    /// The one that issues comes first.
    pub(super) async fn roots(&self, server: &Server) -> Result<Vec<Certificate>, Fatal> {
        let files = self.leaves.iter().map(|&leaf| (leaf, AUTHORITY));
        for (part, file) in files.chain([(self.authority, CERTIFICATE)]) {
            if let Some(bytes) = server.vault().read(part, file).await? {
                let place = server.vault().place(part, file);
                let damaged = || anyhow!("{place} holds no certificate; restore it").into();
                return parse_certificates(&bytes).ok_or_else(damaged);
            }
        }
        Ok(Vec::new())
    }

    /// `None` if its key is kept elsewhere.
    pub(super) async fn issuer(&self, server: &Server) -> Result<Option<Issuer>, Fatal> {
        self.read(server, CERTIFICATE, KEY).await
    }

    pub(super) async fn staged(&self, server: &Server) -> Result<Option<Issuer>, Fatal> {
        self.read(server, NEXT, NEXT).await
    }

    /// Keeps `next`, and has every leaf trust it too. Gives the roots.
    pub(super) async fn stage(
        &self,
        server: &mut Server,
        next: &Issuer,
    ) -> Result<Vec<Certificate>, Fatal> {
        let Pem { certificate, key } = next.authority.pem();
        let both = Zeroizing::new([&certificate[..], key].concat());
        let mut roots = self.roots(server).await?;
        server.write(self.authority, NEXT, Some(&both)).await?;
        roots.extend(Some(next.root.clone()).filter(|root| !roots.contains(root)));
        self.trust(server, &roots).await.map(|()| roots)
    }

    /// Once every leaf is from `next`, makes it the CA. Gives the roots.
    pub(super) async fn switch(
        &self,
        server: &mut Server,
        next: &Issuer,
    ) -> Result<Vec<Certificate>, Fatal> {
        let mut roots = self.roots(server).await?;
        roots.retain(|root| *root != next.root);
        roots.insert(0, next.root.clone());
        server.write(self.authority, KEY, Some(&next.authority.pem().key)).await?;
        server.write(self.authority, CERTIFICATE, Some(&to_pem(&roots))).await?;
        self.trust(server, &roots).await.map(|()| roots)
    }

    pub(super) async fn finish(&self, server: &mut Server) -> Result<(), Fatal> {
        server.write(self.authority, NEXT, None).await
    }

    /// Leaves only `root` trusted.
    pub(super) async fn retire(
        &self,
        server: &mut Server,
        root: &Certificate,
    ) -> Result<(), Fatal> {
        if server.vault().read(self.authority, CERTIFICATE).await?.is_some() {
            server.write(self.authority, CERTIFICATE, Some(&to_pem([root]))).await?;
        }
        self.trust(server, std::slice::from_ref(root)).await
    }

    /// The first leaf's file is the one that is read, so it is written last.
    async fn trust(&self, server: &mut Server, roots: &[Certificate]) -> Result<(), Fatal> {
        for &leaf in self.leaves.iter().rev() {
            server.write(leaf, AUTHORITY, Some(&to_pem(roots))).await?;
        }
        Ok(())
    }

    async fn read(
        &self,
        server: &Server,
        certificate: &str,
        key: &str,
    ) -> Result<Option<Issuer>, Fatal> {
        let (vault, part) = (server.vault(), self.authority);
        let files = vault.read(part, certificate).await?.zip(vault.read(part, key).await?);
        let Some((chain, secret)) = files else { return Ok(None) };
        let issuer = || {
            let certificate = to_pem(parse_certificates(&chain)?.first());
            Issuer::of(Authority::from_pem(Pem { certificate, key: key_to_pem(&secret)? }).ok()?)
        };
        let place = vault.place(part, key);
        Ok(Some(issuer().with_context(|| format!("the CA in {place} is damaged; restore it"))?))
    }
}

impl Issuer {
    /// Its name is its own, so that an error tells it from the one before.
    pub(super) fn generate(purpose: &str) -> Result<Self, Fatal> {
        let now = humantime::format_rfc3339_seconds(std::time::SystemTime::now());
        let authority = Authority::generate(&format!("quicprochat {purpose} CA {now}"));
        Ok(Self::of(authority.context("making a CA")?).context("the new CA is malformed")?)
    }

    pub(super) fn issue(&self, names: &[String]) -> Result<Pair, Fatal> {
        let names = Vec::from_iter(names.iter().map(String::as_str));
        Pair::of(&self.authority.issue(&names).map_err(anyhow::Error::from)?)
    }

    pub(super) fn has_issued(&self, pair: &Pair) -> bool {
        qpc_tls::has_issued(&self.root, &pair.leaf)
    }

    fn of(authority: Authority) -> Option<Self> {
        let root = parse_certificates(authority.pem().certificate.as_bytes())?.pop()?;
        Some(Self { authority, root })
    }
}
