//! `init`: creates what a server needs before its first start, and never overwrites.

mod config;
mod disk;
mod generate;

use std::{net::IpAddr, path::Path};

pub(crate) use disk::{Draft, Readers, parent};
pub(crate) use generate::{Store, is_same_database};
use qpc_dev_folder::{Folder, State, certificates};
use qpc_identity::Domain;
use qpc_runtime::{Config, Fatal, config::Sources};
use serde_json::json;

use self::{
    disk::Disk,
    generate::{Database, Plan, Wishes},
};
use crate::{
    args::{InitOptions, Target},
    kubernetes::Release,
    output::Output,
    part::Part,
};

pub(crate) async fn run(target: &Target, out: Output, options: &InitOptions) -> Result<(), Fatal> {
    if target.release.is_some() && (options.domain.is_some() || !options.hosts.is_empty()) {
        return Err(Fatal::Config("a release takes its domain and hosts from the chart's values; leave out --domain and --host".into()));
    }
    if let (Some(root), Some(place)) = (&options.secrets_dir, &options.database) {
        let domain = options.domain.clone().unwrap_or(Config::default().domain);
        let wishes =
            Wishes::new(hosts(&domain, &options.hosts)?, Database::New(place.clone()), options);
        fill(&Disk::below(root), &wishes, out, options).await
    } else if let Some(folder) = &target.data_dir {
        of_dev_stack(folder, out, options).await
    } else if let Some(release) = Release::find(target).await? {
        let database = match release.bundled_database()? {
            Some(place) => Database::New(place),
            None => Database::Given(release.await_value(Part::Database).await?),
        };
        let hosts = hosts(&release.domain()?, &release.layout.hosts)?;
        fill(&release, &Wishes::new(hosts, database, options), out, options).await
    } else {
        let path = Sources::of_environment(target.config.clone())?.file;
        config::run(&path.unwrap_or("qpc-server.toml".into()), out, options).await
    }
}

async fn fill(
    store: &impl Store,
    wishes: &Wishes,
    out: Output,
    options: &InitOptions,
) -> Result<(), Fatal> {
    let plan = Plan::make(store, wishes).await?;
    for part in Part::all() {
        let files = plan.missing.get(&part);
        if let Some(files) = files.filter(|_| !options.dry_run) {
            store.create(part, files).await?;
        }
        if files.is_some() || plan.kept.contains_key(&part) {
            report(out, options, &part.to_string(), &store.place(part), files.is_some())?;
        }
    }
    Ok(())
}

/// `dev` does the same at its first start, and this lets its CA be handed out before that.
async fn of_dev_stack(path: &Path, out: Output, options: &InitOptions) -> Result<(), Fatal> {
    if !options.hosts.is_empty() {
        return Err(Fatal::Config("`dev` listens on loopback only; leave out --host".into()));
    }
    let is_new = !State::exists(path);
    if is_new && !options.dry_run {
        let folder = Folder::lock(path).await?;
        let mut config = Config::default();
        config.domain = options.domain.clone().unwrap_or(config.domain);
        State::open(&folder, &Sources::default(), &config)?.save(&folder)?;
        certificates::prepare(&folder, &mut config)?;
    }
    report(out, options, "dev", &path.display().to_string(), is_new)
}

fn report(
    out: Output,
    options: &InitOptions,
    name: &str,
    place: &str,
    is_new: bool,
) -> Result<(), Fatal> {
    let state = match (is_new, options.dry_run) {
        (false, _) => "kept",
        (true, false) => "created",
        (true, true) => "missing",
    };
    out.one(
        &json!({"name": name, "place": place, "state": state}),
        &format!("{state:8}{name:26}{place}"),
    )
}

/// The names of a generated certificate.
fn hosts(domain: &Domain, others: &[String]) -> Result<Vec<String>, Fatal> {
    let mut hosts = vec![domain.to_string()];
    let others = others.iter().map(|host| host.trim()).filter(|host| !host.is_empty());
    for host in others.chain(["localhost", "127.0.0.1"]) {
        let (star, name) = host.strip_prefix("*.").map_or(("", host), |name| ("*.", name));
        let host = match (host.parse::<IpAddr>(), name.parse::<Domain>()) {
            (Ok(address), _) => address.to_string(),
            (_, Ok(name)) => format!("{star}{name}"),
            _ => {
                return Err(Fatal::Config(format!(
                    "{host:?} is no host; give a DNS name or an IP address, with no port"
                )));
            }
        };
        if !hosts.contains(&host) {
            hosts.push(host);
        }
    }
    Ok(hosts)
}
