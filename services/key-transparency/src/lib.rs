//! The key-transparency service. It owns the verifiable directory from address to account record,
//! and the signed log of that directory's epochs.
//!
//! Replicas share nothing but the database. An epoch is one transaction under the lock of one row,
//! and a lookup is one snapshot.

mod audit;
mod checkpoints;
mod cosignature;
mod epoch;
mod grpc;
mod head;
mod http;
mod keys;
mod log;
mod lookup;
mod metrics;
mod nodes;
mod notice;
mod publish;
mod records;
mod snapshot;
mod store;
mod submit;
mod tree;

use std::sync::Arc;

pub use head::domain;
pub use notice::begin_generation;
use qpc_rpc::{KeyTransparencyServiceServer, Service};
use qpc_runtime::{Context, Fatal, database::Schema, listen};
use tonic::service::Routes;

use crate::{cosignature::Witnesses, snapshot::Snapshots};

pub const SCHEMA: Schema =
    Schema { service: Service::KeyTransparency, migrations: || sqlx::migrate!() };

pub async fn run(context: Context) -> Result<(), Fatal> {
    let pool = context.database(SCHEMA).await?;
    let keys = Arc::new(keys::Keys::load(&context, &pool).await?);
    head::claim(&pool, &keys).await?;
    let metrics = metrics::DirectoryMetrics::new(&context, pool.clone());
    let (grown, witnesses) = (tokio::sync::watch::Sender::new(()), Witnesses::of(&context.config));
    notice::start(&context, &pool, &keys, &grown).await?;
    submit::start(&context, &pool, &grown, &metrics.witness_failures)?;
    audit::start_backfill(&context, pool.clone(), keys.clone());
    if let Some(address) = context.config.key_transparency.http_listen {
        let listener = listen::tcp(address, "key_transparency.http_listen")?;
        let snapshots = Snapshots::new(pool.clone(), 5);
        let log = http::PublicLog { snapshots, witnesses: witnesses.clone() };
        context.spawn(qpc_runtime::http::serve(listener, http::routes(log)));
    }
    let handlers = grpc::Handlers {
        publisher: publish::Publisher::start(pool.clone(), keys.clone(), metrics, grown),
        reader: lookup::Reader { snapshots: Snapshots::new(pool, 2), keys },
        witnesses,
    };
    context.serve(Routes::new(KeyTransparencyServiceServer::new(handlers))).await
}
