//! `backup restored`: a restore's last step alone, for a database that went back in time by other means.

use qpc_runtime::Fatal;
use serde_json::json;

use super::database::Database;
use crate::{
    args::Target,
    consent, generation, journal,
    output::Output,
    part::Part,
    site::{Kind, SCHEMAS, Site},
};

pub(super) async fn run(target: &Target, out: Output, has_yes: bool) -> Result<(), Fatal> {
    let site = Site::open(target).await?;
    // A role's password may have gone back with the database, and the owner's is needed anyway.
    let site = match site.kind {
        Kind::Configured(_) => Database::of(&site.config).await?.site(),
        _ => site,
    };
    let connect = async |schema| match &site.kind {
        Kind::Release(release) => release.database_as(Part::Database, schema).await,
        _ => site.database(schema).await,
    };
    // Each connection checks that its schema is up to date.
    for schema in SCHEMAS {
        connect(schema).await?;
    }
    consent::require(
        has_yes,
        "this deletes every single-use KeyPackage, and tells all clients, peers and witnesses that the server was restored, which cannot be undone",
    )?;
    let generation = generation::raise(&mut connect(qpc_auth::SCHEMA).await?).await?;
    journal::record(&site, "backup restored", &format!("generation {generation}")).await;
    out.one(
        &json!({"generation": generation}),
        &format!("the server is now in generation {generation}"),
    )
}
