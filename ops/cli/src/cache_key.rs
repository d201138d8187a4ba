//! `cache-key`: the build cache's API keys, and their audit log.

use anyhow::anyhow;
use qpc_cache::{SCHEMA, audit, keys};
use qpc_runtime::{Fatal, Fault};
use serde_json::{Value, json};
use sqlx::Connection;

use crate::{
    args::CacheKeyCommand,
    journal,
    output::{Output, time},
    site::Site,
};

pub(crate) async fn run(site: &Site, out: Output, command: CacheKeyCommand) -> Result<(), Fatal> {
    let database = &mut site.database(SCHEMA).await?;
    match command {
        CacheKeyCommand::Create { name, read_only, project, expires_in, quota, dry_run } => {
            let quota = quota.map(|quota| quota.0);
            let new = keys::NewKey { name, project, read_only, lifetime: expires_in, quota };
            let mut trial = database.begin().await.map_err(Fault::from)?;
            let key =
                keys::create(&mut trial, &new).await.map_err(Fault::from)?.ok_or_else(|| {
                    anyhow!(
                        "a key named {} exists; revoke it first, or choose another name",
                        new.name
                    )
                })?;
            if dry_run {
                return would(out, "create", &new.name);
            }
            trial.commit().await.map_err(Fault::from)?;
            journal::record(site, "cache-key create", &new.name.to_string()).await;
            out.one(&json!({"name": new.name.to_string(), "key": *key}), &key)
        }
        CacheKeyCommand::List => {
            let keys = keys::list(database).await.map_err(Fault::from)?;
            out.table(&keys.iter().map(key).collect::<Vec<_>>())
        }
        CacheKeyCommand::Revoke { name, dry_run } => {
            let mut trial = database.begin().await.map_err(Fault::from)?;
            if !keys::revoke(&mut trial, &name).await.map_err(Fault::from)? {
                return Err(
                    anyhow!("there is no key named {name}; see `qpc-ops cache-key list`").into()
                );
            }
            if dry_run {
                return would(out, "revoke", &name);
            }
            trial.commit().await.map_err(Fault::from)?;
            journal::record(site, "cache-key revoke", &name.to_string()).await;
            out.one(
                &json!({"name": name.to_string(), "state": "revoked"}),
                &format!("revoked {name}"),
            )
        }
        CacheKeyCommand::Audit { name, last } => {
            let entries =
                audit::latest(database, name.as_ref(), last).await.map_err(Fault::from)?;
            out.table(&entries.iter().map(entry).collect::<Vec<_>>())
        }
    }
}

fn would(out: Output, verb: &str, name: &keys::Label) -> Result<(), Fatal> {
    out.one(&json!({"name": name.to_string(), "dry_run": true}), &format!("would {verb} {name}"))
}

fn key(key: &keys::Listed) -> Value {
    json!({
        "name": key.name,
        "project": key.project,
        "read_only": key.read_only,
        "state": key.state,
        "used_bytes": key.used_bytes,
        "quota_bytes": key.quota,
        "created_at": time(key.created_at),
        "expires_at": key.expires_at.map(time),
    })
}

fn entry(entry: &audit::Listed) -> Value {
    json!({
        "at": time(entry.at),
        "action": entry.action,
        "status": entry.status,
        "times": entry.times,
        "key": entry.key,
        "project": entry.project,
        "source": entry.source,
        "artifact": entry.artifact,
    })
}
