//! `peer`: the other domains.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

use anyhow::anyhow;
use qpc_federation::{
    Card, SCHEMA,
    operator::{self, Added, Listed},
};
use qpc_identity::Domain;
use qpc_runtime::{Fatal, Fault};
use serde_json::{Value, json};
use sqlx::PgConnection;

use crate::{args::PeerCommand, journal, output::Output, site::Site};

pub(crate) async fn run(site: &Site, out: Output, command: PeerCommand) -> Result<(), Fatal> {
    let connect = || site.database(SCHEMA);
    let (mut database, action, domain, change) = match command {
        PeerCommand::Export => {
            let card = own_card(&mut connect().await?).await?.to_json();
            return out.one(&card, &format!("{card:#}"));
        }
        PeerCommand::List => {
            let peers = operator::list(&mut connect().await?).await.map_err(Fault::from)?;
            return out.table(&peers.iter().map(row).collect::<Vec<_>>());
        }
        PeerCommand::Add { file } => {
            let (card, mut database) = (read(&file)?, connect().await?);
            let change = add(&mut database, &card).await?;
            (database, "peer add", card.domain, change)
        }
        PeerCommand::Remove { domain } => {
            let mut database = connect().await?;
            match operator::remove(&mut database, &domain).await.map_err(Fault::from)?.as_deref() {
                None => {
                    return Err(anyhow!("{domain} is not a peer; see `qpc-ops peer list`").into());
                }
                Some("file") => return Err(in_file(&domain)),
                Some(_) => (database, "peer remove", domain, "removed"),
            }
        }
        PeerCommand::Block { domain } => {
            let mut database = connect().await?;
            operator::set_blocked(&mut database, &domain, true).await.map_err(Fault::from)?;
            (database, "peer block", domain, "blocked")
        }
        PeerCommand::Unblock { domain } => {
            let mut database = connect().await?;
            if !operator::set_blocked(&mut database, &domain, false).await.map_err(Fault::from)? {
                return Err(anyhow!("`peer block` has not blocked {domain}; see `qpc-ops peer list`, and `federation.block`").into());
            }
            (database, "peer unblock", domain, "unblocked")
        }
    };
    journal::record(site, action, domain.as_str()).await;
    let is_live = operator::await_replicas(&mut database).await.map_err(Fault::from)?;
    let when = if is_live { "" } else { "; it takes effect once the federation service runs" };
    out.one(
        &json!({"domain": domain.as_str(), "change": change, "in_effect": is_live}),
        &format!("{domain}: {change}{when}"),
    )
}

async fn add(database: &mut PgConnection, card: &Card) -> Result<&'static str, Fatal> {
    let domain = &card.domain;
    if own_card(database).await?.domain == *domain {
        return Err(Fatal::Config(format!(
            "that is an export of {domain}, which is this server's own domain; give the other's, and each server a domain of its own"
        )));
    }
    match operator::add(database, card).await.map_err(Fault::from)? {
        Added::New => Ok("added"),
        Added::Again => Ok("added again"),
        Added::WithAnotherKey => Ok("added with another key than before"),
        Added::RefusedAsBlocked => {
            Err(anyhow!("{domain} is blocked; run `qpc-ops peer unblock {domain}` first").into())
        }
        Added::RefusedAsInFile => Err(in_file(domain)),
    }
}

async fn own_card(database: &mut PgConnection) -> Result<Card, Fatal> {
    operator::own_card(database).await.map_err(Fault::from)?.ok_or_else(|| {
        Fatal::Config("federation has never run on this database; set `federation.enabled`, and start the server".into())
    })
}

fn in_file(domain: &Domain) -> Fatal {
    anyhow!("{domain} is among the server's `federation.peers`; change it there and restart, or use `qpc-ops peer block`").into()
}

fn read(path: &Path) -> Result<Card, Fatal> {
    let read = || {
        let input: Box<dyn Read> =
            if path == "-" { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
        let mut bytes = Vec::new();
        input.take(Card::MAX_BYTES as u64 + 1).read_to_end(&mut bytes).map(|_| bytes)
    };
    read()
        .map_err(|error: io::Error| error.to_string())
        .and_then(|bytes| Card::parse(&bytes))
        .map_err(|cause| {
            Fatal::Config(format!(
                "cannot use {}: {cause}; give what the other domain's `qpc-ops peer export` prints",
                path.display()
            ))
        })
}

fn row(peer: &Listed) -> Value {
    json!({
        "domain": peer.domain,
        "state": peer.state,
        "backlog": peer.backlog,
        "lag_seconds": peer.lag_seconds,
        "address": peer.address,
        "origin": peer.origin,
        "key": peer.key.as_ref().map(hex::encode),
        "last_error": peer.last_error,
    })
}
