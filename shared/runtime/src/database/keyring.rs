//! A service's own keys, kept in its `keyring` table and wrapped under `QPC_DB_KEY`.
//!
//! The table has `kind text`, `version integer`, `state text`, `wrapped bytea` and `created_at`,
//! with the primary key `(kind, version)`. The state is `staged`, `current` or `previous`: all are
//! accepted, and the one that is `current` is used for anything new.

use std::collections::BTreeMap;

use anyhow::anyhow;
use qpc_keyring::Key;
use qpc_rpc::Service;
use sqlx::{AssertSqlSafe, Connection, PgConnection, PgExecutor};
use zeroize::Zeroizing;

use super::{PgPool, migrate::schema_name};
use crate::{Config, Context, Fatal, Fault, config::Secret, keys::Held};

/// The services that have the table.
pub const KEYRINGS: [Service; 3] = [Service::Auth, Service::KeyTransparency, Service::Federation];

/// Every version of one kind of key.
pub struct Keyring<T> {
    current: u32,
    versions: BTreeMap<u32, T>,
}

/// A row of the table.
#[derive(Clone, PartialEq, Eq)]
pub struct StoredKey {
    pub service: Service,
    pub kind: String,
    pub version: u32,
    pub state: String,
    /// In seconds since 1970.
    pub created_at: i64,
    wrapped: Vec<u8>,
}

impl<T> Keyring<T> {
    /// Loads the keys of `kind`, after storing a first one from `generate` if there is none.
    /// Replicas that start together agree on it. Call it again to take up a rotation.
    pub async fn load(
        context: &Context,
        pool: &PgPool,
        kind: &str,
        generate: impl FnOnce() -> Vec<u8>,
        parse: impl Fn(&[u8]) -> Option<T>,
    ) -> Result<Self, Fatal> {
        let (service, schema) = (context.service, schema_name(context.service));
        let insert = format!(
            "INSERT INTO {schema}.keyring (kind, version, state, wrapped) SELECT $1, 1, 'current', $2 \
             WHERE NOT EXISTS (SELECT FROM {schema}.keyring WHERE kind = $1) ON CONFLICT DO NOTHING"
        );
        let first = Zeroizing::new(generate());
        let first = wrap(&context.config.db_key.latest(), service, kind, 1, &first);
        sqlx::query(AssertSqlSafe(insert))
            .bind(kind)
            .bind(first)
            .execute(pool)
            .await
            .map_err(Fault::from)?;
        let rows = StoredKey::all(pool, service).await.map_err(Fault::from)?;
        // After the rows, since a rotation puts a key in the file before it wraps any under it.
        let db_key = context.config.db_key.latest();

        let (mut current, mut versions) = (None, BTreeMap::new());
        for row in rows.iter().filter(|row| row.kind == kind) {
            let key = parse(&row.open(&db_key)?)
                .ok_or_else(|| anyhow!("version {} of the {kind} key is malformed", row.version))?;
            versions.insert(row.version, key);
            if row.state == "current" {
                context.report_key_age(kind, row.created_at);
                current = Some(row.version);
            }
        }
        let keyring = current.and_then(|current| Self::new(current, versions));
        Ok(keyring.ok_or_else(|| anyhow!("no {kind} key of {schema} is current"))?)
    }

    /// `None` unless `current` is among the versions.
    pub fn new(current: u32, versions: BTreeMap<u32, T>) -> Option<Self> {
        versions.contains_key(&current).then_some(Self { current, versions })
    }

    /// The version and key to use for anything new.
    pub fn current(&self) -> (u32, &T) {
        (self.current, &self.versions[&self.current])
    }

    pub fn version(&self, version: u32) -> Option<&T> {
        self.versions.get(&version)
    }

    /// Every version that was loaded, oldest first.
    pub fn versions(&self) -> impl DoubleEndedIterator<Item = u32> {
        self.versions.keys().copied()
    }

    pub fn oldest(&self) -> (u32, &T) {
        self.versions.first_key_value().map_or(self.current(), |(&version, key)| (version, key))
    }

    /// For [`Context::hold`], once the service uses this keyring.
    pub fn held(&self, kind: &str) -> Held {
        Held::new(kind, self.current, self.versions())
    }
}

impl StoredKey {
    /// By kind and version.
    pub async fn all(executor: impl PgExecutor<'_>, service: Service) -> sqlx::Result<Vec<Self>> {
        let select = format!(
            "SELECT kind, version, state, floor(extract(epoch FROM created_at))::bigint, wrapped
             FROM {}.keyring ORDER BY kind, version",
            schema_name(service)
        );
        let rows = sqlx::query_as(AssertSqlSafe(select)).fetch_all(executor).await?;
        let key = |(kind, version, state, created_at, wrapped): (_, i32, _, _, _)| Self {
            service,
            kind,
            version: version.unsigned_abs(),
            state,
            created_at,
            wrapped,
        };
        Ok(rows.into_iter().map(key).collect())
    }

    /// Wrapped under the current version of `db_key`, and made now.
    pub fn new(
        db_key: &Secret,
        service: Service,
        (kind, version): (&str, u32),
        state: &str,
        key: &[u8],
    ) -> Self {
        let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs().cast_signed();
        let wrapped = wrap(db_key, service, kind, version, key);
        Self { service, kind: kind.into(), version, state: state.into(), created_at: now, wrapped }
    }

    /// With whichever version of `db_key` it is wrapped under.
    pub fn open(&self, db_key: &Secret) -> Result<Zeroizing<Vec<u8>>, Fatal> {
        let place = place(self.service, &self.kind, self.version);
        let open = |version: &str| wrapping_key(version).open(&place, &self.wrapped);
        let opened = db_key.versions().find_map(|version| open(version).ok());
        opened.map_or_else(|| open(db_key.expose()), Ok).map_err(|error| {
            Fatal::Config(format!(
                "QPC_DB_KEY does not open the {} key of {} ({error}); give the key that this database was set up with, or last rotated to",
                self.kind,
                schema_name(self.service)
            ))
        })
    }

    pub async fn insert(&self, transaction: &mut PgConnection) -> sqlx::Result<()> {
        let insert = format!(
            "INSERT INTO {}.keyring (kind, version, state, wrapped, created_at)
             VALUES ($1, $2, $3, $4, to_timestamp($5::bigint))",
            schema_name(self.service)
        );
        let insert = sqlx::query(AssertSqlSafe(insert)).bind(&self.kind);
        let insert = insert.bind(self.version.cast_signed()).bind(&self.state).bind(&self.wrapped);
        insert.bind(self.created_at).execute(transaction).await.map(drop)
    }

    /// Puts it under the current version of `db_key`, unless it is there already.
    pub async fn rewrap(
        &self,
        transaction: &mut PgConnection,
        db_key: &Secret,
    ) -> Result<(), Fatal> {
        if self.open(&db_key.retired()).is_ok() {
            return Ok(());
        }
        let wrapped = wrap(db_key, self.service, &self.kind, self.version, &self.open(db_key)?);
        let update = format!(
            "UPDATE {}.keyring SET wrapped = $4 WHERE (kind, version, wrapped) = ($1, $2, $3)",
            schema_name(self.service)
        );
        let update = sqlx::query(AssertSqlSafe(update)).bind(&self.kind);
        let update = update.bind(self.version.cast_signed()).bind(&self.wrapped).bind(wrapped);
        Ok(update.execute(transaction).await.map(drop).map_err(Fault::from)?)
    }
}

/// Whether `db_key` opens every key that `service` has stored. The connection is the operator's.
pub async fn opens_keyring(
    config: &Config,
    connection: &mut PgConnection,
    service: Service,
) -> sqlx::Result<bool> {
    let mut transaction = connection.begin().await?;
    let rows = StoredKey::all(&mut *transaction, service).await?;
    transaction.commit().await?;
    Ok(rows.iter().all(|row| row.open(&config.db_key).is_ok()))
}

fn wrap(db_key: &Secret, service: Service, kind: &str, version: u32, key: &[u8]) -> Vec<u8> {
    wrapping_key(db_key.expose()).seal(&place(service, kind, version), key)
}

fn wrapping_key(db_key: &str) -> Key {
    Key::derive(db_key.as_bytes(), "qpc database key v1")
}

/// What a wrapped key is bound to, so that it opens in no other row.
fn place(service: Service, kind: &str, version: u32) -> Vec<u8> {
    format!("{}/{kind}/{version}", schema_name(service)).into_bytes()
}
