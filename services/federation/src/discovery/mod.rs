//! Finds a peer by the well-known document on its domain.
//!
//! Any user and any stranger can name the domain, so nothing here may become a way into the
//! operator's own network, nor say what answers there.

pub(crate) mod address;

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use qpc_identity::Domain;
use qpc_runtime::{Config, Fatal, http, lock};
use qpc_tls::Trust;
use qpc_wire::WireError;
use tokio::{
    sync::{OnceCell, Semaphore},
    time::timeout,
};
use url::{Host, Url};

use crate::{Card, WELL_KNOWN_PATH};

const AT_ONCE: usize = 16;
const TIMEOUT: Duration = Duration::from_secs(4);

/// How long an outcome stands, good or bad.
pub(crate) const LIFETIME: Duration = Duration::from_secs(30);
const MAX_REMEMBERED: usize = 4096;

type Outcome = Arc<OnceCell<Result<Card, WireError>>>;

pub(crate) struct Discovery {
    trust: Trust,
    places: Semaphore,
    /// Taken first for a domain that dials in or whose link fails, which leaves the rest to the users here.
    pub(crate) for_strangers: Semaphore,
    recent: Mutex<HashMap<Domain, (Instant, Outcome)>>,
}

impl Discovery {
    /// A document is believed on its web server's certificate, under the system's roots or `federation_ca`.
    pub(crate) fn new(config: &Config) -> Result<Self, Fatal> {
        let settings = &config.federation;
        let trust = if settings.open || !settings.allow.is_empty() {
            let own = settings.federation_ca.as_ref().map(|path| qpc_tls::read_certificates(path));
            Trust::system_roots_and(own.transpose()?.unwrap_or_default())
        } else {
            Trust::Certificates(Vec::new())
        };
        Ok(Self {
            trust,
            places: Semaphore::new(AT_ONCE),
            for_strangers: Semaphore::new(AT_ONCE / 2),
            recent: Mutex::default(),
        })
    }

    pub(crate) async fn fetch(&self, config: &Config, domain: &Domain) -> Result<Card, WireError> {
        let busy = || {
            WireError::unreachable(
                domain.as_str(),
                "this server is looking for too many domains at once",
            )
        };
        let outcome = {
            let mut recent = lock(&self.recent);
            recent.retain(|_, (at, _)| at.elapsed() < LIFETIME);
            if recent.len() >= MAX_REMEMBERED && !recent.contains_key(domain) {
                return Err(busy());
            }
            recent
                .entry(domain.clone())
                .or_insert_with(|| (Instant::now(), Outcome::default()))
                .1
                .clone()
        };
        let ask = async || {
            let _place = self.places.try_acquire().map_err(|_| busy())?;
            let found = timeout(TIMEOUT, self.ask(config, domain))
                .await
                .unwrap_or_else(|_| Err(Miss::Silent("no answer in time".into())));
            Ok::<_, WireError>(found.map_err(|miss| miss.report(domain)))
        };
        outcome.get_or_try_init(ask).await?.clone()
    }

    async fn ask(&self, config: &Config, domain: &Domain) -> Result<Card, Miss> {
        let (settings, silent) =
            (&config.federation, |error: anyhow::Error| Miss::Silent(format!("{error:#}")));
        let port = settings.discovery_port.get();
        let url = Url::parse(&format!("https://{domain}:{port}")).ok();
        // Some names, such as 0x7f.1, are an address to a URL.
        let url = url.filter(|url| url.host() == Some(Host::Domain(domain.as_str())));
        let url = url.ok_or_else(|| Miss::Absent("it is not a name".into()))?;
        let addresses = address::resolve(domain.as_str(), port, Some(&settings.private_networks))
            .await
            .map_err(Miss::Absent)?;
        let client =
            http::Client::pinned(&self.trust, domain.as_str(), &addresses).map_err(silent)?;
        let reply = client.get(&url, WELL_KNOWN_PATH, Card::MAX_BYTES).await.map_err(silent)?;
        if !reply.status.is_success() {
            let miss = if reply.status.is_server_error() { Miss::Silent } else { Miss::Absent };
            return Err(miss(format!("its web server answers {}", reply.status)));
        }
        match Card::parse(&reply.body) {
            Ok(card) if card.domain == *domain => Ok(card),
            Ok(_) => Err(Miss::Absent("its document is another domain's".into())),
            Err(flaw) => Err(Miss::Absent(format!("its document is not usable: {flaw}"))),
        }
    }
}

enum Miss {
    Absent(String),
    Silent(String),
}

impl Miss {
    /// The cause goes only to the log. Either way the sender is refused, since a domain that has never
    /// been seen is most often mistyped.
    fn report(self, domain: &Domain) -> WireError {
        let (cause, advice) = match self {
            Self::Absent(cause) => (cause, "check the address"),
            Self::Silent(cause) => (cause, "check the address, or try again later"),
        };
        tracing::info!(%domain, cause = crate::quoted(&cause), "cannot discover a domain");
        WireError::not_discovered(format!("no server of {domain} was found; {advice}"))
    }
}
