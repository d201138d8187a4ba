//! An empty database, taken for one restore.
//!
//! Until the new generation has begun it has a schema that marks it. The server's migration refuses
//! such a database, and no service's role has any right in it before that migration. So a restore
//! that is killed leaves nothing that could be served, and the next one may start over.

use std::time::Duration;

use anyhow::anyhow;
use qpc_runtime::Fatal;
use sqlx::PgConnection;

use crate::{
    backup::{
        database::{Database, Turn, execute, schema_name, value},
        programs::RESTORE_NAME,
    },
    site::SCHEMAS,
};

/// The server's migration knows it by this name.
const MARKER: &str = "qpc_restoring";

const END_ATTEMPTS: u32 = 600;

pub(super) struct Claim<'a> {
    database: &'a Database,
    _turn: PgConnection,
}

impl<'a> Claim<'a> {
    /// It changes nothing.
    pub(super) async fn take(database: &'a Database) -> Result<Self, Fatal> {
        let busy = || anyhow!("another restore into this database is under way; wait for it");
        let claim =
            Self { database, _turn: database.try_turn(Turn::Restore).await?.ok_or_else(busy)? };
        claim.check_empty().await.map(|()| claim)
    }

    pub(super) async fn mark(&self) -> Result<(), Fatal> {
        self.check_empty().await?;
        let owner = &mut self.database.connect().await?;
        if is_marked(owner).await? {
            drop_schemas(owner).await
        } else {
            execute(owner, &format!("CREATE SCHEMA {MARKER}")).await
        }
    }

    /// From here on the database may be served.
    pub(super) async fn unmark(&self) -> Result<(), Fatal> {
        execute(&mut self.database.connect().await?, &format!("DROP SCHEMA {MARKER}")).await
    }

    /// Leaves the database empty again, if it has been marked.
    pub(super) async fn undo(&self) -> Result<(), Fatal> {
        let owner = &mut self.database.connect().await?;
        if is_marked(owner).await? {
            drop_schemas(owner).await?;
            self.unmark().await?;
        }
        Ok(())
    }

    /// A table that comes with an extension is nobody's data.
    async fn check_empty(&self) -> Result<(), Fatal> {
        let owner = &mut self.database.connect().await?;
        let ours = SCHEMAS.map(schema_name).join("', '");
        let query = format!(
            "SELECT min(nspname::text) FROM pg_namespace WHERE nspname IN ('{ours}')
                 OR nspname !~ '^(pg_|information_schema$)' AND EXISTS (
                     SELECT FROM pg_class WHERE relnamespace = pg_namespace.oid AND relkind IN ('r', 'p')
                         AND NOT EXISTS (SELECT FROM pg_depend WHERE objid = pg_class.oid AND deptype = 'e'))"
        );
        match value::<Option<String>>(owner, &query).await? {
            Some(schema) if !is_marked(owner).await? => Err(anyhow!(
                "the database is not empty, since it has the schema {schema:?}, and a restore overwrites nothing; give it a new database that no server has started on"
            )
            .into()),
            _ => Ok(()),
        }
    }
}

async fn is_marked(owner: &mut PgConnection) -> Result<bool, Fatal> {
    value(owner, &format!("SELECT EXISTS (SELECT FROM pg_namespace WHERE nspname = '{MARKER}')"))
        .await
}

/// The connection of a `pg_restore` that was killed could still commit, so that ends first.
async fn drop_schemas(owner: &mut PgConnection) -> Result<(), Fatal> {
    let end = format!(
        "SELECT count(pg_terminate_backend(pid)) FROM pg_stat_activity
         WHERE datname = current_database() AND usename = current_user AND application_name = '{RESTORE_NAME}'"
    );
    for _ in 0..END_ATTEMPTS {
        if value::<i64>(owner, &end).await? == 0 {
            return execute(
                owner,
                &format!("DROP SCHEMA IF EXISTS {} CASCADE", SCHEMAS.map(schema_name).join(", ")),
            )
            .await;
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    Err(anyhow!("an earlier pg_restore does not end; restart PostgreSQL, and run this again")
        .into())
}
