//! The step that follows every restore: it starts a new generation, which clients and peers see.

use qpc_runtime::{Fatal, Fault};
use sqlx::{Connection, PgConnection};

/// `owner` is a connection of the database's owner, and every schema is up to date. It is one
/// transaction, and gives the new generation.
pub(crate) async fn raise(owner: &mut PgConnection) -> Result<u64, Fatal> {
    let raise = async {
        let mut transaction = owner.begin().await?;
        let generation = qpc_delivery::begin_generation(&mut transaction).await?;
        qpc_auth::restore::begin_generation(&mut transaction).await?;
        qpc_key_transparency::begin_generation(&mut transaction, generation).await?;
        qpc_federation::begin_generation(&mut transaction, generation).await?;
        qpc_cache::ownership::adopt(&mut transaction).await?;
        transaction.commit().await.map(|()| generation)
    };
    Ok(raise.await.map_err(Fault::from)?)
}
