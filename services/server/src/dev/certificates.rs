//! The certificates of a development stack. Each is issued once, and again only if it is missing.

use std::{
    fs,
    net::IpAddr,
    path::{self, Path, PathBuf},
};

use anyhow::Context as _;
use qpc_rpc::Service;
use qpc_runtime::{Config, Fatal};
use qpc_tls::{Authority, Identity, Pem};
use x509_parser::extensions::GeneralName;

use super::folder::{self, Folder};

/// What a client needs in order to believe the gateway.
pub(super) struct ClientTrust {
    pub(super) certificate: PathBuf,
    pub(super) server_name: String,
}

/// The files of a certificate and of its key.
pub(super) struct Pair {
    pub(super) certificate: PathBuf,
    pub(super) key: PathBuf,
}

/// Gives `config` a certificate for clients, unless it names one of its own.
pub(super) fn prepare(folder: &Folder, config: &mut Config) -> Result<ClientTrust, Fatal> {
    let domain = config.domain.to_string();
    if let (Some(certificate), Some(key)) = (&config.tls.cert, &config.tls.key) {
        let names = names(&Identity::read(certificate, key)?);
        let own_name = names.first().filter(|_| !names.contains(&domain));
        // Its issuer is unknown, so clients pin it.
        return Ok(ClientTrust {
            certificate: path::absolute(certificate).context("cannot find the working folder")?,
            server_name: own_name.cloned().unwrap_or(domain),
        });
    }
    let mut names = vec![&domain[..], "localhost", "127.0.0.1"];
    names.dedup();
    let (authority, gateway) = issue(&folder.subfolder("tls")?, "gateway", &names)?;
    (config.tls.cert, config.tls.key) = (Some(gateway.certificate), Some(gateway.key));
    Ok(ClientTrust { certificate: authority, server_name: domain })
}

/// The CA between services, and `service`'s own certificate under it.
pub(super) fn internal(folder: &Folder, service: Service) -> anyhow::Result<(PathBuf, Pair)> {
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
    fn at(place: &Path, name: &str) -> Self {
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

/// A name for each of those that the certificate covers.
fn names(identity: &Identity) -> Vec<String> {
    let usable = |name: &GeneralName<'_>| match *name {
        GeneralName::DNSName(name) => Some(name.replacen('*', "qpc", 1)),
        GeneralName::IPAddress(bytes) => <[u8; 4]>::try_from(bytes)
            .map(IpAddr::from)
            .or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from))
            .ok()
            .map(|address| address.to_string()),
        _ => None,
    };
    let read = || {
        let (_, leaf) = x509_parser::parse_x509_certificate(identity.0.cert.first()?).ok()?;
        let extension = leaf.subject_alternative_name().ok()??;
        Some(extension.value.general_names.iter().filter_map(usable).collect())
    };
    read().unwrap_or_default()
}
