//! TLS for every link: one set of algorithms, certificate files as people save them, trust by CA
//! or by pin, and the issuing of certificates.

mod facts;
mod files;
#[cfg(test)]
mod fuzz;
mod issue;
mod reload;
mod trust;

use std::sync::Arc;

pub use facts::Facts;
pub use files::{FileError, Identity, key_to_pem, parse_certificates, read_certificates, to_pem};
pub use issue::{Authority, IssueError, Pem, self_signed};
pub use reload::ReloadingIdentity;
use rustls::{
    ClientConfig, ConfigBuilder, ServerConfig, WantsVerifier,
    crypto::{CryptoProvider, aws_lc_rs},
    version::TLS13,
};
pub use trust::{Trust, first_intermediates, has_issued};

pub type Certificate = rustls::pki_types::CertificateDer<'static>;

/// The algorithms of every link. The hybrid key exchange comes first, so a client's first flight
/// carries a share for it.
pub fn provider() -> Arc<CryptoProvider> {
    use aws_lc_rs::kx_group::{SECP256R1, X25519, X25519MLKEM768};
    Arc::new(CryptoProvider {
        kx_groups: vec![X25519MLKEM768, X25519, SECP256R1],
        ..aws_lc_rs::default_provider()
    })
}

/// A TLS 1.3 server on [`provider`].
pub fn server_builder() -> ConfigBuilder<ServerConfig, WantsVerifier> {
    ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&TLS13])
        .expect("the provider has TLS 1.3 suites")
}

/// A TLS 1.3 client on [`provider`].
pub fn client_builder() -> ConfigBuilder<ClientConfig, WantsVerifier> {
    ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&TLS13])
        .expect("the provider has TLS 1.3 suites")
}
