//! A service's certificate, and what it believes of others'.

use std::sync::Arc;

use anyhow::Context as _;
use qpc_rpc::Service;
use qpc_tls::{Authority, Identity, ReloadingIdentity};
use rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    client::{ResolvesClientCert, verify_server_name},
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::{ParsedCertificate, ResolvesServerCert, WebPkiClientVerifier},
    sign::SingleCertAndKey,
};

use crate::{Config, Fatal};

#[derive(Clone)]
pub(crate) struct InternalTls {
    pub(super) server: Arc<ServerConfig>,
    pub(super) client: Arc<ClientConfig>,
    pub(crate) files: Option<Arc<ReloadingIdentity>>,
}

impl InternalTls {
    /// From the files under `[internal]`.
    pub(crate) fn read(config: &Config, service: Service) -> Result<Self, Fatal> {
        let name = service.certificate_name();
        let (Some(ca), Some(certificate), Some(key)) =
            (&config.internal.ca, &config.internal.cert, &config.internal.key)
        else {
            return Err(Fatal::Config(format!(
                "{service} on its own needs a certificate for {name}; set QPC_INTERNAL_CA, QPC_INTERNAL_CERT and QPC_INTERNAL_KEY, or run `qpc-server all`"
            )));
        };
        let files = Arc::new(ReloadingIdentity::read(certificate, key)?);
        let identity = files.current();
        if !identity.0.cert.first().is_some_and(|leaf| names(leaf, service)) {
            return Err(Fatal::Config(format!(
                "{} is not a certificate for {name}; give {service} its own",
                certificate.display()
            )));
        }
        let tls = Self::new(qpc_tls::read_certificates(ca)?, &identity, files.clone()).map_err(
            |error| {
                Fatal::Config(format!(
                    "{} does not verify under {}: {error}",
                    certificate.display(),
                    ca.display()
                ))
            },
        )?;
        Ok(Self { files: Some(files), ..tls })
    }

    /// For services that share a process, under a CA that lives and dies with it.
    pub(crate) fn issue(authority: &Authority, service: Service) -> anyhow::Result<Self> {
        let pem = authority.issue(&[&service.certificate_name()])?;
        let label = service.name().as_ref();
        let identity =
            Identity::parse((label, pem.certificate.as_bytes()), (label, pem.key.as_bytes()))?;
        let roots = qpc_tls::parse_certificates(authority.pem().certificate.as_bytes())
            .context("the CA has no certificate")?;
        Self::new(roots, &identity, Arc::new(SingleCertAndKey::from(identity.0.clone())))
    }

    fn new<R>(
        authorities: Vec<CertificateDer<'static>>,
        identity: &Identity,
        resolver: Arc<R>,
    ) -> anyhow::Result<Self>
    where
        R: ResolvesServerCert + ResolvesClientCert + 'static,
    {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(authorities);
        let roots = Arc::new(roots);
        let verifier =
            WebPkiClientVerifier::builder_with_provider(roots.clone(), qpc_tls::provider())
                .build()?;
        // Every peer would refuse a certificate that fails here, with far less to go on.
        let (leaf, intermediates) = identity.0.cert.split_first().context("the chain is empty")?;
        verifier.verify_client_cert(leaf, intermediates, UnixTime::now())?;

        let mut server = qpc_tls::server_builder()
            .with_client_cert_verifier(verifier)
            .with_cert_resolver(resolver.clone());
        let mut client = qpc_tls::client_builder()
            .with_root_certificates(roots)
            .with_client_cert_resolver(resolver);
        server.alpn_protocols = vec![b"h2".to_vec()];
        client.alpn_protocols = vec![b"h2".to_vec()];
        Ok(Self { server: Arc::new(server), client: Arc::new(client), files: None })
    }
}

/// Whether a certificate that the handshake has verified is `service`'s.
pub(super) fn names(leaf: &CertificateDer<'_>, service: Service) -> bool {
    ParsedCertificate::try_from(leaf)
        .is_ok_and(|leaf| verify_server_name(&leaf, &server_name(service)).is_ok())
}

pub(super) fn server_name(service: Service) -> ServerName<'static> {
    service.certificate_name().try_into().expect("a service's name is a DNS label")
}
