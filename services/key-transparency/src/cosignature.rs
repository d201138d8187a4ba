//! The latest cosignature of each witness.

use qpc_runtime::Config;
use sqlx::{PgConnection, PgExecutor};

/// The keys of the witnesses in the settings. What any other has signed is no longer served.
#[derive(Clone)]
pub(crate) struct Witnesses(Vec<String>);

pub(crate) struct Cosigned {
    pub(crate) size: i64,
    /// With the log's signature alone.
    pub(crate) checkpoint: Vec<u8>,
    pub(crate) line: String,
    pub(crate) signed_at: i64,
    pub(crate) age_seconds: f64,
}

impl Witnesses {
    pub(crate) fn of(config: &Config) -> Self {
        Self(config.key_transparency.witnesses.iter().map(|one| one.key.to_string()).collect())
    }

    pub(crate) async fn cosignatures(
        &self,
        connection: &mut PgConnection,
    ) -> sqlx::Result<Vec<Cosigned>> {
        read(connection, &self.0).await
    }
}

pub(crate) async fn read(
    executor: impl PgExecutor<'_>,
    witnesses: &[String],
) -> sqlx::Result<Vec<Cosigned>> {
    sqlx::query_as!(
        Cosigned,
        r#"SELECT size, checkpoint, line, signed_at,
                  extract(epoch FROM clock_timestamp() - stored_at)::float8 AS "age_seconds!"
           FROM key_transparency.cosignatures JOIN key_transparency.epochs ON epoch = size
           WHERE witness = ANY($1) ORDER BY witness"#,
        witnesses,
    )
    .fetch_all(executor)
    .await
}

/// Another replica may have stored one for a larger log meanwhile, and then that stays.
pub(crate) async fn save(
    executor: impl PgExecutor<'_>,
    witness: &str,
    size: u64,
    line: &str,
    signed_at: u64,
) -> sqlx::Result<()> {
    sqlx::query!(
        "INSERT INTO key_transparency.cosignatures (witness, size, line, signed_at, stored_at)
         VALUES ($1, $2, $3, $4, now())
         ON CONFLICT (witness) DO UPDATE SET size = $2, line = $3, signed_at = $4, stored_at = now()
         WHERE cosignatures.size <= $2",
        witness,
        size.cast_signed(),
        line,
        signed_at.cast_signed(),
    )
    .execute(executor)
    .await
    .map(drop)
}
