//! The cache service. It owns attachments, which clients have sealed, and build artifacts.
//!
//! Both are a *file*: a row in PostgreSQL and a list of *parts*. Each part is a *blob* of about
//! 1 MiB, named by its BLAKE3 hash and shared by every file that holds the same bytes. A file is
//! readable only once all its blobs are durable, and is never in memory whole.
//!
//! Attachments are reached only by gRPC and artifacts only by HTTP.

mod artifact;
mod attachment;
pub mod audit;
pub mod backup;
mod blob;
mod collect;
mod file;
mod grpc;
mod http;
pub mod keys;
mod metrics;
pub mod ownership;
mod store;
mod strays;
mod uses;

use std::{sync::Arc, time::Duration};

use qpc_rpc::{CacheServiceServer, Service};
use qpc_runtime::{
    Config, Context, Fatal, Fault,
    database::{PgPool, Schema, in_time},
    lock,
};
use tonic::service::Routes;

pub const SCHEMA: Schema = Schema { service: Service::Cache, migrations: || sqlx::migrate!() };

pub async fn run(context: Context) -> Result<(), Fatal> {
    let port = http::Port::open(&context)?;
    let pool = context.database(SCHEMA).await?;
    let metrics = metrics::CacheMetrics::new(&context.metrics, &context.config);
    let id = sqlx::query_scalar!("SELECT id FROM cache.store").fetch_one(&pool).await;
    let cache = Arc::new(Cache {
        store: store::Store::open(
            &context.config,
            &id.map_err(Fault::from)?,
            metrics.store_up.clone(),
            metrics.store_errors.clone(),
        )?,
        config: context.config.clone(),
        pool,
        metrics,
        uses: uses::Uses::default(),
        audit: audit::Recorder::default(),
        collector: collect::Collector::default(),
        strays: strays::Sweeper::default(),
    });
    if cache.store.is_folder() {
        // A new folder must be there for the first upload. The job below reports a failure.
        let _ = cache.in_time(ownership::check(&cache)).await;
    }
    cache.every(&context, "cache store check", ownership::CHECK_PERIOD, |cache| async move {
        ownership::check(&cache).await
    });
    cache.every(&context, "cache uses", uses::SAVE_PERIOD, |cache| async move {
        cache.save_notes().await
    });
    cache.every(&context, "cache holds", uses::RENEW_PERIOD, |cache| async move {
        Ok(cache.uses.renew_holds(&cache.pool).await?)
    });
    cache.every(&context, "audit retention", audit::TRIM_PERIOD, |cache| async move {
        Ok(audit::trim(&cache.pool, cache.config.cache.audit_retention).await?)
    });
    context.spawn(collect::keep_collecting(cache.clone()));
    context.spawn(strays::keep_sweeping(cache.clone()));

    let routes = Routes::new(CacheServiceServer::from_arc(cache.clone()));
    let serve_http = async {
        if let Some(port) = port {
            port.serve(&context, cache.clone()).await;
        }
        Ok(())
    };
    tokio::try_join!(context.serve(routes), serve_http)?;
    if let Err(error) = cache.save_notes().await {
        tracing::warn!(%error, "the last uses and audit entries are not saved");
    }
    Ok(())
}

/// What every call and job works with.
struct Cache {
    config: Arc<Config>,
    pool: PgPool,
    store: store::Store,
    metrics: metrics::CacheMetrics,
    uses: uses::Uses,
    audit: audit::Recorder,
    collector: collect::Collector,
    strays: strays::Sweeper,
}

impl Cache {
    fn every<F>(
        self: &Arc<Self>,
        context: &Context,
        name: &'static str,
        period: Duration,
        job: fn(Arc<Self>) -> F,
    ) where
        F: Future<Output = Result<(), Fault>> + Send + 'static,
    {
        let cache = self.clone();
        context.every(name, period, move || job(cache.clone()));
    }

    /// For work on the database that no gRPC deadline covers.
    async fn in_time<T, E: From<sqlx::Error>>(
        &self,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        in_time(self.config.internal.timeout, work).await
    }

    /// Writes down what requests have only noted in memory.
    async fn save_notes(&self) -> Result<(), Fault> {
        self.uses.save(&self.pool).await?;
        Ok(self.audit.save(&self.pool).await?)
    }
}
