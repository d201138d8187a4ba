//! The gateway of a site, as a client sees it.

use qpc_runtime::{Fatal, config::Secret, listen};
use qpc_sdk::{Server, Transport};
use qpc_tls::{Facts, Trust, read_certificates};

use crate::{
    args::Route,
    part::{AUTHORITY, Part},
    site::{Kind, Site},
};

pub(crate) struct Entrance {
    pub(crate) server: Server,
    /// A tunnel into Kubernetes carries no UDP.
    pub(crate) transports: &'static [Transport],
}

impl Entrance {
    /// For two accounts: the first transport and the last, so that each carries both ways.
    pub(crate) fn both_ways(&self) -> [Server; 2] {
        [self.transports.first(), self.transports.last()].map(|transport| {
            self.server.clone().with_transport(transport.copied().unwrap_or_default())
        })
    }
}

impl Site {
    pub(crate) async fn entrance(&self, route: &Route) -> Result<Entrance, Fatal> {
        let own = match &route.ca_cert {
            Some(path) => Trust::Certificates(read_certificates(path)?),
            None => self.own_certificates().await?,
        };
        let mut transports: &[_] = &[Transport::Quic, Transport::Tcp];
        let address = match (&route.server, &self.kind) {
            (Some(address), _) => address.clone(),
            (None, Kind::Release(release)) => {
                transports = &[Transport::Tcp];
                release.tunnel_to_gateway().await?.to_string()
            }
            (None, Kind::Configured(sources))
                if let Some(address) =
                    sources.variables.get("QPC_SERVER").filter(|it| !it.is_empty()) =>
            {
                address.clone()
            }
            (None, _) => listen::local(self.config.gateway.listen).to_string(),
        };
        // An address that the operator names is checked as a client would check it.
        let name = match &route.server_name {
            None if route.server.is_none() => Some(self.server_name().await?),
            name => name.clone(),
        };
        let server = Server::new(&address).map_err(from_client)?.with_trust(own);
        let server = match name {
            Some(name) => server.with_name(&name).map_err(from_client)?,
            None => server,
        };
        Ok(Entrance { server, transports })
    }

    pub(crate) async fn sign_up_token(&self) -> Result<Secret, Fatal> {
        match &self.kind {
            Kind::Release(release) => release.value(Part::SignUp).await,
            _ => Ok(self.config.auth.token.clone()),
        }
    }

    /// The certificate that the gateway is given, if it can be seen from here.
    pub(crate) async fn certificate(&self) -> Result<Option<Facts>, Fatal> {
        let Trust::Certificates(chain) = self.own_certificates().await? else { return Ok(None) };
        // A chain may be saved in any order, and only a CA has no names.
        let all: Vec<_> = chain.iter().filter_map(Facts::of).collect();
        Ok(all.iter().find(|facts| !facts.names.is_empty()).or(all.first()).cloned())
    }

    /// What clients would trust, unless they pin: the `ca.crt` that comes with the certificate, or
    /// else the system's roots.
    pub(crate) async fn clients_trust(&self) -> Result<Trust, Fatal> {
        let beside = self.config.tls.cert.as_ref().map(|path| path.with_file_name(AUTHORITY));
        Ok(match (&self.kind, beside.filter(|path| path.exists())) {
            (Kind::Release(release), _) => release.authority().await?.unwrap_or(Trust::SystemRoots),
            (_, Some(path)) => Trust::Certificates(read_certificates(&path)?),
            (_, None) => Trust::SystemRoots,
        })
    }

    async fn server_name(&self) -> Result<String, Fatal> {
        if let Kind::Dev { env, .. } = &self.kind
            && let Some(name) = env.get("QPC_SERVER_NAME")
        {
            return Ok(name.clone());
        }
        let domain = self.config.domain.as_str();
        Ok(self.certificate().await?.map_or_else(|| domain.into(), |it| it.server_name(domain)))
    }

    async fn own_certificates(&self) -> Result<Trust, Fatal> {
        if let Kind::Release(release) = &self.kind {
            return release.certificates(Part::Tls).await;
        }
        let generated = Some(self.config.generated_certificate()).filter(|path| path.exists());
        Ok(match self.config.tls.cert.as_ref().or(generated.as_ref()) {
            Some(path) => Trust::Certificates(read_certificates(path)?),
            None => Trust::SystemRoots,
        })
    }
}

pub(crate) fn transport_name(transport: Transport) -> &'static str {
    if transport == Transport::Quic { "quic" } else { "tcp" }
}

pub(crate) fn from_client(error: qpc_sdk::Error) -> Fatal {
    Fatal::with_exit_code(error.kind().exit_code(), error.to_string())
}
