//! The one row that says whose directory this is and how far it has come. Its lock is the fence.

use std::sync::Arc;

use anyhow::{Context as _, anyhow};
use prost::Message;
use qpc_proof::{CheckpointSigner, LogKey};
use qpc_runtime::{Fatal, Fault, database::PgPool};
use qpc_wire::{limits::KEY_HANDOVERS, pb};
use sqlx::{Connection, PgConnection, PgTransaction};

use crate::keys::Keys;

#[derive(Clone)]
pub(crate) struct Head {
    domain: String,
    checkpoint_key: String,
    vrf_key: Vec<u8>,
    handovers: Vec<Vec<u8>>,
    pub(crate) epoch: i64,
    pub(crate) nodes: i64,
    pub(crate) depth: i32,
    /// The latest restore, and the latest that the log has a notice of.
    pub(crate) generation: i64,
    pub(crate) noticed: i64,
    pub(crate) restored_key: String,
}

/// The publisher's turn, which lasts as long as its transaction.
pub(crate) struct Turn {
    pub(crate) transaction: PgTransaction<'static>,
    pub(crate) head: Head,
    pub(crate) signer: Arc<CheckpointSigner>,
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
            keys.signer().verifier_key().to_owned(),
            &keys.vrf_public,
        )
        .execute(pool)
        .await?;
        Head::read(&mut *pool.begin().await?).await
    };
    let head = stored.await.map_err(Fault::from)?;
    if head.checkpoint_key != keys.signer().verifier_key() {
        keys.reload().await?;
    }
    head.check_owner(keys, &keys.signer()).map_err(Fatal::Config)
}

/// The domain that this database serves. `None` before the service's first start.
pub async fn domain(connection: &mut PgConnection) -> sqlx::Result<Option<String>> {
    let mut transaction = connection.begin().await?;
    let domain = sqlx::query_scalar!("SELECT domain FROM key_transparency.head");
    let domain = domain.fetch_optional(&mut *transaction).await?;
    transaction.commit().await.map(|()| domain)
}

impl Turn {
    /// Waits for any other publisher. A publisher that loses the lock loses its transaction with
    /// it, so it can commit nothing.
    pub(crate) async fn take(pool: &PgPool, keys: &Keys) -> Result<Self, Fault> {
        let mut turn = Self::lock(pool, keys).await?;
        if turn.head.checkpoint_key != turn.signer.verifier_key() {
            turn.transaction.rollback().await?;
            keys.reload().await?;
            turn = Self::lock(pool, keys).await?;
        }
        turn.head.check_owner(keys, &turn.signer).map_err(|reason| anyhow!(reason))?;
        Ok(turn)
    }

    async fn lock(pool: &PgPool, keys: &Keys) -> sqlx::Result<Self> {
        // Each statement must see what the last holder of the lock wrote, whatever the default level.
        let mut transaction = pool.begin_with("BEGIN ISOLATION LEVEL READ COMMITTED").await?;
        let head = sqlx::query_as!(
            Head,
            "SELECT domain, checkpoint_key, vrf_key, handovers, epoch, nodes, depth, generation, noticed, restored_key
             FROM key_transparency.head FOR UPDATE"
        )
        .fetch_one(&mut *transaction)
        .await?;
        Ok(Self { transaction, head, signer: keys.signer() })
    }

    /// From this epoch on, `next` signs.
    pub(crate) fn hand_over(&mut self, next: Arc<CheckpointSigner>) {
        let handovers = &mut self.head.handovers;
        handovers.push(self.signer.hand_over(next.public()).encode_to_vec());
        handovers.drain(..handovers.len().saturating_sub(KEY_HANDOVERS));
        (self.head.checkpoint_key, self.signer) = (next.verifier_key().into(), next);
    }
}

impl Head {
    pub(crate) async fn read(connection: &mut PgConnection) -> sqlx::Result<Self> {
        sqlx::query_as!(
            Self,
            "SELECT domain, checkpoint_key, vrf_key, handovers, epoch, nodes, depth, generation, noticed, restored_key
             FROM key_transparency.head"
        )
        .fetch_one(connection)
        .await
    }

    pub(crate) async fn save(&self, transaction: &mut PgConnection) -> sqlx::Result<()> {
        sqlx::query!(
            "UPDATE key_transparency.head
             SET epoch = $1, nodes = $2, depth = $3, noticed = $4, checkpoint_key = $5, handovers = $6",
            self.epoch,
            self.nodes,
            self.depth,
            self.noticed,
            self.checkpoint_key,
            &self.handovers,
        )
        .execute(transaction)
        .await
        .map(drop)
    }

    pub(crate) fn public(&self) -> anyhow::Result<pb::DirectoryKeys> {
        let handovers = self.handovers.iter().map(|bytes| pb::KeyHandover::decode(&bytes[..]));
        Ok(pb::DirectoryKeys {
            checkpoint_key: self.checkpoint_key.clone(),
            vrf_key: self.vrf_key.clone().into(),
            handovers: handovers.collect::<Result<_, _>>().context("a key handover is damaged")?,
        })
    }

    pub(crate) fn log_key(&self) -> anyhow::Result<LogKey> {
        LogKey::parse(&self.checkpoint_key).context("the checkpoint key is damaged")
    }

    fn check_owner(&self, keys: &Keys, signer: &CheckpointSigner) -> Result<(), String> {
        if self.domain != keys.domain.as_str() {
            return Err(format!(
                "`domain` is {}, but this database's key log was started for {1}; set QPC_DOMAIN \
                 to {1}, or use another database",
                keys.domain, self.domain
            ));
        }
        if self.checkpoint_key != signer.verifier_key() || self.vrf_key != keys.vrf_public {
            return Err("the keys in key_transparency.keyring are not those of the key log, so \
                        clients would refuse it; restore that table from a backup"
                .to_owned());
        }
        Ok(())
    }
}
