//! The one row that says whose directory this is and how far it has come. Its lock is the fence.

use anyhow::anyhow;
use qpc_runtime::{Fatal, Fault, database::PgPool};
use sqlx::PgConnection;

use crate::keys::Keys;

pub(crate) struct Head {
    domain: String,
    checkpoint_key: String,
    vrf_key: Vec<u8>,
    pub(crate) epoch: i64,
    pub(crate) nodes: i64,
    pub(crate) depth: i32,
}

/// Records the domain and the keys, or fails if the log has epochs under others.
pub(crate) async fn claim(pool: &PgPool, keys: &Keys) -> Result<(), Fatal> {
    let stored = async {
        sqlx::query!(
            "INSERT INTO key_transparency.head (domain, checkpoint_key, vrf_key)
             SELECT $1, $2, $3 WHERE NOT EXISTS (SELECT FROM key_transparency.head WHERE epoch > 0)
             ON CONFLICT (only_row) DO UPDATE SET domain = $1, checkpoint_key = $2, vrf_key = $3
             WHERE head.epoch = 0",
            keys.domain.as_str(),
            keys.signer.verifier_key(),
            &keys.vrf_public,
        )
        .execute(pool)
        .await?;
        Head::read(&mut *pool.begin().await?).await
    };
    stored.await.map_err(Fault::from)?.check_owner(keys).map_err(Fatal::Config)
}

impl Head {
    pub(crate) async fn read(connection: &mut PgConnection) -> sqlx::Result<Self> {
        sqlx::query_as!(
            Self,
            "SELECT domain, checkpoint_key, vrf_key, epoch, nodes, depth FROM key_transparency.head"
        )
        .fetch_one(connection)
        .await
    }

    /// Waits for any other publisher. A publisher that loses the lock loses its transaction with
    /// it, so it can commit nothing.
    pub(crate) async fn lock(transaction: &mut PgConnection, keys: &Keys) -> Result<Self, Fault> {
        let head = sqlx::query_as!(
            Self,
            "SELECT domain, checkpoint_key, vrf_key, epoch, nodes, depth FROM key_transparency.head
             FOR UPDATE"
        )
        .fetch_one(transaction)
        .await?;
        head.check_owner(keys).map_err(|reason| anyhow!(reason))?;
        Ok(head)
    }

    pub(crate) async fn save(&self, transaction: &mut PgConnection) -> sqlx::Result<()> {
        sqlx::query!(
            "UPDATE key_transparency.head SET epoch = $1, nodes = $2, depth = $3",
            self.epoch,
            self.nodes,
            self.depth,
        )
        .execute(transaction)
        .await
        .map(drop)
    }

    fn check_owner(&self, keys: &Keys) -> Result<(), String> {
        if self.domain != keys.domain.as_str() {
            return Err(format!(
                "`domain` is {}, but this database's key log was started for {1}; set QPC_DOMAIN \
                 to {1}, or use another database",
                keys.domain, self.domain
            ));
        }
        if self.checkpoint_key != keys.signer.verifier_key() || self.vrf_key != keys.vrf_public {
            return Err("the keys in key_transparency.keyring are not those of the key log, so \
                        clients would refuse it; restore that table from a backup"
                .to_owned());
        }
        Ok(())
    }
}
