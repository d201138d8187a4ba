//! `cache`: the cache's store.

use qpc_cache::{SCHEMA, ownership};
use qpc_runtime::{Fatal, Fault};
use serde_json::json;

use crate::{args::Target, output::Output};

pub(crate) async fn adopt(target: &Target, out: Output) -> Result<(), Fatal> {
    let was_copy =
        ownership::adopt(&mut target.database(SCHEMA).await?).await.map_err(Fault::from)?;
    let text = if was_copy {
        "this database now owns the store"
    } else {
        "this database owns the store already"
    };
    out.one(&json!({"changed": was_copy}), text)
}
