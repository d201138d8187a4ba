//! `qpc-server dev`: every service on loopback, over a private PostgreSQL.

mod announce;
mod ports;
mod secrets;
mod settings;
mod split;

use std::{path::PathBuf, pin::pin, time::Duration};

use anyhow::Context as _;
use clap::ArgMatches;
use futures::future::try_join_all;
use qpc_dev_folder::{Folder, State, certificates, live};
pub(crate) use qpc_dev_processes::launch::Launch;
use qpc_dev_processes::{postgres, supervisor};
use qpc_rpc::Service;
use qpc_runtime::{Config, Fatal, Process, config::Sources, database, telemetry, termination};
pub(crate) use settings::{ignores_setting, read_settings, shed_postgres_variables};

use self::{ports::Ports, postgres::Postgres, supervisor::Supervisor};
use crate::services;

/// How often a wait on another process looks again.
const POLL: Duration = Duration::from_millis(10);

pub(crate) async fn run(
    matches: &ArgMatches,
    sources: Sources,
    config: Config,
) -> Result<(), Fatal> {
    let mut stop = pin!(termination()?);
    let telemetry = telemetry::init(&config, "qpc-server")?;
    let path = matches.get_one::<PathBuf>("dir").context("no --data-dir is given")?;
    let folder = Folder::lock(path).await?;
    let mut supervisor = Supervisor::new(&folder)?;

    let serve = async {
        let (_ports, process) = tokio::select! {
            started = start(matches, &sources, config, &folder, &mut supervisor) => started?,
            () = &mut stop => return Ok(()),
        };
        let supervise = async {
            tokio::select! {
                () = supervisor.keep_running() => {}
                () = stop => {}
            }
        };
        match process {
            Some(process) => process.run_until(supervise).await?,
            None => supervise.await,
        }
        Ok(())
    };
    let outcome = serve.await;
    supervisor.stop().await;
    telemetry.flush().await;
    outcome
}

/// Brings the stack up and announces it. The services are in this process unless it is split.
async fn start(
    matches: &ArgMatches,
    sources: &Sources,
    mut config: Config,
    folder: &Folder,
    supervisor: &mut Supervisor,
) -> Result<(Ports, Option<Process>), Fatal> {
    let mut state = State::open(folder, sources, &config)?;
    let postgres = Postgres::find(folder).await?;
    supervisor.end_orphans().await?;
    let ports = Ports::claim(folder, matches.get_one("port").copied(), state.ports)?;
    state.ports = Some(ports.kept);
    state.apply(&mut config)?;
    config.data_dir = folder.path().into();
    config.gateway.listen = ports.listen(Service::Gateway);
    config.metrics.listen = ports.metrics(Service::Gateway);
    config.key_transparency.http_listen = Some(ports.directory_http());
    config.cache.http_listen = Some(ports.cache_http());
    settings::federate(&mut config, ports.peers());
    Service::ALL.into_iter().for_each(|service| config.set_database_url(service, None));
    let owner_url = live::owner_url(ports.postgres(), &state.owner_password())?;
    let reached_at = matches.get_one("pooler").copied().unwrap_or(ports.postgres());
    config.database.url = Some(live::owner_url(reached_at, &state.owner_password())?);
    // Before anything is kept, so that a first start on bad settings fixes no domain.
    config.check(&Service::ALL)?;
    state.save(folder)?;
    let trust = certificates::prepare(folder, &mut config)?;

    let started = postgres.start(supervisor, ports.postgres(), &state.database_password, &config);
    if let Err(error) = started.await
        && !secrets::catch_up_on_password(&config, &owner_url).await
    {
        return Err(error.into());
    }
    try_join_all(services::SCHEMAS.map(|schema| database::migrate(&config, schema))).await?;
    secrets::hand_over(folder, &state, &mut config, reached_at)?;

    let process = if matches.get_flag("split") {
        split::start(supervisor, folder, sources, &config, &ports).await?;
        None
    } else {
        let mut process = services::start(config.clone(), &Service::ALL)?;
        process.ready().await?;
        Some(process)
    };
    announce::ready(folder, &config, &ports, &trust, &owner_url)?;
    Ok((ports, process))
}
