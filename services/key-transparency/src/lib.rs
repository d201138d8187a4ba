//! The key-transparency service. It owns the verifiable directory from address to account record,
//! and the signed log of that directory's epochs.
//!
//! Replicas share nothing but the database. An epoch is one transaction under the lock of one row,
//! and a lookup is one snapshot.

mod epoch;
mod grpc;
mod head;
mod keys;
mod log;
mod lookup;
mod metrics;
mod nodes;
mod publish;
mod records;
mod store;
mod tree;

use std::sync::Arc;

use qpc_rpc::{KeyTransparencyServiceServer, Service};
use qpc_runtime::{Context, Fatal, database::Schema};
use tonic::service::Routes;

pub const SCHEMA: Schema =
    Schema { service: Service::KeyTransparency, migrations: || sqlx::migrate!() };

pub async fn run(context: Context) -> Result<(), Fatal> {
    let pool = context.database(SCHEMA).await?;
    let keys = Arc::new(keys::Keys::load(&context, &pool).await?);
    head::claim(&pool, &keys).await?;
    let metrics = metrics::DirectoryMetrics::new(&context.metrics, pool.clone());
    let handlers = grpc::Handlers {
        publisher: publish::Publisher::start(pool.clone(), keys.clone(), metrics),
        reader: lookup::Reader::new(pool, keys),
    };
    context.serve(Routes::new(KeyTransparencyServiceServer::new(handlers))).await
}
