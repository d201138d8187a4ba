//! Decides whether a client believes a server's certificate.

use std::sync::Arc;

use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature},
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::ParsedCertificate,
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Trust {
    SystemRoots,
    /// Each is a CA, or the server's own certificate as a pin.
    Certificates(Vec<CertificateDer<'static>>),
    /// Any certificate at all, which lets anyone on the path pose as the server.
    Anything,
}

impl Trust {
    pub fn system_roots_and(mut certificates: Vec<CertificateDer<'static>>) -> Self {
        certificates.extend(rustls_native_certs::load_native_certs().certs);
        Self::Certificates(certificates)
    }

    pub fn client_config(&self, protocol: &[u8]) -> ClientConfig {
        let mut verifier = Verifier {
            accept_anything: *self == Self::Anything,
            pins: Vec::new(),
            roots: RootCertStore::empty(),
            algorithms: crate::provider().signature_verification_algorithms,
        };
        match self {
            Self::SystemRoots => {
                verifier
                    .roots
                    .add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            }
            Self::Certificates(certificates) => {
                verifier.roots.add_parsable_certificates(
                    certificates.iter().filter(|der| may_issue(der)).cloned(),
                );
                verifier.pins.clone_from(certificates);
            }
            Self::Anything => {}
        }
        let mut config = crate::client_builder()
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier))
            .with_no_client_auth();
        config.alpn_protocols = vec![protocol.to_vec()];
        config
    }
}

/// Whether `root` signed `leaf` itself, even if that has expired since.
pub fn has_issued(root: &CertificateDer<'_>, leaf: &CertificateDer<'_>) -> bool {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates([root.clone()]);
    let start = crate::Facts::of(leaf).map_or(0, |facts| facts.starts_at.unsigned_abs());
    let then = UnixTime::since_unix_epoch(std::time::Duration::from_secs(start));
    let algorithms = crate::provider().signature_verification_algorithms.all;
    ParsedCertificate::try_from(leaf).is_ok_and(|leaf| {
        verify_server_cert_signed_by_trust_anchor(&leaf, &roots, &[], then, algorithms).is_ok()
    })
}

/// Path building trusts any root to issue, so a pinned leaf must not be made one. Version 1
/// certificates have no way to say that they are a CA.
fn may_issue(der: &CertificateDer<'_>) -> bool {
    x509_parser::parse_x509_certificate(der)
        .is_ok_and(|(_, certificate)| certificate.is_ca() || certificate.version().0 == 0)
}

#[derive(Debug)]
struct Verifier {
    accept_anything: bool,
    pins: Vec<CertificateDer<'static>>,
    roots: RootCertStore,
    algorithms: WebPkiSupportedAlgorithms,
}

/// The work of finding a path grows as the factorial of their number, and no real chain has more.
pub fn first_intermediates<'a, 'b>(all: &'a [CertificateDer<'b>]) -> &'a [CertificateDer<'b>] {
    &all[..all.len().min(6)]
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.accept_anything {
            return Ok(ServerCertVerified::assertion());
        }
        let parsed = ParsedCertificate::try_from(leaf)?;
        if self.pins.iter().any(|pin| pin == leaf) {
            check_pinned(leaf, &parsed, name, now)?;
        } else {
            verify_server_cert_signed_by_trust_anchor(
                &parsed,
                &self.roots,
                first_intermediates(intermediates),
                now,
                self.algorithms.all,
            )?;
            verify_server_name(&parsed, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, leaf, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, leaf, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// A plain `openssl req -x509` marks its certificate as a CA and gives it no alternative names,
/// and path building refuses both. A pin needs neither, but holds to the dates and names it has.
fn check_pinned(
    leaf: &CertificateDer<'_>,
    parsed: &ParsedCertificate<'_>,
    name: &ServerName<'_>,
    now: UnixTime,
) -> Result<(), Error> {
    let (_, certificate) =
        x509_parser::parse_x509_certificate(leaf).map_err(|_| CertificateError::BadEncoding)?;
    let now = i64::try_from(now.as_secs()).unwrap_or(i64::MAX);
    if now < certificate.validity().not_before.timestamp() {
        return Err(CertificateError::NotValidYet.into());
    }
    if now > certificate.validity().not_after.timestamp() {
        return Err(CertificateError::Expired.into());
    }
    match certificate.subject_alternative_name() {
        Ok(None) => Ok(()),
        _ => verify_server_name(parsed, name),
    }
}
