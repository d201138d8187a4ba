//! The limit: PostgreSQL with nothing in front of it. One writer advances each pair's counter and
//! stores each pair's message, in one statement. Nothing is checked, and nothing is pushed.

use bytes::Bytes;
use qpc_runtime::{Fatal, Fault};
use sqlx::{AssertSqlSafe, Connection, PgConnection};
use tokio::sync::Mutex;

use crate::{
    Result,
    args::Pairs,
    load::{Load, Sender, Sent, Tasks},
    meter::Meter,
    report::Report,
    tally::{Reader, Tally},
};

const STORE: &str = "WITH advanced AS (UPDATE logs SET head = head + 1 RETURNING id, head)
    INSERT INTO entries SELECT id, head, body FROM advanced
    JOIN unnest($1::bytea[]) WITH ORDINALITY AS message (body, id) USING (id)";

struct Writer {
    /// A batch that is stored whole counts as a message that has arrived.
    state: Mutex<(PgConnection, Reader)>,
    pairs: usize,
}

/// The latencies are those of a transaction.
pub(super) async fn run(url: &str, shape: &Pairs, meter: &Meter, report: Report) -> Result<Report> {
    let (schema, pairs) = (format!("bench_{:08x}", rand::random::<u32>()), shape.pairs);
    let mut connection = PgConnection::connect(url).await.map_err(failed)?;
    let create = format!(
        "CREATE SCHEMA {schema}; SET search_path = {schema};
         CREATE TABLE logs (id bigint PRIMARY KEY, head bigint NOT NULL) WITH (fillfactor = 50);
         CREATE TABLE entries (log bigint, position bigint, body bytea, PRIMARY KEY (log, position));
         INSERT INTO logs SELECT generate_series(1, {pairs}), 0"
    );
    sqlx::raw_sql(AssertSqlSafe(create)).execute(&mut connection).await.map_err(failed)?;
    let tally = Tally::new(1, 1, shape.size.bytes);
    let senders =
        vec![Writer { state: (connection, tally.reader()).into(), pairs: pairs as usize }];
    let mut pace = shape.pace;
    pace.rate = pace.rate.map(|rate| rate.div_ceil(pairs));
    let load = Load { senders, tally, readers: Tasks::new(), unit: ("message", pairs) };
    let outcome = load.run(pace, meter, report).await;

    let mut connection = PgConnection::connect(url).await.map_err(failed)?;
    let remove = sqlx::raw_sql(AssertSqlSafe(format!("DROP SCHEMA {schema} CASCADE")));
    remove.execute(&mut connection).await.map_err(failed).and(outcome)
}

impl Sender for Writer {
    async fn send(&self, message: Bytes) -> Result<Sent> {
        let (connection, reader) = &mut *self.state.lock().await;
        let stored = sqlx::query(STORE).bind(vec![&message[..]; self.pairs]).execute(connection);
        if stored.await.map_err(failed)?.rows_affected() == self.pairs as u64 {
            reader.take(&message);
        }
        Ok(Sent::Stored)
    }
}

fn failed(error: sqlx::Error) -> Fatal {
    Fault::from(error).into()
}
