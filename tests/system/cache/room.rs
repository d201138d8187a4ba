//! Retention, eviction, quotas and the collection of garbage.

use std::cell::Cell;

use futures::future::join_all;
use qpc_tests::{Blobs, RawAccount, Service, Stack, Wire, eventually};
use qpc_wire::{ErrorCode, WireError, limits::SEALED_PART_BYTES, pb};
use rand::{Rng, SeedableRng, rngs::StdRng};

use super::{
    MIB,
    api::{begin_upload, end_upload},
    count, noise, wait_until_tidy,
};

fn id(number: u8) -> bytes::Bytes {
    vec![number; 16].into()
}

/// An attachment of one part.
async fn attach(wire: &Wire, number: u8, size: usize) -> Result<(), WireError> {
    wire.call(pb::BeginAttachmentRequest { id: id(number), size: size as u64 }).await?;
    let data = noise(&number.to_string(), size).into();
    wire.call(pb::PutAttachmentPartRequest { id: id(number), number: 0, data }).await?;
    wire.call(pb::FinishAttachmentRequest { id: id(number) }).await.map(drop)
}

async fn read(wire: &Wire, number: u8) -> Result<usize, ErrorCode> {
    let part = wire.call(pb::GetAttachmentPartRequest { id: id(number), number: 0 }).await;
    part.map(|part| part.data.len()).map_err(|error| error.code())
}

#[tokio::test]
async fn bounded_the_least_recently_used_goes_first_and_no_artifact_pushes_out_an_attachment() {
    let (stack, blobs) = Blobs::start(Stack::builder().env("QPC_CACHE_MAX_SIZE", "401kB")).await;
    let curl = stack.build_machine(&["ci"]).await;
    let wire = RawAccount::register(&stack, "alice").await.connect(&stack).await;
    let removed = async |reason: &str, files: f64| {
        let series = format!("qpc_cache_removed_total{{reason=\"{reason}\"}}");
        eventually("a removal", async || stack.metric(&series).await >= files).await;
        assert_eq!(stack.metric(&series).await, files);
    };
    curl.upload("e", &noise("e", 450_000)).await.fails(413, "limit is 401000");
    attach(&wire, 1, 100_000).await.unwrap();
    for name in ["a", "b", "c"] {
        curl.upload(name, &noise(name, 100_000)).await.is(201);
    }
    curl.upload("like-c", &noise("c", 100_000)).await.is(201);
    curl.download("a").await.is(200);
    curl.upload("d", &noise("d", 100_000)).await.is(201);
    removed("evicted", 1.0).await;
    for (name, status) in [("b", 404), ("c", 200), ("like-c", 200), ("a", 200), ("d", 200)] {
        curl.download(name).await.is(status);
    }
    let attached = async || stack.metric(r#"qpc_cache_file_bytes{kind="attachment"}"#).await > 0.0;
    eventually("the attachment to be counted", attached).await;
    curl.upload("e", &noise("e", 350_000)).await.fails(507, "no room");

    attach(&wire, 2, 250_000).await.unwrap();
    removed("evicted", 5.0).await;
    assert_eq!(read(&wire, 1).await, Ok(100_000));
    attach(&wire, 3, 100_000).await.unwrap();
    removed("evicted", 6.0).await;
    assert_eq!(read(&wire, 2).await, Err(ErrorCode::Expired));

    // 29 days pass, some files are used, and 2 more days pass.
    let sql = stack.sql().await;
    let age = async |days: i32| {
        let query = "UPDATE cache.files SET used_at = used_at - make_interval(days => $1)";
        sqlx::query(query).bind(days).execute(&sql).await.unwrap();
    };
    for name in ["used", "unused"] {
        curl.upload(name, name.as_bytes()).await.is(201);
    }
    age(29).await;
    curl.call("artifacts/used", &[]).await.is(200);
    assert_eq!(read(&wire, 3).await, Ok(100_000));
    let fresh = "SELECT count(*) FROM cache.files WHERE used_at > now() - interval '1 day'";
    eventually("the uses to be saved", async || count(&sql, fresh).await == 2).await;
    age(2).await;
    removed("unused", 2.0).await;
    curl.download("unused").await.is(404);
    curl.download("used").await.holds(b"used");
    assert_eq!(
        (read(&wire, 1).await, read(&wire, 3).await),
        (Err(ErrorCode::Expired), Ok(100_000))
    );
    wait_until_tidy(&stack, &blobs).await;
    assert_eq!(blobs.names().await.len(), 2);
}

#[tokio::test]
async fn bounded_a_quota_holds_for_uploads_at_once_and_nobody_touches_anothers_upload() {
    let settings = Stack::builder()
        .env("QPC_CACHE_ACCOUNT_QUOTA", "2MiB")
        .env("QPC_CACHE_KEY_QUOTA", "250kB")
        .env("QPC_LIMITS_ARTIFACT_SIZE", "5MiB")
        .env("QPC_CACHE_MAX_TRANSFERS", "8");
    let (stack, _blobs) = Blobs::start(settings).await;
    let (curl, large) = (
        stack.build_machine(&["ci"]).await,
        stack.build_machine(&["large", "--quota", "5MiB"]).await,
    );
    let bytes = noise("a", 100_000);
    let answers = join_all(["a", "b", "c", "d"].map(|name| curl.upload(name, &bytes))).await;
    let stored: Vec<_> =
        ["a", "b", "c", "d"].into_iter().zip(answers).filter(|(_, it)| it.status == 201).collect();
    assert_eq!(stored.len(), 2);
    curl.upload("e", &bytes).await.fails(413, "quota");
    curl.upload(stored[0].0, &noise("newer", 120_000)).await.is(201);
    curl.delete(stored[1].0).await.is(204);
    curl.upload("e", &bytes).await.is(201);

    let first = begin_upload(&large, "f", 4 * MIB, &vec![0; 2 * MIB]).await;
    let sql = stack.sql().await;
    let begun = "SELECT count(*) FROM cache.files WHERE state = 'uploading' AND charge > 0";
    eventually("the upload to begin", async || count(&sql, begun).await == 1).await;
    large.upload("g", &noise("g", 3 * MIB)).await.fails(413, "quota");
    assert!(end_upload(first, &vec![0; 2 * MIB]).await.starts_with("HTTP/1.1 201"));

    // Each download holds what the next upload replaces.
    for name in ["second", "third"] {
        large.download("f").await.is(200);
        large.upload("f", &noise(name, 3 * MIB)).await.is(201);
        sqlx::query("UPDATE cache.files SET held_until = held_until + interval '1 hour' WHERE state = 'removed'").execute(&sql).await.unwrap();
    }
    large.upload("f", &noise("fourth", 3 * MIB)).await.fails(429, "replaced artifacts");

    // A project whose every turn is taken holds up neither another, nor its own small downloads.
    let mut stalled = Vec::new();
    for name in ["one", "two", "three"] {
        let machine = stack.build_machine(&[name]).await;
        stalled.extend([
            begin_upload(&machine, "x", 9, b"").await,
            begin_upload(&machine, "y", 9, b"").await,
        ]);
    }
    let uploading = "SELECT count(*) FROM cache.files WHERE state = 'uploading'";
    eventually("four turns to be taken", async || count(&sql, uploading).await >= 4).await;
    stack.build_machine(&["web", "--project", "web"]).await.upload("a", b"").await.is(201);
    curl.call("artifacts/e/metadata", &[]).await.holds(b"{}");
    assert_eq!(count(&sql, uploading).await, 4);
    drop(stalled);

    let alice = RawAccount::register(&stack, "alice").await.connect(&stack).await;
    let bob = RawAccount::register(&stack, "bob").await.connect(&stack).await;
    let begin = |size| pb::BeginAttachmentRequest { id: id(1), size };
    let put = |number, size| pb::PutAttachmentPartRequest {
        id: id(1),
        number,
        data: vec![1; size].into(),
    };
    let finish = || pb::FinishAttachmentRequest { id: id(1) };
    let code = |error: WireError| error.code();
    assert_eq!(alice.call(begin(u64::MAX)).await.map_err(code), Err(ErrorCode::TooLarge));
    alice.call(begin(SEALED_PART_BYTES + 5)).await.unwrap();
    assert_eq!(attach(&alice, 2, MIB).await.map_err(code), Err(ErrorCode::LimitReached));
    attach(&bob, 2, MIB).await.unwrap();
    for (number, size) in [(0, 5), (1, 6), (2, 0), (u32::MAX, 5)] {
        assert_eq!(alice.call(put(number, size)).await.map_err(code), Err(ErrorCode::BadRequest));
    }
    alice.call(put(1, 5)).await.unwrap();
    assert_eq!(alice.call(begin(SEALED_PART_BYTES + 5)).await.unwrap().stored_parts, 0);
    assert_eq!(alice.call(finish()).await.map_err(code), Err(ErrorCode::Stale));
    assert_eq!(bob.call(begin(5)).await.map_err(code), Err(ErrorCode::BadRequest));
    assert_eq!(bob.call(put(1, 5)).await.map_err(code), Err(ErrorCode::Expired));
    alice.call(put(0, SEALED_PART_BYTES as usize)).await.unwrap();
    assert_eq!(read(&bob, 1).await, Err(ErrorCode::Expired));
    alice.call(finish()).await.unwrap();
    alice
        .call(pb::PutAttachmentPartRequest { data: vec![2; 5].into(), ..put(1, 5) })
        .await
        .unwrap();
    let last = pb::GetAttachmentPartRequest { id: id(1), number: 1 };
    assert_eq!(bob.call(last.clone()).await.unwrap().data, vec![1; 5]);

    // An upload that was given up does not keep its room from the next.
    let carol = RawAccount::register(&stack, "carol").await.connect(&stack).await;
    carol.call(pb::BeginAttachmentRequest { id: id(3), size: 2_000_000 }).await.unwrap();
    assert_eq!(attach(&carol, 4, MIB).await.map_err(code), Err(ErrorCode::LimitReached));
    sqlx::query("UPDATE cache.files SET used_at = now() - interval '11 minutes'")
        .execute(&sql)
        .await
        .unwrap();
    attach(&carol, 4, MIB).await.unwrap();

    let stranger = stack.connect(qpc_tests::Transport::Quic).await;
    assert_eq!(stranger.call(last).await.map_err(code), Err(ErrorCode::NotAuthenticated));
}

/// `QPC_TEST_ROUNDS` sets its length.
#[tokio::test]
async fn replicas_that_collect_beside_uploads_of_the_same_content_lose_and_leave_nothing() {
    let settings = Stack::builder()
        .split()
        .env("QPC_CACHE_MAX_SIZE", "3MiB")
        .env("QPC_CACHE_RETENTION", "10m");
    let (stack, blobs) = Blobs::start(settings).await;
    let (curl, second) = (stack.build_machine(&["ci"]).await, stack.replica(Service::Cache));
    let (machines, second) = ([curl.at(&second.cache_url()), curl], second.start().await);
    // Few contents that share a part, so that one blob is often deleted and uploaded at once.
    let shared = noise("shared", MIB);
    let contents = [
        b"tiny".to_vec(),
        [&shared[..], b"one"].concat(),
        [&shared[..], b"two"].concat(),
        noise("own", 3 * MIB - 2),
    ];

    let rounds = std::env::var("QPC_TEST_ROUNDS").map_or(1, |text| text.parse().unwrap());
    let hits = Cell::new(0);
    let work = async |seed| {
        let mut dice = StdRng::seed_from_u64(seed);
        for _ in 0..20 * rounds {
            let (name, content) =
                (["a", "b", "c"][dice.gen_range(0..3)], &contents[dice.gen_range(0..4)]);
            let (machine, other) = if dice.r#gen() {
                (&machines[0], &machines[1])
            } else {
                (&machines[1], &machines[0])
            };
            machine.upload(name, content).await.is(201);
            let answer = other.download(name).await;
            if answer.status != 404 {
                assert!(contents.contains(&answer.is(200).body));
                hits.set(hits.get() + 1);
            }
            if dice.r#gen() {
                assert!([204, 404].contains(&machine.delete(name).await.status));
            }
        }
    };
    join_all((0..4).map(work)).await;
    assert!(hits.get() > 0);
    wait_until_tidy(&stack, &blobs).await;
    let errors = "qpc_cache_store_errors_total";
    assert_eq!(stack.metric(errors).await + second.metric(errors).await, 0.0);
    assert!(!stack.log().contains("deadlock"));
    let drift = "SELECT ((SELECT sum(bytes) FROM cache.charges) - (SELECT coalesce(sum(charge), 0) FROM cache.files))::bigint";
    assert_eq!(count(&stack.sql().await, drift).await, 0);
}
