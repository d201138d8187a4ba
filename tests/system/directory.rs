//! The key directory, through its gRPC interface and checked as a client checks it.

use std::cell::Cell;

use futures::future::join_all;
use qpc_identity::{AccountKey, Address, DeviceKey, Record};
use qpc_proof::{Pin, ProofError, Verified, verify_lookup};
use qpc_rpc::{KeyTransparencyServiceClient as Client, from_status};
use qpc_tests::{
    Replica,
    Service::{Auth, Gateway, KeyTransparency},
    Stack, eventually, patiently,
};
use qpc_wire::{ErrorCode, WireError, pb};
use tonic::transport::Channel;

const DOMAIN: &str = "localhost";

#[tokio::test]
async fn two_replicas_publish_one_log_in_which_every_record_proves() {
    let stack = Stack::builder().split().start().await;
    let replica = stack.replica(KeyTransparency).start().await;
    let both = [Directory::of(&stack), Directory::at(&replica)];
    let accounts: Vec<[Record; 3]> = (0..24).map(|n| versions(&format!("user{n}"))).collect();

    let pins = join_all(accounts.iter().enumerate().map(async |(n, records)| {
        let mut pin = None;
        for (step, record) in records.iter().enumerate() {
            both[(n + step) % 2].publish(record).await.unwrap();
            let seen = both[(n + step + 1) % 2].prove(record, pin.as_ref()).await;
            assert_eq!((seen.version, &seen.value[..]), (record.version(), &record.as_bytes()[..]));
            pin = Some(seen.pin);
        }
        pin
    }))
    .await;

    let last = both[0].prove(&accounts[0][2], None).await.pin;
    for (n, (records, pin)) in accounts.iter().zip(&pins).enumerate() {
        let seen = both[n % 2].prove(&records[2], pin.as_ref()).await;
        assert_eq!((seen.version, &seen.pin), (3, &last));
    }
    let epochs = "qpc_directory_epochs_total";
    let (here, there) = (stack.metric(epochs).await, replica.metric(epochs).await);
    assert!(here > 0.0 && there > 0.0);
    assert_eq!(here + there, last.size() as f64);
    assert_eq!(replica.metric("qpc_directory_log_size").await, last.size() as f64);
}

#[tokio::test]
async fn only_the_version_that_a_caller_holds_comes_without_a_proof() {
    let stack = Stack::builder().split().start().await;
    let (mut directory, [one, two]) = (Directory::of(&stack), versions("alice"));
    directory.publish(&one).await.and(directory.publish(&two).await).unwrap();
    for (name, unless_version, answer) in [
        ("alice", 0, (2, true)),
        ("alice", 1, (2, true)),
        ("alice", 2, (2, false)),
        ("alice", 3, (2, true)),
        ("bob", 2, (0, false)),
    ] {
        let accounts =
            vec![pb::WantedAccount { address: format!("{name}@{DOMAIN}"), unless_version }];
        let found =
            directory.gateway.lookup_many(pb::LookupManyRequest { accounts, known_size: 0 });
        let found = found.await.unwrap().into_inner().accounts.remove(0);
        assert_eq!(
            (found.version, !found.lookup_proof.is_empty()),
            answer,
            "{name} {unless_version}"
        );
    }
}

#[tokio::test]
async fn of_rival_records_for_one_name_exactly_one_is_published() {
    let stack = Stack::builder().split().start().await;
    let replica = stack.replica(KeyTransparency).start().await;
    let both = [Directory::of(&stack), Directory::at(&replica)];
    let rivals: Vec<[Record; 1]> = (0..16).map(|_| versions("alice")).collect();

    let calls = rivals.iter().enumerate().map(|(n, [record])| both[n % 2].publish(record));
    let outcomes = join_all(calls).await;

    let winner = both[0].prove(&rivals[0][0], None).await;
    assert_eq!((winner.version, winner.pin.size()), (1, 1));
    for ([record], outcome) in rivals.iter().zip(outcomes) {
        let expected =
            if winner.value == *record.as_bytes() { Ok(()) } else { Err(ErrorCode::Stale) };
        assert_eq!(outcome, expected);
    }
}

#[tokio::test]
async fn only_the_next_version_is_published_and_publishing_again_changes_nothing() {
    let stack = Stack::builder().split().start().await;
    let directory = Directory::of(&stack);
    let ([one, two, three, four], [rival_one, rival_two]) = (versions("alice"), versions("alice"));
    let unknown = directory.lookup("alice@localhost", 0).await.unwrap_err();
    assert_eq!(
        unknown,
        WireError::new(ErrorCode::NoSuchAccount, "no account named alice@localhost")
    );

    assert_eq!(directory.publish(&two).await, Err(ErrorCode::Stale));
    directory.publish(&one).await.unwrap();
    assert_eq!(directory.publish(&rival_two).await, Err(ErrorCode::Stale));
    directory.publish(&two).await.unwrap();
    let before = directory.prove(&two, None).await;
    for stale in [&rival_one, &rival_two, &four] {
        assert_eq!(directory.publish(stale).await, Err(ErrorCode::Stale));
    }
    for again in [&one, &two] {
        directory.publish(again).await.unwrap();
    }
    let foreign = Address::from_canonical("alice@b.example").unwrap();
    let foreign = Record::first(foreign, &AccountKey::generate(), DeviceKey::generate().public());
    for bad in [&[][..], &three.as_bytes()[1..], foreign.as_bytes()] {
        assert_eq!(directory.publish_bytes(bad).await, Err(ErrorCode::BadRequest));
    }
    assert_eq!(directory.prove(&two, Some(&before.pin)).await, before);

    for (address, code) in
        [("bob@localhost", ErrorCode::NoSuchAccount), ("", ErrorCode::BadRequest)]
    {
        assert_eq!(directory.lookup(address, 0).await.unwrap_err().code(), code);
    }
    let from_ahead = directory.lookup("alice@localhost", u64::MAX).await.unwrap();
    assert_eq!(verify_lookup(DOMAIN, "alice@localhost", None, &from_ahead), Ok(before));
    assert!(!stack.log().contains("@localhost"));
}

#[tokio::test]
async fn records_that_wait_together_share_an_epoch_though_one_is_refused() {
    let stack = Stack::builder().split().start().await;
    let directory = Directory::of(&stack);
    let [_, stale] = versions("mallory");
    let mut records: Vec<_> = (0..20).flat_map(|n| versions::<1>(&format!("user{n}"))).collect();
    records.insert(10, stale);

    let mut other_publisher = stack.sql().await.begin().await.unwrap();
    let lock = sqlx::query("SELECT FROM key_transparency.head FOR UPDATE");
    lock.execute(&mut *other_publisher).await.unwrap();
    let (outcomes, ()) =
        tokio::join!(join_all(records.iter().map(|record| directory.publish(record))), async {
            let waiting = async || stack.metric("qpc_directory_waiting_records").await == 21.0;
            eventually("every record to be queued", waiting).await;
            other_publisher.rollback().await.unwrap();
        });

    for (n, outcome) in outcomes.into_iter().enumerate() {
        assert_eq!(outcome, if n == 10 { Err(ErrorCode::Stale) } else { Ok(()) });
    }
    assert!(directory.prove(&records[20], None).await.pin.size() <= 2);
}

#[tokio::test]
async fn lookups_during_publishes_always_verify() {
    let stack = Stack::builder().split().start().await;
    let replica = stack.replica(KeyTransparency).start().await;
    let both = [Directory::of(&stack), Directory::at(&replica)];
    let records: [Record; 40] = versions("alice");
    both[0].publish(&records[0]).await.unwrap();

    let publish = async {
        for (n, record) in records.iter().enumerate() {
            both[n % 2].publish(record).await.unwrap();
        }
    };
    let watch = async |directory: &Directory| {
        let mut seen = directory.prove(&records[0], None).await;
        while seen.version < 40 {
            seen = directory.prove(&records[0], Some(&seen.pin)).await;
            assert_eq!(seen.value, *records[seen.version as usize - 1].as_bytes());
        }
    };
    let watchers = join_all(both.iter().cycle().take(4).map(watch));
    patiently("the last version", async { tokio::join!(publish, watchers) }).await;
}

#[tokio::test]
async fn after_sigkill_amid_publishes_the_log_continues_from_the_old_pin() {
    let mut stack = Stack::builder().split().start().await;
    let directory = Directory::of(&stack);
    let accounts: Vec<[Record; 30]> = (0..8).map(|n| versions(&format!("user{n}"))).collect();
    let acknowledged = Cell::new(0);
    let publish = async |records: &[Record; 30]| {
        let mut done = 0;
        while done < 30 && directory.publish(&records[done]).await.is_ok() {
            done += 1;
            acknowledged.set(acknowledged.get() + 1);
        }
        done
    };
    let (done, pin) = tokio::join!(join_all(accounts.iter().map(publish)), async {
        eventually("some epochs", async || acknowledged.get() >= 40).await;
        let pin = directory.prove(&accounts[0][0], None).await.pin;
        stack.kill().await;
        pin
    });

    stack.restart().await;
    let directory = Directory::of(&stack);
    for (records, done) in accounts.iter().zip(done) {
        let kept = directory.prove(&records[0], Some(&pin)).await.version as usize;
        assert!(kept == done || kept == done + 1, "{done} were acknowledged, and {kept} kept");
        let next = &records[kept.min(29)];
        directory.publish(next).await.unwrap();
        assert_eq!(directory.prove(next, Some(&pin)).await.value, *next.as_bytes());
    }
}

#[tokio::test]
async fn a_client_sees_a_restored_database_as_a_rollback_and_then_as_a_fork() {
    let stack = Stack::builder().split().start().await;
    let (directory, tables) =
        (Directory::of(&stack), ["head", "records", "nodes", "epochs", "hashes"]);
    let ([one, two], [bob]) = (versions("alice"), versions("bob"));
    directory.publish(&one).await.unwrap();
    stack.save_tables(&tables).await;
    directory.publish(&two).await.unwrap();
    let pin = directory.prove(&two, None).await.pin;

    stack.restore_tables(&tables).await;
    let rollback = ProofError::Rollback { seen: 2, shown: 1 };
    assert_eq!(directory.check(&one, Some(&pin)).await, Err(rollback));
    directory.publish(&bob).await.unwrap();
    assert_eq!(
        directory.check(&one, Some(&pin)).await,
        Err(ProofError::Fork { seen: 2, shown: 2 })
    );
}

#[tokio::test]
async fn a_damaged_tree_is_an_error_and_is_never_signed() {
    let stack = Stack::builder().split().start().await;
    let (directory, [one, two]) = (Directory::of(&stack), versions("alice"));
    directory.publish(&one).await.unwrap();
    let damage = sqlx::query("DELETE FROM key_transparency.nodes WHERE kind = 1");
    damage.execute(&stack.sql().await).await.unwrap();

    let refusal = directory.lookup("alice@localhost", 0).await.unwrap_err();
    assert_eq!(refusal.code(), ErrorCode::Internal);
    assert_eq!(directory.publish(&two).await, Err(ErrorCode::Internal));
    assert_eq!(stack.metric("qpc_directory_publish_failures_total").await, 1.0);
    assert_eq!(stack.metric("qpc_directory_log_size").await, 1.0);
}

#[tokio::test]
async fn a_replica_refuses_to_start_with_another_domain_or_other_keys() {
    let stack = Stack::builder().split().start().await;
    let [record] = versions("alice");
    Directory::of(&stack).publish(&record).await.unwrap();

    let replica = stack.replica(KeyTransparency).env("QPC_DOMAIN", "b.example");
    replica.command().run().await.fails(2, "key log was started for localhost");

    let lose = sqlx::query("DELETE FROM key_transparency.keyring WHERE kind = 'vrf'");
    lose.execute(&stack.sql().await).await.unwrap();
    let replica = stack.replica(KeyTransparency);
    replica.command().run().await.fails(2, "not those of the key log");
}

/// The first `N` versions of a new account.
fn versions<const N: usize>(name: &str) -> [Record; N] {
    let address = Address::from_canonical(&format!("{name}@{DOMAIN}")).unwrap();
    let (key, device) = (AccountKey::generate(), || DeviceKey::generate().public());
    let mut next = Record::first(address, &key, device());
    std::array::from_fn(|_| {
        let after = next.next(&key, vec![device()]);
        std::mem::replace(&mut next, after)
    })
}

/// One replica, called as auth for publishing and as the gateway for lookups.
struct Directory {
    auth: Client<Channel>,
    gateway: Client<Channel>,
}

impl Directory {
    fn of(stack: &Stack) -> Self {
        let client = |caller| Client::new(stack.grpc(KeyTransparency, caller));
        Self { auth: client(Auth), gateway: client(Gateway) }
    }

    fn at(replica: &Replica) -> Self {
        Self { auth: Client::new(replica.grpc(Auth)), gateway: Client::new(replica.grpc(Gateway)) }
    }

    async fn publish(&self, record: &Record) -> Result<(), ErrorCode> {
        self.publish_bytes(record.as_bytes()).await
    }

    async fn publish_bytes(&self, record: &[u8]) -> Result<(), ErrorCode> {
        let request = pb::PublishRequest { record: record.to_vec().into() };
        let outcome = self.auth.clone().publish(request).await;
        outcome.map(drop).map_err(|status| from_status(&status).code())
    }

    async fn lookup(
        &self,
        address: &str,
        known_size: u64,
    ) -> Result<pb::LookupResponse, WireError> {
        let request = pb::LookupRequest { address: address.to_owned(), known_size };
        let outcome = self.gateway.clone().lookup(request).await;
        outcome.map(tonic::Response::into_inner).map_err(|status| from_status(&status))
    }

    /// Looks up the account that `record` is a version of.
    async fn check(&self, record: &Record, pin: Option<&Pin>) -> Result<Verified, ProofError> {
        let address = record.address().as_str();
        let response = self.lookup(address, pin.map_or(0, Pin::size)).await.unwrap();
        verify_lookup(DOMAIN, address, pin, &response)
    }

    async fn prove(&self, record: &Record, pin: Option<&Pin>) -> Verified {
        self.check(record, pin).await.unwrap()
    }
}
