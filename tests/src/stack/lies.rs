//! A dishonest operator of a split stack. The real directory serves every lie, under its real keys.

use qpc_identity::{AccountKey, Address, PublicKey, Record};
use qpc_rpc::{KeyTransparencyServiceClient, Service};
use qpc_wire::pb;
use sqlx::AssertSqlSafe;

use super::Stack;
use crate::{Port, Program, Replica, User};

/// A second directory, which starts as a copy of the stack's and shares nothing with it after.
pub struct View {
    pub directory: Replica,
    /// It serves HTTP here.
    pub http: Port,
    gateway: Replica,
}

impl Stack {
    /// Copies the directory as it is now.
    pub async fn view(&self) -> View {
        let name = format!("view_{}", rand::random::<u32>());
        self.run_sql(&format!("CREATE DATABASE {name}")).await;
        let in_copy = |url: &str| format!("{}/{name}", url.rsplit_once('/').expect("a database").0);
        let programs = self.postgres_programs().await;
        let dump = Program::new(programs.join("pg_dump")).args([
            "-n",
            "key_transparency",
            self.owner_url(),
        ]);
        let restore = Program::new(programs.join("psql")).args([
            "-Xqv",
            "ON_ERROR_STOP=1",
            &in_copy(self.owner_url()),
        ]);
        restore.run_with_input(dump.run().await.ok().stdout).await.ok();

        let (url, http) = (
            in_copy(&self.role_url_at(Service::KeyTransparency, self.postgres_address())),
            Port::free(),
        );
        let directory = (self.replica(Service::KeyTransparency))
            .env("QPC_KEY_TRANSPARENCY_DATABASE_URL", url)
            .env("QPC_KEY_TRANSPARENCY_HTTP_LISTEN", http.address.to_string())
            .env("QPC_KEY_TRANSPARENCY_WITNESSES", "");
        let gateway = self
            .replica(Service::Gateway)
            .calling(Service::KeyTransparency, &[directory.address()]);
        let (directory, gateway) = tokio::join!(directory.start(), gateway.start());
        View { directory, http, gateway }
    }

    /// The directory's latest record of `name`.
    pub async fn published(&self, name: &str) -> Record {
        let query = "SELECT record FROM key_transparency.records WHERE address = $1 ORDER BY version DESC LIMIT 1";
        let query =
            sqlx::query_scalar::<_, Vec<u8>>(query).bind(format!("{name}@localhost").into_bytes());
        Record::parse(&query.fetch_one(&self.sql().await).await.expect("a record"))
            .expect("a sound one")
    }

    /// Publishes a next version of `name` under a key of the operator's own, and returns that key.
    pub async fn forge(&self, name: &str, devices: Vec<PublicKey>) -> PublicKey {
        let (key, last, sql) =
            (AccountKey::generate(), self.published(name).await, self.sql().await);
        let mut false_last = Record::first(last.address().clone(), &key, devices[0]);
        while false_last.version() < last.version() {
            false_last = false_last.next(&key, vec![devices[0]]);
        }
        // The directory checks a record only against the last in its table, which no proof reads meanwhile.
        let swap = async |old: &Record, new: &Record| {
            let query =
                sqlx::query("UPDATE key_transparency.records SET record = $2 WHERE record = $1");
            query
                .bind(&old.as_bytes()[..])
                .bind(&new.as_bytes()[..])
                .execute(&sql)
                .await
                .expect("a swap");
        };
        swap(&last, &false_last).await;
        self.publish(&false_last.next(&key, devices)).await;
        swap(&false_last, &last).await;
        key.public()
    }

    /// Publishes `record` as auth would, though auth has never seen it.
    pub async fn publish(&self, record: &Record) {
        publish(self.grpc(Service::KeyTransparency, Service::Auth), record)
            .await
            .expect("a publication");
    }

    /// Makes the log grow by one epoch.
    pub async fn publish_any(&self) {
        self.publish(&any_record()).await;
    }

    /// The same, unless the directory is down.
    pub async fn try_to_publish_any(&self) {
        let _ = publish(self.grpc(Service::KeyTransparency, Service::Auth), &any_record()).await;
    }

    /// Copies these tables of the directory aside, for [`Stack::restore_tables`].
    pub async fn save_tables(&self, tables: &[&str]) {
        for table in tables {
            self.run_sql(&format!("CREATE TABLE public.{table} AS TABLE key_transparency.{table}"))
                .await;
        }
    }

    pub async fn restore_tables(&self, tables: &[&str]) {
        let restore = |table| {
            format!(
                "DELETE FROM key_transparency.{table}; INSERT INTO key_transparency.{table} TABLE public.{table};"
            )
        };
        self.run_sql(&tables.iter().map(restore).collect::<String>()).await;
    }

    pub async fn run_sql(&self, statements: &str) {
        sqlx::raw_sql(AssertSqlSafe(statements))
            .execute(&self.sql().await)
            .await
            .expect(statements);
    }
}

impl View {
    /// The same device, behind a gateway that shows it this directory. All else is the stack's.
    pub fn shown_to(&self, user: &User) -> User {
        user.clone().with("QPC_SERVER", self.gateway.address())
    }

    pub async fn publish_any(&self) {
        publish(self.directory.grpc(Service::Auth), &any_record()).await.expect("a publication");
    }
}

fn any_record() -> Record {
    let address = Address::from_canonical(&format!("u{}@localhost", rand::random::<u64>()));
    Record::first(address.expect("an address"), &AccountKey::generate(), PublicKey(rand::random()))
}

async fn publish(channel: tonic::transport::Channel, record: &Record) -> tonic::Result<()> {
    let request = pb::PublishRequest { record: record.as_bytes().clone() };
    KeyTransparencyServiceClient::new(channel).publish(request).await.map(drop)
}
