//! Numbers and dates the versions of a key that is kept in files. The files say which is in use.

use qpc_rpc::Service;
use qpc_runtime::{Fatal, Fault};
use sqlx::Connection;

use super::{
    Kind,
    outcome::{CURRENT, PREVIOUS, STAGED, Version, next_number},
    server::Server,
};

pub(super) struct Ledger {
    kind: Kind,
    /// Oldest first, each with its mark.
    entries: Vec<(Version, String)>,
}

impl Ledger {
    /// A key `in_use` that no rotation made becomes the next version: the first, or one set by hand.
    pub(super) async fn read(
        server: &mut Server,
        kind: Kind,
        in_use: &str,
        made_at: Option<i64>,
    ) -> Result<Self, Fatal> {
        let database = server.database(Service::Auth).await?;
        let read = async {
            let select =
                "SELECT version, state, floor(extract(epoch FROM created_at))::bigint, mark
                          FROM auth.key_versions WHERE kind = $1 ORDER BY version";
            let mut transaction = database.begin().await?;
            let rows: Vec<(i32, String, Option<i64>, String)> =
                sqlx::query_as(select).bind(kind.name()).fetch_all(&mut *transaction).await?;
            transaction.commit().await.map(|()| rows)
        };
        let rows = read.await.map_err(Fault::from)?.into_iter();
        let entries = rows.map(|(number, state, at, mark)| {
            (Version::new(number.unsigned_abs(), &state, at), mark)
        });
        let mut ledger = Self { kind, entries: entries.collect() };
        if !ledger.has(CURRENT, in_use) && !ledger.has(STAGED, in_use) {
            let made_at = match made_at {
                None if ledger.entries.is_empty() => Some(server.set_up_at().await?),
                known => known,
            };
            let number = ledger.entries.last().map_or(0, |(version, _)| version.number) + 1;
            ledger.entries.retain(|(version, mark)| version.state != STAGED && mark != in_use);
            ledger.entries.iter_mut().for_each(|(version, _)| version.state = PREVIOUS.into());
            ledger.entries.push((Version::new(number, CURRENT, made_at), in_use.into()));
        }
        Ok(ledger)
    }

    pub(super) fn versions(&self) -> Vec<Version> {
        self.entries.iter().map(|(version, _)| version.clone()).collect()
    }

    pub(super) fn has(&self, state: &str, mark: &str) -> bool {
        self.number_of(state, mark).is_some()
    }

    /// The version that a rotation to `mark` leads to. It may have got that far before.
    pub(super) fn number_for(&self, mark: &str) -> Result<u32, Fatal> {
        self.number_of(CURRENT, mark).map_or_else(|| next_number(self.kind, &self.versions()), Ok)
    }

    /// In place of any other that is staged.
    pub(super) async fn stage(
        &mut self,
        server: &mut Server,
        number: u32,
        mark: &str,
    ) -> Result<(), Fatal> {
        if self.has(CURRENT, mark) {
            return Ok(());
        }
        self.entries.retain(|(version, _)| version.state != STAGED);
        self.entries.push((Version::new(number, STAGED, None), mark.into()));
        let database = server.database(Service::Auth).await?;
        let save = async {
            let (kind, mut transaction) = (self.kind.name(), database.begin().await?);
            // A row that stays keeps its time to the microsecond.
            let numbers =
                Vec::from_iter(self.entries.iter().map(|(it, _)| it.number.cast_signed()));
            let delete = "DELETE FROM auth.key_versions WHERE kind = $1 AND version <> ALL($2)";
            sqlx::query(delete).bind(kind).bind(numbers).execute(&mut *transaction).await?;
            for (version, mark) in &self.entries {
                let upsert = "INSERT INTO auth.key_versions VALUES ($1, $2, $3, $4, to_timestamp($5::bigint))
                              ON CONFLICT (kind, version) DO UPDATE SET state = $3, mark = $4";
                let upsert = sqlx::query(upsert).bind(kind).bind(version.number.cast_signed());
                let upsert = upsert.bind(&version.state).bind(mark).bind(version.created_at);
                upsert.execute(&mut *transaction).await?;
            }
            transaction.commit().await
        };
        Ok(save.await.map_err(Fault::from)?)
    }

    /// Makes the staged version the current one as of now, and says so in the audit log.
    pub(super) async fn promote(self, server: &mut Server) -> Result<(), Fatal> {
        let update = "UPDATE auth.key_versions
                      SET state = CASE state WHEN 'staged' THEN 'current' ELSE 'previous' END,
                          created_at = CASE state WHEN 'staged' THEN now() ELSE created_at END
                      WHERE kind = $1 AND EXISTS (SELECT FROM auth.key_versions WHERE kind = $1 AND state = 'staged')";
        let database = server.database(Service::Auth).await?;
        let promote = async {
            let mut transaction = database.begin().await?;
            sqlx::query(update).bind(self.kind.name()).execute(&mut *transaction).await?;
            transaction.commit().await
        };
        promote.await.map_err(Fault::from)?;
        server.record().await;
        Ok(())
    }

    /// Leaves only the current version, and says so in the audit log if there was another.
    pub(super) async fn retire(self, server: &mut Server) -> Result<(), Fatal> {
        let current = self.entries.iter().find(|(version, _)| version.state == CURRENT);
        let (Some((version, mark)), [_, _, ..]) = (current, &self.entries[..]) else {
            return Ok(());
        };
        let statement = "WITH others AS (DELETE FROM auth.key_versions WHERE kind = $1 AND version <> $2)
                         INSERT INTO auth.key_versions VALUES ($1, $2, 'current', $3, to_timestamp($4::bigint))
                         ON CONFLICT DO NOTHING";
        let database = server.database(Service::Auth).await?;
        let retire = async {
            let mut transaction = database.begin().await?;
            let query =
                sqlx::query(statement).bind(self.kind.name()).bind(version.number.cast_signed());
            query.bind(mark).bind(version.created_at).execute(&mut *transaction).await?;
            transaction.commit().await
        };
        retire.await.map_err(Fault::from)?;
        server.record().await;
        Ok(())
    }

    fn number_of(&self, state: &str, mark: &str) -> Option<u32> {
        let found = self.entries.iter().find(|(it, its)| it.state == state && its == mark);
        found.map(|(version, _)| version.number)
    }
}
