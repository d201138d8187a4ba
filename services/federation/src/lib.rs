//! The federation service. It owns the domain's signing key, the list of peers and the links to them.
//!
//! Each peer has a `link` that this domain dials, and a connection on which it dials in, which is
//! `inbound`. Over its link go the calls that are `relay`ed for users here, and the pages that the
//! `copier` sends of the channels whose hub this is. The logs and their cursors are delivery's.

mod card;
mod copier;
mod discovery;
mod generation;
mod grpc;
mod handshake;
mod inbound;
mod keys;
mod link;
mod memory;
mod metrics;
pub mod operator;
mod peer;
mod registry;
mod relay;

use std::{
    net::{Ipv4Addr, SocketAddr},
    sync::Arc,
};

use anyhow::Context as _;
pub use card::{Card, WELL_KNOWN_PATH};
pub use generation::begin_generation;
use qpc_rpc::{DeliveryServiceClient, FederationServiceServer, Service};
use qpc_runtime::{
    Config, Context, Fatal, Fault,
    config::HostPort,
    database::{PgPool, Schema},
    grpc::{Channel, MESSAGE_BYTES},
    listen,
};
use tonic::service::Routes;

pub const SCHEMA: Schema = Schema { service: Service::Federation, migrations: || sqlx::migrate!() };

const DEFAULT_PORT: u16 = 7001;

pub async fn run(context: Context) -> Result<(), Fatal> {
    let config = context.config.clone();
    if !config.federates() {
        return context.serve(Routes::default()).await;
    }
    let address =
        config.federation.listen.unwrap_or(SocketAddr::from((Ipv4Addr::UNSPECIFIED, DEFAULT_PORT)));
    let listener = listen::tcp(address, "federation.listen")?;
    let port = listener.local_addr().context("reading a listener's address")?.port();
    let public = config
        .federation
        .public_address
        .clone()
        .unwrap_or(HostPort { host: config.domain.to_string(), port });

    let pool = context.database(SCHEMA).await?;
    let tls = handshake::Tls::load(&context)?;
    let federation = Arc::new(Federation {
        keys: keys::Keys::load(&context, &pool).await?,
        discovery: discovery::Discovery::new(&config)?,
        registry: registry::Registry::new(),
        memory_of_discovered: memory::Memory::of_all_discovered(message_limit(&config)),
        metrics: metrics::FederationMetrics::new(&context.metrics),
        auth: context.channel(Service::Auth).await,
        delivery: context.channel(Service::Delivery).await,
        directory: context.channel(Service::KeyTransparency).await,
        cache: context.channel(Service::Cache).await,
        context: context.clone(),
        config,
        tls,
        pool,
    });
    card::publish(&federation, &public).await.map_err(Fault::from)?;
    registry::start(&federation).await?;
    copier::start(&federation);

    tracing::info!(%address, "serving other domains");
    let server = FederationServiceServer::new(grpc::Handlers(federation.clone()))
        .max_decoding_message_size(MESSAGE_BYTES);
    let serve_peers = async {
        inbound::serve(&federation, listener).await;
        Ok(())
    };
    tokio::try_join!(context.serve(Routes::new(server)), serve_peers)?;
    registry::leave(&federation).await;
    Ok(())
}

/// What every call, link and job works with.
struct Federation {
    context: Context,
    config: Arc<Config>,
    pool: PgPool,
    keys: keys::Keys,
    tls: handshake::Tls,
    registry: registry::Registry,
    discovery: discovery::Discovery,
    memory_of_discovered: memory::Memory,
    metrics: metrics::FederationMetrics,
    auth: Channel,
    delivery: Channel,
    directory: Channel,
    cache: Channel,
}

impl Federation {
    fn delivery(&self) -> DeliveryServiceClient<Channel> {
        DeliveryServiceClient::new(self.delivery.clone()).max_decoding_message_size(MESSAGE_BYTES)
    }
}

/// The longest gRPC message that a peer may send: a full batch, or one entry with all that comes with it.
fn message_limit(config: &Config) -> usize {
    let limits = &config.limits;
    limits.commit_size.0.max(limits.message_size.0) as usize + 2 * qpc_wire::limits::COPY_BYTES
}

/// Another domain's words, fit for a log line, a table or a user's error.
fn quoted(text: &str) -> String {
    text.chars()
        .take(300)
        .map(|c| if c.is_ascii_graphic() || c.is_alphanumeric() { c } else { ' ' })
        .collect()
}
