//! Sign-up tokens that work once.

use std::time::Duration;

use anyhow::anyhow;
use qpc_auth::invitation::{self, Listed};
use qpc_identity::Address;
use qpc_runtime::{Fatal, Fault};
use serde_json::json;
use sqlx::PgConnection;

use crate::{
    journal,
    output::{Output, plain, time},
    site::Site,
};

pub(super) async fn create(
    site: &Site,
    out: Output,
    database: &mut PgConnection,
    address: Option<Address>,
    lifetime: Duration,
) -> Result<(), Fatal> {
    let (id, token) =
        invitation::create(database, address.as_ref(), lifetime).await.map_err(Fault::from)?;
    let address = address.as_ref().map(Address::as_str);
    journal::record(site, "user invite", &format!("{id} for {}", address.unwrap_or("any name")))
        .await;
    out.one(&json!({"id": id, "address": address, "token": token.expose()}), token.expose())
}

pub(super) async fn list(out: Output, database: &mut PgConnection) -> Result<(), Fatal> {
    let row = |one: Listed| {
        let state = match (&one.used_by, one.has_expired) {
            (Some(_), _) => "used",
            (None, true) => "expired",
            (None, false) => "open",
        };
        json!({"id": one.id, "state": state, "address": one.used_by.or(one.address), "expires_at": time(one.expires_at)})
    };
    let all = invitation::list(database).await.map_err(Fault::from)?;
    out.table(&all.into_iter().map(row).collect::<Vec<_>>())
}

pub(super) async fn withdraw(
    site: &Site,
    out: Output,
    database: &mut PgConnection,
    id: &str,
) -> Result<(), Fatal> {
    let id = plain(id.trim()).to_ascii_lowercase();
    if !invitation::withdraw(database, &id).await.map_err(Fault::from)? {
        return Err(
            anyhow!("there is no unused invitation {id}; see `qpc-ops user invitations`").into()
        );
    }
    journal::record(site, "user uninvite", &id).await;
    out.one(&json!({"id": id, "state": "withdrawn"}), &format!("withdrew {id}"))
}
