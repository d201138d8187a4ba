//! Calls a service directly, as another service would or as a stranger might.

use std::{io, net::SocketAddr, path::Path, sync::Arc};

use hyper_util::rt::TokioIo;
use qpc_rpc::Service;
use qpc_tls::{Authority, Identity, Trust};
use rustls::{ClientConfig, sign::SingleCertAndKey};
use tokio::net::TcpStream;
use tokio_rustls::{TlsConnector, client::TlsStream};
use tonic::transport::{Channel, Endpoint, Uri};

/// The certificate that a caller shows.
#[derive(Clone, Copy, Debug)]
pub enum Credentials {
    Of(Service),
    /// With the service's name, from a CA that the stack has never heard of.
    Foreign(Service),
    None,
}

#[derive(Clone)]
pub struct Grpc {
    service: Service,
    address: SocketAddr,
    tls: Arc<ClientConfig>,
}

impl Grpc {
    /// `certificates` is laid out as a stack's folder `internal`.
    pub fn new(
        certificates: &Path,
        service: Service,
        address: SocketAddr,
        credentials: Credentials,
    ) -> Self {
        let roots = qpc_tls::read_certificates(&certificates.join("ca.pem")).expect("the CA");
        let mut tls = Trust::Certificates(roots).client_config(b"h2");
        let identity = match credentials {
            Credentials::Of(caller) => Some(Identity::read(
                &certificates.join(format!("{caller}.pem")),
                &certificates.join(format!("{caller}-key.pem")),
            )),
            Credentials::Foreign(caller) => {
                let pem = Authority::generate("qpc development CA")
                    .and_then(|authority| authority.issue(&[&caller.certificate_name()]))
                    .expect("a foreign certificate");
                let name = Path::new("foreign");
                Some(Identity::parse(
                    (name, pem.certificate.as_bytes()),
                    (name, pem.key.as_bytes()),
                ))
            }
            Credentials::None => None,
        };
        if let Some(identity) = identity {
            let identity = identity.expect("the caller's certificate");
            tls.client_auth_cert_resolver = Arc::new(SingleCertAndKey::from(identity.0));
        }
        Self { service, address, tls: Arc::new(tls) }
    }

    /// For a generated client, such as `qpc_rpc::AuthServiceClient::new`. It connects at the first
    /// call, and again after a failure.
    pub fn channel(self) -> Channel {
        let connect = tower::service_fn(move |_: Uri| {
            let this = self.clone();
            async move { this.handshake().await.map(TokioIo::new) }
        });
        Endpoint::from_static("http://qpc.internal")
            .timeout(crate::wait::PATIENCE)
            .connect_with_connector_lazy(connect)
    }

    pub async fn handshake(&self) -> io::Result<TlsStream<TcpStream>> {
        let name = self.service.certificate_name().try_into().map_err(io::Error::other)?;
        let stream = TcpStream::connect(self.address).await?;
        stream.set_nodelay(true)?;
        TlsConnector::from(self.tls.clone()).connect(name, stream).await
    }
}
