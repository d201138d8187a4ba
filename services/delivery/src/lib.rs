//! The delivery service. It owns logs of opaque entries, their rosters, read cursors and retention.
//!
//! It links no MLS code. It orders epochs all the same, by refusing any entry whose sender had not
//! yet seen the log's last commit.
//!
//! A channel with members in several domains is ordered by its `hub`, and each of the others holds a `copy`.

mod append;
mod commit;
mod copy;
mod cursor;
mod deposit;
mod follow;
mod forget;
mod generation;
mod grpc;
mod hub;
mod inbox;
mod log;
mod metrics;
mod note;
mod read;
mod retention;
mod roster;

pub use generation::begin_generation;
use qpc_rpc::{AuthServiceClient, DeliveryServiceServer, Service};
use qpc_runtime::{
    Context, Fatal,
    database::Schema,
    grpc::{MESSAGE_BYTES, Relay},
};
use tonic::service::Routes;

pub const SCHEMA: Schema = Schema { service: Service::Delivery, migrations: || sqlx::migrate!() };

pub async fn run(context: Context) -> Result<(), Fatal> {
    let pool = context.database(SCHEMA).await?;
    let metrics = metrics::DeliveryMetrics::new(&context.metrics, pool.clone());
    let (followers, watchers) = (follow::Followers::default(), hub::Watchers::default());
    let relay = Relay::new(&context).await;
    retention::start(&context, pool.clone(), metrics.expired.clone());
    hub::pair::start_sweeping(&context, pool.clone());
    copy::start_sweeping(&context, pool.clone());
    let appender = append::Appender::start(&pool, &followers, &watchers, &metrics);
    let committer = commit::Committer {
        pool: pool.clone(),
        auth: AuthServiceClient::new(context.channel(Service::Auth).await),
        config: context.config.clone(),
        followers,
        watchers,
        relay: relay.clone(),
        metrics,
    };
    let handlers = grpc::Handlers {
        appender,
        forwarder: copy::Forwarder::new(pool.clone(), context.config.clone(), relay),
        copies: copy::Copies::new(committer.clone()),
        committer,
        context: context.clone(),
        pool,
    };
    context
        .serve(Routes::new(
            DeliveryServiceServer::new(handlers).max_decoding_message_size(MESSAGE_BYTES),
        ))
        .await
}
