//! TLS between domains. It takes any certificate whose key the other end holds, and keeps it to be
//! judged once that end has said who it is.

use std::{io, sync::Arc};

use anyhow::Context as _;
use qpc_runtime::{Context, Fatal};
use qpc_tls::{Identity, ReloadingIdentity};
use rustls::{
    ConnectionCommon, DigitallySignedStruct, DistinguishedName, Error, RootCertStore,
    SignatureScheme,
    client::{
        ResolvesClientCert, Resumption,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature},
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::{
        ResolvesServerCert,
        danger::{ClientCertVerified, ClientCertVerifier},
    },
    sign::SingleCertAndKey,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::certificate;
use crate::peer::Peer;

const EXPORTER_LABEL: &[u8] = b"EXPORTER-qpc-federation-v1";

pub(crate) struct Tls {
    pub(crate) acceptor: TlsAcceptor,
    pub(crate) connector: TlsConnector,
    authorities: RootCertStore,
}

/// What a finished TLS handshake has shown.
pub(crate) struct Secured {
    /// Both ends have the same, and no other connection does.
    pub(super) binding: [u8; 32],
    chain: Vec<CertificateDer<'static>>,
}

impl Tls {
    pub(crate) fn load(context: &Context) -> Result<Self, Fatal> {
        let settings = &context.config.federation;
        let mut authorities = RootCertStore::empty();
        if let Some(path) = &settings.federation_ca {
            authorities.add_parsable_certificates(qpc_tls::read_certificates(path)?);
        }
        if let (Some(certificate), Some(key)) =
            (&settings.federation_cert, &settings.federation_key)
        {
            let files = Arc::new(ReloadingIdentity::read(certificate, key)?);
            context.watch_certificate("federation", files.clone());
            return Ok(Self::new(files, authorities));
        }
        // Nobody is asked to believe this one: the domain key vouches for each connection.
        let pem = qpc_tls::self_signed(&[context.config.domain.as_str()])
            .context("making a certificate")?;
        let name = "federation".as_ref();
        let identity =
            Identity::parse((name, pem.certificate.as_bytes()), (name, pem.key.as_bytes()))?;
        Ok(Self::new(Arc::new(SingleCertAndKey::from(identity.0)), authorities))
    }

    /// Nothing is resumed, so that each connection shows the certificate of the day.
    fn new<R: ResolvesServerCert + ResolvesClientCert + 'static>(
        own: Arc<R>,
        authorities: RootCertStore,
    ) -> Self {
        let later = Arc::new(JudgedLater(qpc_tls::provider().signature_verification_algorithms));
        let mut server = qpc_tls::server_builder()
            .with_client_cert_verifier(later.clone())
            .with_cert_resolver(own.clone());
        let mut client = qpc_tls::client_builder()
            .dangerous()
            .with_custom_certificate_verifier(later)
            .with_client_cert_resolver(own);
        (server.alpn_protocols, server.send_tls13_tickets) = (vec![b"h2".to_vec()], 0);
        (client.alpn_protocols, client.resumption) = (vec![b"h2".to_vec()], Resumption::disabled());
        Self { acceptor: Arc::new(server).into(), connector: Arc::new(client).into(), authorities }
    }

    pub(super) fn check_certificate(&self, peer: &Peer, secured: &Secured) -> Result<(), String> {
        certificate::check(
            &self.authorities,
            &secured.chain,
            &peer.domain,
            &peer.address.host,
            UnixTime::now(),
        )
    }
}

impl Secured {
    pub(crate) fn of<Data>(connection: &ConnectionCommon<Data>) -> io::Result<Self> {
        Ok(Self {
            binding: connection
                .export_keying_material([0; 32], EXPORTER_LABEL, None)
                .map_err(io::Error::other)?,
            chain: connection.peer_certificates().unwrap_or_default().to_vec(),
        })
    }
}

#[derive(Debug)]
struct JudgedLater(WebPkiSupportedAlgorithms);

/// What verifiers of either end have in common: the handshake's signature is checked at once.
macro_rules! checks_possession {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(Error::General("TLS 1.2 is not offered".into()))
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            leaf: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify_tls13_signature(message, leaf, signature, &self.0)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.0.supported_schemes()
        }
    };
}

impl ServerCertVerifier for JudgedLater {
    checks_possession!();

    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }
}

impl ClientCertVerifier for JudgedLater {
    checks_possession!();

    fn client_auth_mandatory(&self) -> bool {
        false
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        Ok(ClientCertVerified::assertion())
    }
}
