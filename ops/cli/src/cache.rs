//! `cache`: the cache's store.

use qpc_cache::{SCHEMA, ownership};
use qpc_runtime::{Fatal, Fault};
use serde_json::json;

use crate::{journal, output::Output, site::Site};

pub(crate) async fn adopt(site: &Site, out: Output) -> Result<(), Fatal> {
    let was_copy =
        ownership::adopt(&mut site.database(SCHEMA).await?).await.map_err(Fault::from)?;
    journal::record(site, "cache adopt", "").await;
    let text = if was_copy {
        "this database now owns the store"
    } else {
        "this database owns the store already"
    };
    out.one(&json!({"changed": was_copy}), text)
}
