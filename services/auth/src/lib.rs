//! The auth service. It owns accounts with their OPAQUE password files and records, devices, login
//! tokens, KeyPackages and sealed conversation lists.
//!
//! It never sees a password or an unwrapped account key. A record is committed here first and then
//! published, so the directory never shows what auth does not hold.

mod account;
mod admission;
pub mod backups;
mod burn;
mod device;
mod grpc;
pub mod invitation;
pub mod journal;
mod key_package;
pub mod keys;
mod list;
mod login;
mod metrics;
mod opaque;
mod password;
mod publish;
mod record;
mod recovery;
pub mod restore;
mod session;
mod sign_up;
mod sign_up_token;
mod throttle;
mod token;
mod update;
pub mod users;

use std::{sync::Arc, time::Duration};

use qpc_rpc::{
    AuthServiceServer, CacheServiceClient, DeliveryServiceClient, KeyTransparencyServiceClient,
    Service,
};
use qpc_runtime::{
    Config, Context, Fatal,
    database::{PgPool, Schema},
    grpc::MESSAGE_BYTES,
};
use tonic::service::Routes;

use crate::{
    burn::Burner, metrics::AuthMetrics, opaque::OpaqueKeys, publish::Publisher,
    session::SessionKeys,
};

pub const SCHEMA: Schema = Schema { service: Service::Auth, migrations: || sqlx::migrate!() };

const SWEEP_PERIOD: Duration = Duration::from_secs(5);

/// The most rows of a table that one statement of a sweep takes.
const SWEEP_ROWS: i64 = 1000;

pub async fn run(context: Context) -> Result<(), Fatal> {
    let pool = context.database(SCHEMA).await?;
    account::check_domain(&pool, &context.config.domain).await?;
    let directory =
        KeyTransparencyServiceClient::new(context.channel(Service::KeyTransparency).await);
    let delivery = DeliveryServiceClient::new(context.channel(Service::Delivery).await);
    let cache = CacheServiceClient::new(context.channel(Service::Cache).await);
    let auth = Arc::new(Auth {
        config: context.config.clone(),
        opaque: OpaqueKeys::load(&context, &pool).await?,
        session: SessionKeys::load(&context, &pool).await?,
        sign_up_tokens: Default::default(),
        context: context.clone(),
        publisher: Publisher::start(&context, pool.clone(), directory),
        burner: Burner::start(&context, pool.clone(), delivery, cache),
        metrics: AuthMetrics::new(&context.metrics, pool.clone()),
        pool,
    });
    keys::follow(&auth).await?;
    let swept = auth.clone();
    context.every("auth sweep", SWEEP_PERIOD, move || {
        let auth = swept.clone();
        async move {
            login::fail_abandoned(&auth).await?;
            throttle::sweep(&auth.pool).await?;
            Ok(key_package::sweep(&auth.pool).await?)
        }
    });
    let server = AuthServiceServer::from_arc(auth).max_decoding_message_size(MESSAGE_BYTES);
    context.serve(Routes::new(server)).await
}

/// What every call works with.
struct Auth {
    config: Arc<Config>,
    pool: PgPool,
    opaque: OpaqueKeys,
    session: SessionKeys,
    sign_up_tokens: sign_up_token::SignUpTokens,
    context: Context,
    publisher: Publisher,
    burner: Burner,
    metrics: AuthMetrics,
}

/// Seconds since 1970.
fn now() -> i64 {
    let elapsed = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
    elapsed.as_secs().cast_signed()
}
