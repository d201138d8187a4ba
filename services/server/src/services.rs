//! The table of services, and the commands that run and migrate them.

use std::pin::pin;

use qpc_rpc::Service;
use qpc_runtime::{
    Config, Fatal, Process, Runner,
    database::{self, Schema},
    telemetry, termination,
};

/// The command that runs every service.
pub(crate) const ALL: &str = "all";

pub(crate) const SCHEMAS: [Schema; Service::BEHIND_GATEWAY.len()] = [
    qpc_auth::SCHEMA,
    qpc_delivery::SCHEMA,
    qpc_key_transparency::SCHEMA,
    qpc_cache::SCHEMA,
    qpc_federation::SCHEMA,
];

/// Runs the command `name` until SIGTERM.
pub(crate) async fn run(name: &str, config: Config) -> Result<(), Fatal> {
    let mut stop = pin!(termination()?);
    let telemetry =
        telemetry::init(&config, &format!("qpc-{}", if name == ALL { "server" } else { name }))?;
    let serve = async {
        let mut process = start(config, &named(name))?;
        tokio::select! {
            ready = process.ready() => ready?,
            () = &mut stop => return process.run_until(async {}).await,
        }
        tracing::info!(service = name, version = env!("CARGO_PKG_VERSION"), "ready");
        process.run_until(stop).await
    };
    let outcome = serve.await;
    telemetry.flush().await;
    outcome
}

pub(crate) async fn migrate(config: Config) -> Result<(), Fatal> {
    let telemetry = telemetry::init(&config, "qpc-migrate")?;
    for schema in SCHEMAS {
        database::migrate(&config, schema).await?;
        tracing::info!(service = schema.service.name(), "the schema is up to date");
    }
    telemetry.flush().await;
    Ok(())
}

/// The services that the command `name` runs.
pub(crate) fn named(name: &str) -> Vec<Service> {
    Service::ALL.into_iter().filter(|service| name == ALL || name == service.name()).collect()
}

pub(crate) fn start(config: Config, services: &[Service]) -> Result<Process, Fatal> {
    let runners: Vec<_> = services.iter().map(|&service| (service, runner(service))).collect();
    Process::start(config, &runners)
}

fn runner(service: Service) -> Runner {
    match service {
        Service::Gateway => |context| Box::pin(qpc_gateway::run(context)),
        Service::Auth => |context| Box::pin(qpc_auth::run(context)),
        Service::Delivery => |context| Box::pin(qpc_delivery::run(context)),
        Service::KeyTransparency => |context| Box::pin(qpc_key_transparency::run(context)),
        Service::Cache => |context| Box::pin(qpc_cache::run(context)),
        Service::Federation => |context| Box::pin(qpc_federation::run(context)),
    }
}
