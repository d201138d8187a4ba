//! The auth service, through the gateway with raw calls.

mod devices;
mod key_packages;
mod login;
mod sign_up;
mod start;
mod tokens;

use std::fmt::Debug;

use qpc_identity::Record;
use qpc_rpc::KeyTransparencyServiceClient;
use qpc_tests::{RawAccount, Replica, Service, Stack, Transport, Wire};
use qpc_wire::{ErrorCode, WireError, pb};

/// A replica of auth, and a gateway that calls only that one.
struct SecondAuth {
    auth: Replica,
    gateway: Replica,
}

impl SecondAuth {
    async fn start(stack: &Stack, variables: &[(&str, &str)]) -> Self {
        let settings = variables.iter();
        let auth = settings
            .fold(stack.replica(Service::Auth), |auth, (name, value)| auth.env(name, value));
        let auth = auth.start().await;
        let gateway = stack.replica(Service::Gateway).calling(Service::Auth, &[auth.address()]);
        Self { gateway: gateway.start().await, auth }
    }

    async fn connect(&self, stack: &Stack) -> Wire {
        stack.connect_to(self.gateway.address(), Transport::Quic).await
    }
}

#[track_caller]
fn refused<T: Debug>(outcome: Result<T, WireError>, code: ErrorCode, cause: &str) -> WireError {
    let error = outcome.unwrap_err();
    assert_eq!(error.code(), code, "{error}");
    assert!(error.message.contains(cause), "{error}");
    error
}

/// The account's record as the directory of a split stack proves it.
async fn published(stack: &Stack, account: &RawAccount) -> Option<Record> {
    let mut directory =
        KeyTransparencyServiceClient::new(stack.grpc(Service::KeyTransparency, Service::Gateway));
    let address = account.address.as_str();
    let lookup = directory.lookup(pb::LookupRequest { address: address.into(), known_size: 0 });
    let proved = qpc_proof::verify_lookup("localhost", address, None, lookup.await.ok()?.get_ref());
    Some(Record::parse(&proved.unwrap().value).unwrap())
}

/// Runs a statement as the database's owner, mostly to let time pass for some rows.
async fn execute(stack: &Stack, statement: &'static str) {
    let changed = sqlx::query(statement).execute(&stack.sql().await).await.unwrap();
    assert_ne!(changed.rows_affected(), 0, "{statement}");
}

async fn rows(stack: &Stack, table: &str) -> i64 {
    let query = sqlx::AssertSqlSafe(format!("SELECT count(*) FROM auth.{table}"));
    sqlx::query_scalar(query).fetch_one(&stack.sql().await).await.unwrap()
}
