//! Measures the cache: downloads beside nginx, and a 1 GiB file's round trip across restarts.
//!
//! Run it with `make measure-cache`. It reads memory from `/proc`, so it needs Linux. It fails if a
//! file comes back changed, or if memory or throughput misses its target.

use std::{
    fs::{self, File},
    io::{self, Read},
    os::unix::fs::PermissionsExt,
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use qpc_tests::{Blobs, Curl, Port, Program, Running, Service, Stack, User, eventually, megabytes};

const GIB: u64 = 1 << 30;
const ROUNDS: usize = 5;

const LEAST_SHARE_OF_NGINX: f64 = 0.7;
const MOST_MEGABYTES_ABOVE_IDLE: f64 = 100.0;

#[tokio::main]
async fn main() -> Result<()> {
    let files = tempfile::tempdir()?;
    fs::set_permissions(&files, fs::Permissions::from_mode(0o755))?;
    for (name, size) in [("large", GIB), ("small", 4096)] {
        let noise = blake3::Hasher::new().update(name.as_bytes()).finalize_xof();
        let mut file = File::create(files.path().join(name))?;
        io::copy(&mut noise.take(size), &mut file)?;
        file.sync_all()?;
    }
    let wanted = |part: &str| std::env::args().len() == 1 || std::env::args().any(|it| it == part);
    if wanted("round-trip") {
        round_trip(&files.path().join("large")).await?;
    }
    if wanted("nginx") {
        beside_nginx(files.path()).await?;
    }
    Ok(())
}

async fn round_trip(file: &Path) -> Result<()> {
    let (stack, _blobs) = Blobs::start(Stack::builder().split()).await;
    let (alice, bob) = (stack.register("alice").await, stack.register("bob").await);
    alice.send("bob", "hello").await;
    let copy = stack.path("copy");
    let (source, target) = (file.to_str().context("a path")?, copy.to_str().context("a path")?);
    let mut memory = Memory::at_idle(&stack, &bob).await?;

    for (transport, restart) in [("quic", false), ("tcp", false), ("quic", true)] {
        let [alice, bob] = [&alice, &bob].map(|user| user.clone().with("QPC_TRANSPORT", transport));
        let how =
            format!("1 GiB attachment, {transport}{}", if restart { ", cache killed" } else { "" });
        let send = alice.spawn(&["--json", "send", "bob", "--file", source]);
        let sent = memory.watch(&stack, &format!("{how}, send"), send, restart).await?;
        let download = bob.spawn(&[
            "download",
            sent.object()["id"].as_str().context("an id")?,
            "--output",
            target,
        ]);
        memory.watch(&stack, &format!("{how}, download"), download, restart).await?;
        check_and_remove(&copy, file)?;
    }

    let curl = stack.build_machine(&["ci"]).await;
    let upload = curl.command(
        "artifacts/large",
        &["--fail", "-F", &format!("file=@{source}"), "-F", "metadata={}"],
    );
    memory.watch(&stack, "1 GiB artifact, upload", upload.spawn(), false).await?;
    stack.kill_service(Service::Cache).await;
    stack.wait_until_ready().await;
    let download = curl.command("download/large", &["--fail", "-o", target]);
    memory
        .watch(&stack, "1 GiB artifact, download after a restart", download.spawn(), false)
        .await?;
    check_and_remove(&copy, file)
}

/// Resident megabytes at idle.
struct Memory {
    /// Of the cache and the gateway together.
    server: f64,
    /// Of a `qpc` that is listening, and so has opened its home.
    client: f64,
}

impl Memory {
    async fn at_idle(stack: &Stack, user: &User) -> Result<Self> {
        let mut listener = user.spawn(&["recv", "--follow"]);
        listener.wait_for("hello").await;
        let (server, client) =
            (of_server(stack, "VmRSS").await, megabytes(listener.pid(), "VmRSS"));
        println!("idle: cache and gateway {server:.0} MB, client {client:.0} MB");
        Ok(Self { server, client })
    }

    /// Runs a transfer to its end, and reports the peaks. With `restart`, the cache is killed a
    /// quarter of the way. A client's peak includes the Argon2id that opens its home.
    async fn watch(
        &mut self,
        stack: &Stack,
        what: &str,
        mut transfer: Running,
        mut restart: bool,
    ) -> Result<qpc_tests::Output> {
        let moved = async || stack.metric("qpc_cache_transferred_bytes_total").await;
        let (started, before, mut server, mut client) = (Instant::now(), moved().await, 0f64, 0f64);
        while !transfer.has_ended() {
            server = server.max(of_server(stack, "VmHWM").await);
            client = client.max(megabytes(transfer.pid(), "VmHWM"));
            if restart && moved().await - before > (GIB / 4) as f64 {
                restart = false;
                stack.kill_service(Service::Cache).await;
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        let (seconds, output) = (started.elapsed().as_secs_f64(), transfer.wait().await.ok());
        let (server, client) = (server - self.server, client - self.client);
        println!(
            "{what}: {seconds:.1} s; above idle, server {server:.0} MB, client {:.0} MB",
            client.max(0.0)
        );
        ensure!(!restart, "the transfer ended before the restart");
        ensure!(server.max(client) < MOST_MEGABYTES_ABOVE_IDLE, "that is too much memory");
        Ok(output)
    }
}

async fn of_server(stack: &Stack, field: &str) -> f64 {
    megabytes(stack.pid(Service::Cache).await, field)
        + megabytes(stack.pid(Service::Gateway).await, field)
}

fn check_and_remove(copy: &Path, original: &Path) -> Result<()> {
    let hash =
        |path| io::Result::Ok(blake3::Hasher::new().update_reader(File::open(path)?)?.finalize());
    ensure!(hash(copy)? == hash(original)?, "the file came back changed");
    Ok(fs::remove_file(copy)?)
}

async fn beside_nginx(files: &Path) -> Result<()> {
    let stack = Stack::builder().split().env("QPC_CACHE_REQUEST_RATE", "10000000").start().await;
    let (ours, port) = (stack.build_machine(&["ci"]).await, Port::free());
    for name in ["large", "small"] {
        ours.upload_file(name, &files.join(name)).await.is(201);
    }
    let mut nginx = start_nginx(files, &port)?;
    let theirs = ours.at(&format!("http://{}", port.address));
    eventually("nginx", async || theirs.download("small").await.status == 200).await;

    let outcome = async {
        // A new process has checked no blob yet.
        let afresh = async |at: &Curl| {
            if at.url == ours.url {
                stack.kill_service(Service::Cache).await;
                stack.wait_until_ready().await;
            }
            large(at, 1).await
        };
        let servers = [&ours, &theirs];
        let first = compare("a first download of 1 GiB, GB/s", servers, afresh).await?;
        let again = compare("the same again, GB/s", servers, async |at| large(at, 1).await).await?;
        let shared = compare("four at once, GB/s", servers, async |at| large(at, 4).await).await?;
        compare("4 KiB on 32 connections, requests a second", servers, small).await?;
        ensure!(
            first.min(again).min(shared) >= LEAST_SHARE_OF_NGINX,
            "large downloads are too slow"
        );
        Ok(())
    };
    let outcome = outcome.await;
    nginx.stop().await;
    outcome
}

/// Alternates the two after a warm-up, and gives the ratio of their medians.
async fn compare(
    what: &str,
    servers: [&Curl; 2],
    run: impl AsyncFn(&Curl) -> Result<f64>,
) -> Result<f64> {
    let mut samples = [Vec::new(), Vec::new()];
    for _ in 0..=ROUNDS {
        for (server, samples) in servers.iter().zip(&mut samples) {
            samples.push(run(server).await?);
        }
    }
    let [ours, theirs] = samples.map(|mut samples| {
        samples.remove(0);
        samples.sort_by(f64::total_cmp);
        (
            samples[ROUNDS / 2],
            format!("{:.2} ({:.2} to {:.2})", samples[ROUNDS / 2], samples[0], samples[ROUNDS - 1]),
        )
    });
    println!("{what}: cache {}, nginx {}: {:.0} %", ours.1, theirs.1, 100.0 * ours.0 / theirs.0);
    Ok(ours.0 / theirs.0)
}

async fn large(server: &Curl, clients: u64) -> Result<f64> {
    let download = || {
        server
            .command("download/large", &["--fail", "-o", "/dev/null", "-w", "%{size_download}"])
            .run()
    };
    let started = Instant::now();
    for output in futures::future::join_all((0..clients).map(|_| download())).await {
        ensure!(output.ok().stdout == GIB.to_string(), "a download is short");
    }
    Ok((clients * GIB) as f64 / 1e9 / started.elapsed().as_secs_f64())
}

async fn small(server: &Curl) -> Result<f64> {
    let wrk = Program::new("wrk").args([
        "-t1",
        "-c32",
        "-d2s",
        "-H",
        &format!("Authorization: Bearer {}", server.key),
    ]);
    let report = wrk.arg(format!("{}/v1/download/small", server.url)).run().await.ok().stdout;
    ensure!(!report.contains("Non-2xx") && !report.contains("Socket errors"), "{report}");
    let rate = report.lines().find_map(|line| line.strip_prefix("Requests/sec:"));
    Ok(rate.context("wrk gave no rate")?.trim().parse()?)
}

/// With `sendfile`, a worker for each core, and no access log.
fn start_nginx(files: &Path, port: &Port) -> Result<Running> {
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path tmp;"));
    let settings = format!(
        "daemon off; worker_processes auto; pid nginx.pid; error_log stderr; events {{}}
         http {{ sendfile on; tcp_nopush on; access_log off; keepalive_requests 1000000; {}
                 server {{ listen {}; location /v1/download/ {{ alias {}/; }} }} }}",
        temporary.join(" "),
        port.address,
        files.display(),
    );
    fs::write(files.join("nginx.conf"), settings)?;
    // Debian puts it in a folder that is only on root's PATH.
    let program =
        Some("/usr/sbin/nginx").filter(|path| Path::new(path).exists()).unwrap_or("nginx");
    Ok(Program::new(program).args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(files).spawn())
}
