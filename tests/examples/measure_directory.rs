//! Measures the key directory as it grows: a lookup, checking it, and how soon a change is visible.
//!
//! Run it with `make measure`. It checks proofs itself, so it must be a release build too.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use prost::Message;
use qpc_identity::Record;
use qpc_proof::{Pin, verify_head, verify_lookup};
use qpc_rpc::KeyTransparencyServiceClient;
use qpc_tests::{RawAccount, Service, Stack, Wire, Witness, eventually};
use qpc_wire::pb;

const SIZES: [usize; 3] = [1_000, 10_000, 100_000];
const LOOKUPS: usize = 1000;
const CHANGES: usize = 50;
const PUBLISHERS: usize = 256;

#[tokio::main]
async fn main() -> Result<()> {
    let mut stack = Stack::builder().split().env("QPC_GATEWAY_LOGIN_RATE", "1000").start().await;
    let reader = RawAccount::register(&stack, "reader").await;
    let directory =
        KeyTransparencyServiceClient::new(stack.grpc(Service::KeyTransparency, Service::Auth));
    let (mut filled, mut first) = (0, None);
    for size in SIZES {
        // Each lookup also proves that the log continues from here.
        let pin = look_up(&reader.connect(&stack).await, reader.address.as_str(), None).await?.pin;
        let started = Instant::now();
        let publish = |number| {
            let (mut directory, record) =
                (directory.clone(), RawAccount::new(&address(number)).record);
            async move {
                directory
                    .publish(pb::PublishRequest { record: record.as_bytes().clone() })
                    .await
                    .map(drop)
            }
        };
        stream::iter(filled..size)
            .map(publish)
            .buffer_unordered(PUBLISHERS)
            .try_collect::<()>()
            .await?;
        let rate = (size - filled) as f64 / started.elapsed().as_secs_f64();
        filled = size;
        println!("{size} accounts, published at {rate:.0} a second");

        let wire = reader.connect(&stack).await;
        let mut all = Vec::new();
        for _ in 0..LOOKUPS {
            all.push(look_up(&wire, &address(rand::random::<usize>() % size), Some(&pin)).await?);
        }
        let lookup = report("lookup", all.iter().map(|one| one.asking));
        report("checking it", all.iter().map(|one| one.checking));
        let bytes = all.iter().map(|one| one.bytes).sum::<usize>() as f64 / LOOKUPS as f64;
        let (first_lookup, first_bytes) = *first.get_or_insert((lookup, bytes));
        let ratios = (lookup.div_duration_f64(first_lookup), bytes / first_bytes);
        println!(
            "  {bytes:.0} bytes; {:.2} times the time and {:.2} times the bytes at {}",
            ratios.0, ratios.1, SIZES[0]
        );
        report("a history of one version, asked for and checked", histories(&wire, size).await?);
        report(
            "a change, until another device has checked it",
            changes(&stack, &wire, size).await?,
        );
    }
    audit(&mut stack).await
}

struct LookedUp {
    asking: Duration,
    checking: Duration,
    bytes: usize,
    pin: Pin,
    record: Record,
}

async fn look_up(wire: &Wire, address: &str, pin: Option<&Pin>) -> Result<LookedUp> {
    let request =
        pb::LookupRequest { address: address.into(), known_size: pin.map_or(0, Pin::size) };
    let started = Instant::now();
    let response = wire.call(request).await?;
    let asking = started.elapsed();
    let verified = verify_lookup("localhost", address, pin, &response)?;
    let record = Record::parse(&verified.value)?;
    let checking = started.elapsed() - asking;
    Ok(LookedUp { asking, checking, bytes: response.encoded_len(), pin: verified.pin, record })
}

async fn histories(wire: &Wire, size: usize) -> Result<Vec<Duration>> {
    let mut times = Vec::new();
    for _ in 0..LOOKUPS / 5 {
        let (address, started) = (address(rand::random::<usize>() % size), Instant::now());
        let response = wire
            .call(pb::GetHistoryRequest {
                address: address.clone(),
                first_version: 1,
                known_size: 0,
            })
            .await?;
        let head = verify_head("localhost", None, &response.head.clone().unwrap_or_default())?;
        head.verify_history(&address, 1, &response)?;
        times.push(started.elapsed());
    }
    Ok(times)
}

/// From asking auth to add a device, until a lookup on another connection has proved it.
async fn changes(stack: &Stack, watcher: &Wire, size: usize) -> Result<Vec<Duration>> {
    let mut times = Vec::new();
    for number in 0..CHANGES {
        let owner = RawAccount::register(stack, &format!("owner{size}.{number}")).await;
        let (wire, next) = (owner.connect(stack).await, owner.next_device().record);
        let request = pb::AddDeviceRequest {
            grant: owner.log_in(&wire).await?.grant,
            record: next.as_bytes().clone(),
        };
        let started = Instant::now();
        wire.call(request).await?;
        ensure!(
            look_up(watcher, owner.address.as_str(), None).await?.record == next,
            "it is not visible"
        );
        times.push(started.elapsed());
    }
    Ok(times)
}

async fn audit(stack: &mut Stack) -> Result<()> {
    let (mut witness, size) =
        (Witness::new("witness.example").await, stack.metric("qpc_directory_log_size").await);
    stack.reconfigure(|builder| builder.env("QPC_KEY_TRANSPARENCY_WITNESSES", witness.entry()));
    stack.restart().await;
    witness.follow(&stack.directory_get("key").await, stack.directory_address()).await;
    let started = Instant::now();
    eventually("a cosignature", async || witness.metric("qpc_witness_log_size").await == size)
        .await;
    println!("a new witness audits all {size} epochs: {:.1?}", started.elapsed());
    let bytes = "SELECT sum(pg_total_relation_size(relid))::bigint FROM pg_stat_user_tables WHERE schemaname = 'key_transparency'";
    let bytes: i64 = sqlx::query_scalar(bytes).fetch_one(&stack.sql().await).await?;
    println!("the directory's tables: {:.0} MB", bytes as f64 / 1e6);
    Ok(())
}

fn address(number: usize) -> String {
    format!("user{number}@localhost")
}

/// Returns the median.
fn report(what: &str, times: impl IntoIterator<Item = Duration>) -> Duration {
    let mut times = Vec::from_iter(times);
    times.sort();
    let at = |share: usize| times[(times.len() - 1) * share / 100];
    println!(
        "  {what}: median {:.2?}, p99 {:.2?}, slowest {:.2?}, of {}",
        at(50),
        at(99),
        at(100),
        times.len()
    );
    at(50)
}
