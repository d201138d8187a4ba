//! Waits until every running replica has taken a step of a rotation.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use anyhow::anyhow;
use qpc_rpc::Service;
use qpc_runtime::{
    Fatal, Fault,
    database::{HOLDER_LIFETIME, Holder, in_time},
    keys::{Held, INTERNAL_CA, INTERNAL_CERTIFICATE},
};

use super::{
    outcome::progress,
    server::{POLL, QUERY_TIMEOUT, Server},
};
use crate::{output::warn, site::Kind};

/// A wait that is longer than this is worth a line.
const NOTICEABLE: Duration = Duration::from_secs(3);

impl Server {
    /// Returns once each replica of a service holds what is `wanted` of that service. One that starts
    /// later reads the same for itself. `step` completes "that", such as "version 2 is staged".
    pub(super) async fn settle(
        &mut self,
        step: &str,
        wanted: &[(Service, Held)],
    ) -> Result<(), Fatal> {
        progress(step);
        let (started, mut said) = (Instant::now(), false);
        let mut is_news = std::mem::take(&mut self.has_written);
        loop {
            let behind = self.behind(wanted, started).await?;
            if behind.is_empty() {
                return Ok(());
            }
            let names = Vec::from_iter(behind.iter().map(|(_, name)| name.as_str())).join(", ");
            if std::mem::take(&mut is_news) {
                self.hasten(behind.iter().map(|&(service, _)| service).collect()).await?;
            } else if started.elapsed() > self.options.timeout {
                return Err(anyhow!(
                    "{step}, but not yet for {names}; read that log, and check that it has its secrets from these files. Nothing is lost: the same command resumes"
                )
                .into());
            } else if started.elapsed() > NOTICEABLE && !std::mem::replace(&mut said, true) {
                progress(&format!("waiting for {names}"));
            }
            tokio::time::sleep(if said { 10 * POLL } else { POLL }).await;
        }
    }

    async fn behind(
        &mut self,
        wanted: &[(Service, Held)],
        started: Instant,
    ) -> Result<Vec<(Service, String)>, Fatal> {
        let mut behind = Vec::new();
        for service in BTreeSet::from_iter(wanted.iter().map(|&(service, _)| service)) {
            let schema = if service == Service::Gateway { Service::Auth } else { service };
            if !self.has_table(schema, "key_holders") {
                continue;
            }
            let holders =
                in_time(QUERY_TIMEOUT, Holder::list(self.database(schema).await?, schema));
            let (own, others): (Vec<_>, Vec<_>) = (holders.await.map_err(Fault::from)?)
                .into_iter()
                .partition(|holder| holder.service == service.name());
            // A gateway speaks through auth, and may not have reached it yet.
            let may_be_unheard = service == Service::Gateway && !others.is_empty();
            if own.is_empty() && may_be_unheard && started.elapsed() < HOLDER_LIFETIME {
                behind.push((service, "a gateway".into()));
            }
            let is_behind = |holder: &&Holder| {
                wanted.iter().any(|(of, held)| *of == service && !satisfies(holder, held))
            };
            let name = |holder: &Holder| (service, format!("{service} on {}", holder.replica));
            behind.extend(own.iter().filter(is_behind).map(name));
        }
        Ok(behind)
    }

    async fn hasten(&self, services: BTreeSet<Service>) -> Result<(), Fatal> {
        let Kind::Release(release) = &self.site.kind else { return Ok(()) };
        for service in services {
            if self.options.restart {
                release.roll_out(service).await?;
            } else if let Err(error) = release.refresh_pods(service).await {
                warn(&format!("{error}; the pods will take a minute or two to see the change"));
            }
        }
        Ok(())
    }
}

/// Services that share a process have no part in a rotation of the CA that is in files.
fn satisfies(holder: &Holder, held: &Held) -> bool {
    let is_internal = [INTERNAL_CA, INTERNAL_CERTIFICATE].contains(&held.kind());
    holder.holds(held) || is_internal && holder.holds(&Held::roots_in_memory())
}
