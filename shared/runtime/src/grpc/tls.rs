//! A service's certificate, and what it believes of others'. Both follow their files.

use std::{io, path::Path, sync::Arc};

use anyhow::Context as _;
use qpc_rpc::Service;
use qpc_tls::{Authority, Facts, Identity, ReloadingIdentity};
use rustls::{
    ClientConfig, CommonState, RootCertStore, ServerConfig,
    client::verify_server_name,
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::{ParsedCertificate, WebPkiClientVerifier, danger::ClientCertVerifier},
    sign::SingleCertAndKey,
};
use tokio::{net::TcpStream, sync::watch};
use tokio_rustls::{TlsAcceptor, TlsConnector, client, server};

use super::revocable::Revocable;
use crate::{
    Config, Context, Fatal,
    keys::{Held, INTERNAL_CA, INTERNAL_CERTIFICATE, mark},
};

type Certificates = Vec<CertificateDer<'static>>;

#[derive(Clone)]
pub(crate) struct InternalTls {
    current: watch::Sender<Arc<Credentials>>,
    files: Option<Arc<ReloadingIdentity>>,
}

/// A change makes all of it anew, so that no session is resumed from before.
pub(super) struct Credentials {
    roots: Certificates,
    chain: Certificates,
    verifier: Arc<dyn ClientCertVerifier>,
    server: Arc<ServerConfig>,
    client: Arc<ClientConfig>,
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
        let roots = qpc_tls::read_certificates(ca)?;
        let credentials =
            Credentials::of_files(service, (ca, roots), (certificate, &files.current()))?;
        Ok(Self { current: watch::Sender::new(credentials.into()), files: Some(files) })
    }

    /// For services that share a process, under a CA that lives and dies with it.
    pub(crate) fn issue(authority: &Authority, service: Service) -> anyhow::Result<Self> {
        let pem = authority.issue(&[&service.certificate_name()])?;
        let label = service.name().as_ref();
        let identity =
            Identity::parse((label, pem.certificate.as_bytes()), (label, pem.key.as_bytes()))?;
        let roots = qpc_tls::parse_certificates(authority.pem().certificate.as_bytes())
            .context("the CA has no certificate")?;
        let credentials = Credentials::new(roots, &identity)?;
        Ok(Self { current: watch::Sender::new(credentials.into()), files: None })
    }

    /// Takes up new roots and a new certificate, whenever the one verifies under the others.
    pub(crate) fn follow_files(context: &Context) {
        let settings = context.config.internal.clone();
        let (Some(files), Some(ca), Some(certificate)) =
            (context.tls.files.clone(), settings.ca, settings.cert)
        else {
            return context.hold(Held::roots_in_memory());
        };
        let this = context.clone();
        context.follow_certificate("internal", files, move |identity| {
            let (roots, old) = (qpc_tls::read_certificates(&ca)?, this.tls.credentials());
            if (&roots, &identity.0.cert) != (&old.roots, &old.chain) {
                let new =
                    Credentials::of_files(this.service, (&ca, roots), (&certificate, identity));
                this.tls.current.send_replace(new?.into());
            }
            let Credentials { roots, chain, .. } = &*this.tls.credentials();
            this.hold(Held::of_roots(roots));
            chain.first().inspect(|leaf| this.hold(Held::only(INTERNAL_CERTIFICATE, mark(leaf))));
            if let Some(facts) = roots.first().and_then(Facts::of) {
                this.report_key_age(INTERNAL_CA, facts.issued_at());
            }
            Ok(())
        });
    }

    pub(super) fn credentials(&self) -> Arc<Credentials> {
        self.current.borrow().clone()
    }

    pub(super) async fn accept(
        self,
        stream: TcpStream,
    ) -> io::Result<server::TlsStream<Revocable>> {
        let mut changes = self.current.subscribe();
        let acceptor = TlsAcceptor::from(changes.borrow_and_update().server.clone());
        let mut stream = acceptor.accept(Revocable::new(stream)).await?;
        let (inner, state) = stream.get_mut();
        inner.break_at(distrust(changes, state));
        Ok(stream)
    }

    pub(super) async fn connect(
        &self,
        service: Service,
        stream: TcpStream,
    ) -> io::Result<client::TlsStream<Revocable>> {
        let mut changes = self.current.subscribe();
        let connector = TlsConnector::from(changes.borrow_and_update().client.clone());
        let mut stream = connector.connect(server_name(service), Revocable::new(stream)).await?;
        let (inner, state) = stream.get_mut();
        inner.break_at(distrust(changes, state));
        Ok(stream)
    }
}

impl Credentials {
    /// Each comes with its file's name, for errors.
    fn of_files(
        service: Service,
        (ca, roots): (&Path, Certificates),
        (certificate, identity): (&Path, &Identity),
    ) -> Result<Self, Fatal> {
        let (ca, certificate) = (ca.display(), certificate.display());
        if !identity.0.cert.first().is_some_and(|leaf| names(leaf, service)) {
            return Err(Fatal::Config(format!(
                "{certificate} is not a certificate for {}; give {service} its own",
                service.certificate_name()
            )));
        }
        Self::new(roots, identity).map_err(|error| {
            Fatal::Config(format!("{certificate} does not verify under {ca}: {error}"))
        })
    }

    fn new(roots: Certificates, identity: &Identity) -> anyhow::Result<Self> {
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(roots.clone());
        let store = Arc::new(store);
        let verifier =
            WebPkiClientVerifier::builder_with_provider(store.clone(), qpc_tls::provider())
                .build()?;
        // Every peer would refuse a certificate that fails here, with far less to go on.
        verify(&*verifier, &identity.0.cert)?;

        let resolver = Arc::new(SingleCertAndKey::from(identity.0.clone()));
        let mut server = qpc_tls::server_builder()
            .with_client_cert_verifier(verifier.clone())
            .with_cert_resolver(resolver.clone());
        let mut client = qpc_tls::client_builder()
            .with_root_certificates(store)
            .with_client_cert_resolver(resolver);
        server.alpn_protocols = vec![b"h2".to_vec()];
        client.alpn_protocols = vec![b"h2".to_vec()];
        let (server, client) = (Arc::new(server), Arc::new(client));
        Ok(Self { roots, chain: identity.0.cert.clone(), verifier, server, client })
    }
}

/// Ends at the first change of credentials under which the other end would not be let in.
fn distrust(
    mut changes: watch::Receiver<Arc<Credentials>>,
    connection: &CommonState,
) -> impl Future<Output = ()> + use<> {
    let chain = connection.peer_certificates().unwrap_or_default().to_vec();
    async move {
        while changes.changed().await.is_ok() {
            if verify(&*changes.borrow_and_update().verifier, &chain).is_err() {
                return;
            }
        }
        std::future::pending().await
    }
}

/// A service's certificate is good for both ends of a connection, so one check serves for both.
fn verify(verifier: &dyn ClientCertVerifier, chain: &[CertificateDer<'_>]) -> anyhow::Result<()> {
    let (leaf, intermediates) = chain.split_first().context("the chain is empty")?;
    Ok(verifier.verify_client_cert(leaf, intermediates, UnixTime::now()).map(drop)?)
}

/// Whether a certificate that the handshake has verified is `service`'s.
pub(super) fn names(leaf: &CertificateDer<'_>, service: Service) -> bool {
    ParsedCertificate::try_from(leaf)
        .is_ok_and(|leaf| verify_server_name(&leaf, &server_name(service)).is_ok())
}

fn server_name(service: Service) -> ServerName<'static> {
    service.certificate_name().try_into().expect("a service's name is a DNS label")
}
