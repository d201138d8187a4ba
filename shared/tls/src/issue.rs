//! Issues the certificates of a development stack and of the links between services.

use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};
use time::{Duration, OffsetDateTime};
use zeroize::Zeroizing;

pub(crate) const LIFETIME: Duration = Duration::days(3650);

/// How far a certificate is backdated, for machines whose clock is behind.
pub(crate) const SLACK: Duration = Duration::DAY;

#[derive(Debug, thiserror::Error)]
#[error("cannot issue a certificate: {0}")]
pub struct IssueError(#[from] rcgen::Error);

/// A certificate and its key, as PEM.
#[derive(Clone)]
pub struct Pem {
    pub certificate: String,
    pub key: Zeroizing<String>,
}

/// A certificate authority whose key is at hand.
pub struct Authority {
    pem: Pem,
    issuer: Issuer<'static, KeyPair>,
}

impl Authority {
    pub fn generate(name: &str) -> Result<Self, IssueError> {
        let mut params = params(name, &[])?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        let key = KeyPair::generate()?;
        Self::from_pem(Pem {
            certificate: params.self_signed(&key)?.pem(),
            key: key.serialize_pem().into(),
        })
    }

    pub fn from_pem(pem: Pem) -> Result<Self, IssueError> {
        let issuer = Issuer::from_ca_cert_pem(&pem.certificate, KeyPair::from_pem(&pem.key)?)?;
        Ok(Self { pem, issuer })
    }

    pub fn pem(&self) -> &Pem {
        &self.pem
    }

    /// A certificate for DNS names or IP addresses, good for both ends of a connection.
    pub fn issue(&self, names: &[&str]) -> Result<Pem, IssueError> {
        let mut params = leaf_params(names)?;
        params.use_authority_key_identifier_extension = true;
        let key = KeyPair::generate()?;
        Ok(Pem {
            certificate: params.signed_by(&key, &self.issuer)?.pem(),
            key: key.serialize_pem().into(),
        })
    }
}

/// A certificate that clients pin.
pub fn self_signed(names: &[&str]) -> Result<Pem, IssueError> {
    let key = KeyPair::generate()?;
    Ok(Pem {
        certificate: leaf_params(names)?.self_signed(&key)?.pem(),
        key: key.serialize_pem().into(),
    })
}

fn leaf_params(names: &[&str]) -> Result<CertificateParams, rcgen::Error> {
    let mut params = params(names.first().unwrap_or(&"qpc"), names)?;
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    params.extended_key_usages =
        vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
    Ok(params)
}

fn params(subject: &str, names: &[&str]) -> Result<CertificateParams, rcgen::Error> {
    let mut params =
        CertificateParams::new(names.iter().map(|&name| name.to_owned()).collect::<Vec<_>>())?;
    params.distinguished_name.push(DnType::CommonName, subject);
    params.not_before = OffsetDateTime::now_utc() - SLACK;
    params.not_after = params.not_before + LIFETIME;
    Ok(params)
}
