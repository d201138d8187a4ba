//! Runs a statement that stands alone, outside any transaction of its caller's.

use futures::{
    FutureExt, StreamExt, TryFutureExt, TryStreamExt,
    future::BoxFuture,
    stream::{self, BoxStream},
};
use sqlx::{
    Connection, Describe, Either, Execute, Executor, Postgres, SqlStr,
    postgres::{PgQueryResult, PgRow, PgStatement, PgTypeInfo},
};
use tokio::time::Instant;

use super::{PgPool, kept::Loan};
use crate::error::{READ_ONLY, state};

type Output = Either<PgQueryResult, PgRow>;

impl<'p> Executor<'p> for &PgPool {
    type Database = Postgres;

    fn fetch_many<'e, 'q: 'e, E>(self, query: E) -> BoxStream<'e, sqlx::Result<Output>>
    where
        E: 'q + Execute<'q, Postgres>,
    {
        let outputs = run(self.clone(), query).map_ok(|outputs| stream::iter(outputs).map(Ok));
        outputs.try_flatten_stream().boxed()
    }

    fn fetch_optional<'e, 'q: 'e, E>(self, query: E) -> BoxFuture<'e, sqlx::Result<Option<PgRow>>>
    where
        E: 'q + Execute<'q, Postgres>,
    {
        let first_row = |outputs: Vec<Output>| outputs.into_iter().find_map(Either::right);
        run(self.clone(), query).map_ok(first_row).boxed()
    }

    fn prepare_with<'e>(
        self,
        sql: SqlStr,
        parameters: &'e [PgTypeInfo],
    ) -> BoxFuture<'e, sqlx::Result<PgStatement>>
    where
        'p: 'e,
    {
        self.connections.prepare_with(sql, parameters)
    }

    fn describe<'e>(self, sql: SqlStr) -> BoxFuture<'e, sqlx::Result<Describe<Postgres>>> {
        self.connections.describe(sql)
    }
}

/// The caller sees no row before the statement has committed.
async fn run<'q>(
    pool: PgPool,
    query: impl 'q + Execute<'q, Postgres>,
) -> sqlx::Result<Vec<Output>> {
    let mut loan = match pool.kept.as_ref().and_then(|kept| kept.take(&pool.primary)) {
        Some(loan) => loan,
        None => Loan::new(Instant::now(), pool.wait_for(|| pool.connections.acquire()).await?),
    };
    let work = async {
        let connection = &mut loan.connection;
        if !pool.is_behind_pooler {
            return connection.fetch_many(query).try_collect().await;
        }
        let mut transaction = connection.begin().await?;
        let outputs = transaction.fetch_many(query).try_collect().await?;
        transaction.commit().await.map(|()| outputs)
    };
    let outputs = pool.primary.unless_replaced(work).await.inspect_err(|error| {
        if state(error).as_deref() == Some(READ_ONLY) {
            pool.primary.retire_connections();
        }
    })?;
    if let Some(kept) = &pool.kept {
        kept.put(loan);
    }
    Ok(outputs)
}
