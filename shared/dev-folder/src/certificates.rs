//! The certificates of a development stack. Each is issued once, and again only if it is missing.

use std::{
    fs,
    path::{self, Path, PathBuf},
};

use anyhow::Context as _;
use qpc_rpc::Service;
use qpc_runtime::{Config, Fatal};
use qpc_tls::{Authority, Facts, Identity, Pem};

use crate::{Folder, folder};

/// What a client needs in order to believe the gateway.
pub struct ClientTrust {
    pub certificate: PathBuf,
    pub server_name: String,
}

/// The files of a certificate and of its key.
pub struct Pair {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

/// Gives `config` a certificate for clients, unless it names one of its own.
pub fn prepare(folder: &Folder, config: &mut Config) -> Result<ClientTrust, Fatal> {
    let domain = config.domain.to_string();
    if let (Some(certificate), Some(key)) = (&config.tls.cert, &config.tls.key) {
        let facts = Identity::read(certificate, key)?.0.cert.first().and_then(Facts::of);
        // Its issuer is unknown, so clients pin it.
        return Ok(ClientTrust {
            certificate: path::absolute(certificate).context("cannot find the working folder")?,
            server_name: facts.map_or(domain.clone(), |facts| facts.server_name(&domain)),
        });
    }
    let mut names = vec![&domain[..], "localhost", "127.0.0.1"];
    names.dedup();
    let (authority, gateway) = issue(&folder.subfolder("tls")?, "gateway", &names)?;
    (config.tls.cert, config.tls.key) = (Some(gateway.certificate), Some(gateway.key));
    Ok(ClientTrust { certificate: authority, server_name: domain })
}

/// The CA between services, and `service`'s own certificate under it.
pub fn internal(folder: &Folder, service: Service) -> anyhow::Result<(PathBuf, Pair)> {
    issue(&folder.subfolder("internal")?, service.name(), &[&service.certificate_name()])
}

fn issue(place: &Path, name: &str, names: &[&str]) -> anyhow::Result<(PathBuf, Pair)> {
    let (root, leaf) = (Pair::at(place, "ca"), Pair::at(place, name));
    if !root.exists() {
        // What an earlier CA signed is of no use under a new one.
        for entry in fs::read_dir(place)? {
            fs::remove_file(entry?.path())?;
        }
        root.write(Authority::generate("qpc development CA")?.pem())?;
    }
    if !leaf.exists() {
        let authority = root.read().and_then(|pem| Ok(Authority::from_pem(pem)?));
        let authority = authority.with_context(|| {
            format!("cannot use {}; remove it to get a new CA", root.certificate.display())
        })?;
        leaf.write(&authority.issue(names)?)?;
    }
    Ok((root.certificate, leaf))
}

impl Pair {
    /// `name` is `ca`, or that of a service.
    pub fn at(place: &Path, name: &str) -> Self {
        Self {
            certificate: place.join(format!("{name}.pem")),
            key: place.join(format!("{name}-key.pem")),
        }
    }

    fn exists(&self) -> bool {
        self.certificate.exists() && self.key.exists()
    }

    fn read(&self) -> anyhow::Result<Pem> {
        Ok(Pem {
            certificate: fs::read_to_string(&self.certificate)?,
            key: fs::read_to_string(&self.key)?.into(),
        })
    }

    /// The certificate goes first and comes last, so that no crash leaves a mismatched pair.
    fn write(&self, pem: &Pem) -> anyhow::Result<()> {
        folder::remove(&self.certificate)?;
        folder::write(&self.key, &pem.key)?;
        folder::write(&self.certificate, &pem.certificate)
    }
}
