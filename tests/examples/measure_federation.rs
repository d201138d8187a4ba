//! Measures what a second domain adds to a message's way, and how fast a peer's backlog drains.
//!
//! Run it with `make measure-federation`. It reads memory from `/proc`, so it needs Linux.

use std::{
    io::{BufRead, BufReader, Write},
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use futures::future::join_all;
use qpc_tests::{Program, RawAccount, Service, Stack, User, eventually, megabytes};
use qpc_wire::{ChannelId, Log, pb};
use sha2::{Digest, Sha256};

const ROUNDS: usize = 5;
const WARM_UP: usize = 20;
const MESSAGES: usize = 200;

/// After this long every thread is asleep, as it is when a person writes.
const PAUSE: Duration = Duration::from_millis(5);

const BACKLOG: usize = 100_000;
const ENTRY_BYTES: usize = 512;
const CAPABILITY: &[u8] = &[9; 32];

const MOST_ADDED_MS: f64 = 5.0;
const LEAST_ENTRIES_A_SECOND: f64 = 5000.0;
const MOST_MEGABYTES_ABOVE_IDLE: f64 = 50.0;

#[tokio::main]
async fn main() -> Result<()> {
    let stacks = join_all(
        ["a.example", "b.example"].map(|domain| Stack::builder().domain(domain).split().start()),
    )
    .await;
    let (a, b) = (&stacks[0], &stacks[1]);
    Stack::federate(&[a, b]).await;
    latency(a, b).await?;
    for channels in [1, 1000] {
        backlog(a, b, channels).await?;
    }
    Ok(())
}

/// The three ways take turns, so that the machine's load falls on each alike.
async fn latency(a: &Stack, b: &Stack) -> Result<()> {
    let (alice, anna, bob) =
        tokio::join!(a.register("alice"), a.register("anna"), b.register("bob"));
    alice.send("bob@b.example", "a.example is the hub").await;
    bob.recv_events(1).await;
    let ways = [
        ("within one domain", (a, &alice), "anna", (a, &anna)),
        ("from the hub to another domain", (a, &alice), "bob@b.example", (b, &bob)),
        ("from another domain to the hub", (b, &bob), "alice@a.example", (a, &alice)),
    ];
    let mut times = ways.map(|_| Vec::new());
    for _ in 0..ROUNDS {
        for ((_, sender, to, reader), times) in ways.iter().zip(&mut times) {
            times.extend(send_to_receipt(*sender, to, *reader)?);
        }
    }
    times.iter_mut().for_each(|times| times.sort());
    let at = |times: &[Duration], share: usize| {
        times[(times.len() - 1) * share / 100].as_secs_f64() * 1000.0
    };
    for ((way, ..), own) in ways.iter().zip(&times) {
        let added = at(own, 50) - at(&times[0], 50);
        println!(
            "{way}: median {:.2} ms ({added:+.2}), p99 {:.2} ms, of {}",
            at(own, 50),
            at(own, 99),
            own.len()
        );
        ensure!(added < MOST_ADDED_MS, "a second domain adds too much");
    }
    Ok(())
}

/// From writing a line to `send --lines` until `recv --follow` prints it.
fn send_to_receipt(
    sender: (&Stack, &User),
    to: &str,
    reader: (&Stack, &User),
) -> Result<Vec<Duration>> {
    let qpc = |(stack, user): (&Stack, &User), arguments: &[&str]| {
        let mut command = Command::new(Program::built("qpc"));
        command
            .arg("--home")
            .arg(user.home())
            .args(arguments)
            .envs(stack.env())
            .env("QPC_PASSWORD", user.password());
        command
    };
    let mut sender = Killed(
        qpc(sender, &["send", to, "--lines"])
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .spawn()?,
    );
    let mut reader = Killed(qpc(reader, &["recv", "--follow"]).stdout(Stdio::piped()).spawn()?);
    let input = sender.0.stdin.as_mut().context("no pipe")?;
    let (mut output, mut times) =
        (BufReader::new(reader.0.stdout.as_mut().context("no pipe")?).lines(), Vec::new());
    for _ in 0..WARM_UP + MESSAGES {
        let text = format!("{:0>100}", rand::random::<u64>());
        std::thread::sleep(PAUSE);
        let started = Instant::now();
        input.write_all(format!("{text}\n").as_bytes())?;
        // The reader that was killed may not have marked its last line as read.
        while !output.next().context("the reader has ended")??.ends_with(&text) {}
        times.push(started.elapsed());
    }
    Ok(times.split_off(WARM_UP))
}

struct Killed(Child);

impl Drop for Killed {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// Fills the hub's logs while the peer's federation service is down, and times the copying from its start.
async fn backlog(a: &Stack, b: &Stack, count: usize) -> Result<()> {
    let name = format!("of{count}");
    let (writer, reader) =
        tokio::join!(RawAccount::register(a, &name), RawAccount::register(b, &name));
    let (wire, channels) =
        (writer.connect(a).await, Vec::from_iter((0..count).map(|_| ChannelId(rand::random()))));
    b.stop_service(Service::Federation).await;
    let member = |it: &RawAccount| pb::Member {
        address: it.address.to_string(),
        admin: true,
        devices: vec![it.device.into()],
    };
    let mut bodies = Vec::new();
    for &channel in &channels {
        wire.call(pb::CommitRequest {
            channel: channel.into(),
            create: Some(pb::NewChannel { suite: 1, ..Default::default() }),
            commit: "commit".into(),
            roster: vec![member(&writer), member(&reader)],
            group_info: "public state".into(),
            capability_hash: Sha256::digest(CAPABILITY).to_vec().into(),
            ..Default::default()
        })
        .await?;
        bodies = Vec::from_iter(
            (0..BACKLOG / count).map(|number| format!("{number:0>ENTRY_BYTES$}").into()),
        );
        for messages in bodies.chunks(200) {
            wire.call(pb::AppendRequest {
                channel: channel.into(),
                after_commit: 1,
                capability: CAPABILITY.into(),
                messages: messages.into(),
            })
            .await?;
        }
    }
    let memory = async |field| {
        let processes = [(a, Service::Federation), (a, Service::Delivery), (b, Service::Delivery)];
        join_all(processes.map(async |(stack, service)| megabytes(stack.pid(service).await, field)))
            .await
            .iter()
            .sum::<f64>()
    };
    let (idle, copied) = (memory("VmRSS").await, async || {
        b.metric_of(Service::Delivery, "qpc_delivery_copied_total").await
    });
    let before = copied().await;

    b.start_service(Service::Federation).await;
    let started = Instant::now();
    let receiver = b.pid(Service::Federation).await;
    eventually("the backlog to drain", async || {
        copied().await - before >= (BACKLOG + count) as f64
    })
    .await;
    let seconds = started.elapsed().as_secs_f64();
    let (rate, grown) = (BACKLOG as f64 / seconds, memory("VmHWM").await - idle);
    println!(
        "{BACKLOG} entries in {count} channels: {seconds:.1} s, {rate:.0} a second; the hub's federation and both delivery services grew by {grown:.0} MB, and the peer's federation peaked at {:.0} MB",
        megabytes(receiver, "VmHWM")
    );

    let (wire, log) =
        (reader.connect(b).await, Some(pb::LogId::from(Log::Channel(channels[count - 1]))));
    let mut read = Vec::new();
    while read.len() < bodies.len() {
        let entries = wire
            .call(pb::FetchRequest { log: log.clone(), after: read.len() as u64 + 1 })
            .await?
            .entries;
        ensure!(!entries.is_empty(), "the copy ends early");
        read.extend(entries.into_iter().map(|entry| entry.body));
    }
    ensure!(read == bodies, "the copy differs from the log");
    ensure!(
        rate >= LEAST_ENTRIES_A_SECOND && grown < MOST_MEGABYTES_ABOVE_IDLE,
        "that is too slow, or too much memory"
    );
    Ok(())
}
