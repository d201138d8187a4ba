//! Checks PostgreSQL, and what the services keep there.

use std::{collections::BTreeMap, time::Duration};

use qpc_federation::operator;
use qpc_rpc::Service;
use qpc_runtime::{
    Config, Fatal, Fault,
    database::{in_time, opens_keyring},
};
use sqlx::{Connection, FromRow, PgConnection, postgres::PgRow};

use super::{Finding, Report, now};
use crate::{
    part::Part,
    site::{Kind, SCHEMAS, Site},
};

const QUERY_TIMEOUT: Duration = Duration::from_secs(15);
const CLOCK_SECONDS: u64 = 30;
const PEER_LAG_SECONDS: i64 = 300;

type Connections = BTreeMap<Service, PgConnection>;

pub(super) async fn check(site: &Site, report: &mut Report) -> Result<(), Fatal> {
    let (mut connections, mut last_error) = (Connections::new(), None);
    for schema in SCHEMAS.into_iter().filter(|schema| runs(site, schema.service)) {
        match site.database(schema).await {
            Ok(connection) => drop(connections.insert(schema.service, connection)),
            Err(error @ Fatal::Unreachable(_)) => return report.add_error("database", &error),
            Err(error) if last_error.replace(error.to_string()) != Some(error.to_string()) => {
                report.add_error("database", &error)?
            }
            Err(_) => {}
        }
    }
    if last_error.is_none() {
        report.add("database", Finding::ok("it takes writes, and every schema is up to date"))?;
    }
    // Delivery's role is the one whose commits are promises.
    if let Some(delivery) = connections.get_mut(&Service::Delivery) {
        report.add_all(
            "durability",
            durability(delivery).await,
            "a commit is on the disk when it is acknowledged",
        )?;
        report.add_all(
            "postgresql",
            headroom(delivery).await,
            "it has connections to spare, and its clock agrees with this machine's",
        )?;
    }
    if let Some(auth) = connections.get_mut(&Service::Auth) {
        report.add_all("directory", directory(auth).await, "it shows every account record")?;
    }
    if let Some(cache) = connections.get_mut(&Service::Cache) {
        report.add_all("cache", ownership(cache).await, "this database owns the store")?;
    }
    if let Some(federation) = connections.get_mut(&Service::Federation) {
        report.add_all("peers", peers(federation).await, "no peer is cut off or behind")?;
    }
    // `dev` keeps its key to itself, and does not start on a wrong one.
    if !matches!(site.kind, Kind::Dev { .. }) && connections.contains_key(&Service::Auth) {
        report.add_all(
            "db-key",
            db_key(site, &mut connections).await,
            "it opens the keys in the database",
        )?;
    }
    Ok(())
}

fn runs(site: &Site, service: Service) -> bool {
    match &site.kind {
        Kind::Dev { .. } => true,
        Kind::Configured(_) => service != Service::Federation || site.config.federates(),
        Kind::Release(release) => release.layout.runs(service),
    }
}

async fn durability(connection: &mut PgConnection) -> Result<Vec<Finding>, Fatal> {
    let query = "SELECT array_agg(name) FROM pg_settings
                 WHERE name IN ('fsync', 'synchronous_commit', 'full_page_writes') AND setting = 'off'";
    let (off,): (Option<Vec<String>>,) = row(connection, query).await?;
    let finding = |name: String| {
        Finding::fail(
            format!("PostgreSQL's {name} is off, so a crash can lose acknowledged messages"),
            format!(
                "set {name} = on in its configuration, and for any role or database that overrides it, and reload"
            ),
        )
    };
    Ok(off.into_iter().flatten().map(finding).collect())
}

async fn headroom(connection: &mut PgConnection) -> Result<Vec<Finding>, Fatal> {
    let query = "SELECT (SELECT sum(numbackends) FROM pg_stat_database), current_setting('max_connections')::bigint,
                        extract(epoch FROM clock_timestamp())::bigint";
    let (used, limit, clock): (i64, i64, i64) = row(connection, query).await?;
    let (mut findings, skew) = (Vec::new(), clock.abs_diff(now()));
    if 5 * used >= 4 * limit {
        findings.push(Finding::warn(
            format!("{used} of PostgreSQL's {limit} connections are in use"),
            "raise its max_connections, lower `database.pool_size`, or put PgBouncer in front",
        ));
    }
    if skew > CLOCK_SECONDS {
        findings.push(Finding::warn(
            format!("PostgreSQL's clock and this machine's are {skew} s apart"),
            "keep both in time by NTP",
        ));
    }
    Ok(findings)
}

async fn directory(connection: &mut PgConnection) -> Result<Vec<Finding>, Fatal> {
    let (waiting,): (i64,) =
        row(connection, "SELECT count(*) FROM auth.records WHERE publish_at IS NOT NULL").await?;
    let mend = "if that lasts more than a moment, read key-transparency's log: sign-ups and revocations wait for it";
    Ok(Vec::from_iter((waiting > 0).then(|| {
        Finding::warn(format!("account records that it does not show yet: {waiting}"), mend)
    })))
}

async fn ownership(connection: &mut PgConnection) -> Result<Vec<Finding>, Fatal> {
    let query = "SELECT EXISTS (SELECT FROM cache.store WHERE owner <> cache.this_database())";
    let (is_copy,): (bool,) = row(connection, query).await?;
    Ok(Vec::from_iter(is_copy.then(|| {
        Finding::warn(
            "this database is a copy, so nothing is deleted from the store",
            "once no other database uses that store, run `qpc-ops cache adopt --yes`",
        )
    })))
}

async fn peers(connection: &mut PgConnection) -> Result<Vec<Finding>, Fatal> {
    let peers = in_time(QUERY_TIMEOUT, operator::list(connection)).await.map_err(Fault::from)?;
    let finding = |peer: operator::Listed| {
        let found = match (peer.state.as_str(), &peer.last_error) {
            ("blocked", _) => return None,
            (state, Some(error)) if state != "established" => {
                format!("the link to {} is down: {error}", peer.domain)
            }
            _ if peer.lag_seconds > PEER_LAG_SECONDS => {
                format!("{} is {} s behind", peer.domain, peer.lag_seconds)
            }
            _ => return None,
        };
        Some(Finding::warn(
            found,
            "see `qpc-ops peer list`, and ask its operator whether it runs and has added this domain",
        ))
    };
    Ok(peers.into_iter().filter_map(finding).collect())
}

async fn db_key(site: &Site, connections: &mut Connections) -> Result<Vec<Finding>, Fatal> {
    let db_key = match &site.kind {
        Kind::Release(release) => release.value(Part::DbKey).await?,
        _ => site.config.db_key.clone(),
    };
    let (config, mut findings) = (Config { db_key, ..Config::default() }, Vec::new());
    for service in [Service::Auth, Service::KeyTransparency, Service::Federation] {
        if let Some(connection) = connections.get_mut(&service)
            && !in_time(QUERY_TIMEOUT, opens_keyring(&config, connection, service))
                .await
                .map_err(Fault::from)?
        {
            findings.push(Finding::fail(
                format!("it does not open the keys of {service}, which cannot start with it"),
                "put back the key that this database was set up with, before anything restarts",
            ));
        }
    }
    Ok(findings)
}

/// In a transaction, since the connection may lead to a pooler.
async fn row<T>(connection: &mut PgConnection, query: &'static str) -> Result<T, Fault>
where
    T: for<'row> FromRow<'row, PgRow> + Send + Unpin,
{
    in_time(QUERY_TIMEOUT, async {
        let mut transaction = connection.begin().await?;
        let row = sqlx::query_as(query).fetch_one(&mut *transaction).await?;
        transaction.commit().await?;
        Ok(row)
    })
    .await
}
