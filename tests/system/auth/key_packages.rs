use std::{collections::BTreeSet, ops::Range, time::UNIX_EPOCH};

use bytes::Bytes;
use futures::future::join_all;
use qpc_tests::{RawAccount, Stack, Wire, eventually};
use qpc_wire::{
    DeviceId,
    ErrorCode::{BadRequest, LimitReached, TooLarge},
    WireError, pb,
};

use super::{SecondAuth, execute, refused, rows};

const DAY: i64 = 86_400;

/// A logged-in device.
struct Device {
    account: RawAccount,
    wire: Wire,
}

impl Device {
    async fn register(stack: &Stack, name: &str) -> Self {
        Self::connect(stack, RawAccount::register(stack, name).await).await
    }

    async fn connect(stack: &Stack, account: RawAccount) -> Self {
        Self { wire: account.connect(stack).await, account }
    }

    async fn upload(
        &self,
        single_use: Vec<pb::KeyPackage>,
        last_resort: Option<pb::KeyPackage>,
    ) -> Result<pb::KeyPackageStock, WireError> {
        let answer = self.wire.call(pb::UploadKeyPackagesRequest { single_use, last_resort }).await;
        Ok(answer?.stock.unwrap())
    }

    async fn stock(&self) -> pb::KeyPackageStock {
        self.wire.call(pb::CountKeyPackagesRequest {}).await.unwrap().stock.unwrap()
    }

    async fn claim(&self, ids: &[DeviceId]) -> Result<Vec<pb::ClaimedKeyPackage>, WireError> {
        let devices = ids.iter().map(|&id| id.into()).collect();
        Ok(self.wire.call(pb::ClaimKeyPackagesRequest { devices }).await?.packages)
    }

    /// The body of one package of `owner`; empty if there is none.
    async fn take(&self, owner: &Self) -> Bytes {
        self.claim(&[owner.account.device]).await.unwrap().pop().unwrap_or_default().body
    }
}

fn package(body: impl Into<Bytes>) -> pb::KeyPackage {
    let now = UNIX_EPOCH.elapsed().unwrap().as_secs().cast_signed();
    pb::KeyPackage { body: body.into(), expires_at: now + DAY }
}

fn numbered(numbers: Range<u32>) -> Vec<pb::KeyPackage> {
    numbers.map(|number| package(number.to_string())).collect()
}

#[tokio::test]
async fn packages_go_out_oldest_first_and_once_even_if_uploaded_again() {
    let stack = Stack::start().await;
    let (alice, bob) = (Device::register(&stack, "a").await, Device::register(&stack, "b").await);
    assert_eq!(alice.stock().await, pb::KeyPackageStock::default());
    assert_eq!(bob.take(&alice).await, "");

    let (twice, spare) = ([numbered(0..3), numbered(0..3)].concat(), package("spare"));
    let full = pb::KeyPackageStock { single_use: 3, last_resort_expires_at: spare.expires_at };
    assert_eq!(alice.upload(twice, Some(spare)).await, Ok(full));
    assert_eq!(bob.take(&alice).await, "0");
    let stock = alice.upload(numbered(0..3), None).await;
    assert_eq!(stock, Ok(pb::KeyPackageStock { single_use: 2, ..full }));
    for expected in ["1", "2", "spare", "spare"] {
        assert_eq!(bob.take(&alice).await, expected);
    }
    alice.upload(vec![], Some(package("new spare"))).await.unwrap();
    assert_eq!(bob.take(&alice).await, "new spare");
    for (kind, count) in [("single_use", 3.0), ("last_resort", 3.0), ("none", 1.0)] {
        let series = format!(r#"qpc_auth_key_package_claims_total{{kind="{kind}"}}"#);
        assert_eq!(stack.metric(&series).await, count);
    }
}

#[tokio::test]
async fn a_stock_is_bounded_in_count_and_bytes_by_dropping_the_oldest() {
    let stack = Stack::builder().env("QPC_AUTH_KEY_PACKAGE_CLAIMS", "1000").start().await;
    let alice = Device::register(&stack, "alice").await;
    assert_eq!(alice.upload(numbered(0..150), None).await.unwrap().single_use, 100);
    assert_eq!(alice.upload(numbered(150..160), None).await.unwrap().single_use, 100);
    assert_eq!(alice.take(&alice).await, "60");

    join_all((2..8).map(|at| alice.upload(numbered(at * 100..at * 100 + 80), None))).await;
    assert_eq!(alice.stock().await.single_use, 100);

    for fill in 1..=3 {
        alice.upload(vec![package(vec![fill; 1 << 20])], None).await.unwrap();
    }
    assert_eq!(alice.stock().await.single_use, 2);
    assert!(alice.take(&alice).await == vec![2; 1 << 20]);

    // What is remembered of claimed packages is bounded too.
    execute(&stack, "UPDATE auth.single_use_packages SET body = NULL").await;
    for at in 10..14 {
        alice.upload(numbered(at * 100..at * 100 + 100), None).await.unwrap();
        execute(&stack, "UPDATE auth.single_use_packages SET body = NULL").await;
    }
    assert_eq!(rows(&stack, "single_use_packages").await, 300);
}

#[tokio::test]
async fn an_upload_with_one_bad_package_stores_nothing() {
    let stack = Stack::builder().env("QPC_LIMITS_KEY_PACKAGE_SIZE", "4096").start().await;
    let alice = Device::register(&stack, "alice").await;
    let expiring = |days: i64| pb::KeyPackage {
        expires_at: package("x").expires_at + (days - 1) * DAY,
        ..package("x")
    };
    for (bad, code, cause) in [
        (package(""), BadRequest, "empty"),
        (package(vec![0; 4097]), TooLarge, "the limit is 4096"),
        (expiring(0), BadRequest, "400 days"),
        (expiring(401), BadRequest, "400 days"),
    ] {
        refused(alice.upload(vec![package("good"), bad.clone()], None).await, code, cause);
        refused(alice.upload(vec![package("good")], Some(bad)).await, code, cause);
    }
    assert_eq!(alice.stock().await, pb::KeyPackageStock::default());
    alice.upload(vec![package(vec![0; 4096]), expiring(400)], None).await.unwrap();
}

#[tokio::test]
async fn expired_packages_are_neither_counted_nor_handed_out_and_are_swept() {
    let stack = Stack::start().await;
    let alice = Device::register(&stack, "alice").await;
    alice.upload(numbered(0..3), Some(package("spare"))).await.unwrap();
    execute(&stack, "UPDATE auth.single_use_packages SET expires_at = now() WHERE body <> '2'")
        .await;
    execute(&stack, "UPDATE auth.last_resort_packages SET expires_at = now()").await;

    assert_eq!(alice.stock().await, pb::KeyPackageStock { single_use: 1, ..Default::default() });
    assert_eq!(alice.take(&alice).await, "2");
    assert_eq!(alice.take(&alice).await, "");

    execute(&stack, "UPDATE auth.single_use_packages SET expires_at = now()").await;
    execute(&stack, "UPDATE auth.claims SET until = now()").await;
    for table in ["single_use_packages", "last_resort_packages", "claims"] {
        eventually("the sweep", async || rows(&stack, table).await == 0).await;
    }
}

#[tokio::test]
async fn one_account_cannot_drain_another_and_the_last_resort_package_serves() {
    let stack = Stack::builder().env("QPC_AUTH_KEY_PACKAGE_CLAIMS", "2").start().await;
    let (alice, bob) = (Device::register(&stack, "a").await, Device::register(&stack, "b").await);
    let (eve, laptop) = (Device::register(&stack, "e").await, bob.account.add_device(&stack).await);
    let laptop = Device::connect(&stack, laptop).await;
    alice.upload(numbered(0..10), Some(package("spare"))).await.unwrap();
    eve.upload(numbered(20..21), None).await.unwrap();

    for (claimer, expected) in [(&bob, "0"), (&laptop, "1"), (&bob, "spare"), (&laptop, "spare")] {
        assert_eq!(claimer.take(&alice).await, expected);
    }
    assert_eq!(stack.metric(r#"qpc_rate_limit_hit_total{limit="key_package_claims"}"#).await, 2.0);
    assert_eq!(bob.take(&eve).await, "20");
    assert_eq!(eve.take(&alice).await, "2");

    execute(&stack, "UPDATE auth.claims SET until = now()").await;
    for expected in ["3", "4", "spare"] {
        assert_eq!(bob.take(&alice).await, expected);
    }
}

#[tokio::test]
async fn claims_that_race_on_two_replicas_share_no_package_and_keep_their_quotas() {
    let stack = Stack::builder().split().env("QPC_AUTH_KEY_PACKAGE_CLAIMS", "9").start().await;
    let second = SecondAuth::start(&stack, &[]).await;
    let (alice, bob) = (Device::register(&stack, "a").await, Device::register(&stack, "b").await);
    alice.upload(numbered(0..100), Some(package("spare"))).await.unwrap();
    bob.upload(numbered(100..130), Some(package("spare"))).await.unwrap();
    let (a, b) = (alice.account.device, bob.account.device);
    let mut claimers = Vec::new();
    for name in ["c", "d", "e", "f"] {
        let first = Device::register(&stack, name).await;
        let (account, wire) = (first.account.clone(), second.connect(&stack).await);
        account.authenticate(&wire).await;
        claimers.extend([(first, [a, b]), (Device { account, wire }, [b, a])]);
    }

    let mut packages = Vec::new();
    for _ in 0..8 {
        let claims = join_all(claimers.iter().map(|(claimer, order)| claimer.claim(order))).await;
        packages.extend(claims.into_iter().flat_map(Result::unwrap));
    }
    assert_eq!(packages.len(), 128);
    let single_use: Vec<_> = packages.iter().filter(|package| package.body != "spare").collect();
    let distinct: BTreeSet<_> = single_use.iter().map(|package| &package.body).collect();
    assert_eq!((single_use.len(), distinct.len()), (66, 66));
    assert_eq!((alice.stock().await.single_use, bob.stock().await.single_use), (64, 0));
}

#[tokio::test]
async fn one_claim_serves_a_full_channel_and_one_past_a_limit_spends_nothing() {
    let stack = Stack::builder().env("QPC_LIMITS_COMMIT_SIZE", "3MiB").start().await;
    let alice = Device::register(&stack, "alice").await;
    let seed = "WITH added AS (
            INSERT INTO auth.devices
            SELECT decode(lpad(to_hex(n), 32, '0'), 'hex'), id, '' FROM auth.accounts, generate_series(1, 1000) n
            RETURNING id)
        INSERT INTO auth.single_use_packages (device, digest, expires_at, body)
        SELECT id, id, now() + interval '1 day', id || repeat('x', 2624)::bytea FROM added";
    execute(&stack, seed).await;
    let ids: Vec<_> = (1..=1001u128).rev().map(|number| DeviceId(number.to_be_bytes())).collect();
    alice.upload(vec![package(vec![0; 1 << 20])], None).await.unwrap();
    let own = alice.account.device;

    refused(alice.claim(&ids).await, LimitReached, "the limit is 1000");
    refused(alice.claim(&[&ids[2..], &[own]].concat()).await, TooLarge, "claim fewer");
    let short = pb::ClaimKeyPackagesRequest { devices: vec![own.into(), "short".into()] };
    refused(alice.wire.call(short).await, BadRequest, "16 bytes");

    let packages = alice.claim(&ids[1..]).await.unwrap();
    assert!(packages.iter().map(|it| &it.device[..]).eq(ids[1..].iter().map(DeviceId::as_slice)));
    assert!(packages.iter().all(|it| it.body.len() == 2640 && it.body.starts_with(&it.device)));
    assert_eq!(alice.claim(&[own, ids[0], ids[1], own]).await.unwrap().len(), 1);
}
