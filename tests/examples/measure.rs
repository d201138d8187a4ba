//! Measures the binaries in a folder as a user meets them: how soon `dev` is ready, what it holds
//! in memory when idle, and how long a line takes from one `qpc` process to another.
//!
//! Run it with `make measure`. It reads memory from `/proc`, so it needs Linux.

use std::{
    fs::{self, File},
    io::{BufRead, BufReader, Write},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    thread::sleep,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};

const STARTS: usize = 10;
const WARM_UP: usize = 50;
const MESSAGES: usize = 1000;

/// After this long every thread is asleep, as it is when a person writes.
const PAUSE: Duration = Duration::from_millis(5);

fn main() -> Result<()> {
    let binaries = PathBuf::from(std::env::args().nth(1).context("usage: measure FOLDER")?);
    let scratch = tempfile::tempdir()?;
    let bench = Bench { binaries: binaries.canonicalize()?, folder: scratch.path() };

    let start = || -> Result<Duration> {
        let started = Instant::now();
        let _stack = bench.dev(&[])?;
        Ok(started.elapsed())
    };
    report("dev ready, first run", vec![start()?]);
    report("dev ready, later runs", (0..STARTS).map(|_| start()).collect::<Result<_>>()?);

    for (shape, flags) in [("dev", &[][..]), ("dev --split", &["--split"])] {
        let stack = bench.dev(flags)?;
        if flags.is_empty() {
            println!("dev idle, without PostgreSQL: {:.1} MB", idle_megabytes(&stack)?);
            for name in ["alice", "bob"] {
                let status = bench.qpc(name, &["register", name]).stdout(Stdio::null()).status()?;
                ensure!(status.success(), "{name} could not sign up");
            }
        }
        for transport in ["quic", "tcp"] {
            for (pace, pause) in [("back to back", Duration::ZERO), ("from idle", PAUSE)] {
                let times = bench.latency(transport, pause)?;
                report(&format!("send to receipt, {shape}, {transport}, {pace}"), times);
            }
        }
        if flags.is_empty() {
            println!("dev idle after those messages: {:.1} MB", idle_megabytes(&stack)?);
        }
    }
    report("one synced write on this disk", bench.synced_writes()?);
    Ok(())
}

struct Bench<'a> {
    binaries: PathBuf,
    folder: &'a Path,
}

/// Stops its process when dropped.
struct Running(Child);

impl Bench<'_> {
    fn dev(&self, flags: &[&str]) -> Result<Running> {
        let mut command = Command::new(self.binaries.join("qpc-server"));
        command.args(["dev", "--port", "0", "--data-dir", "stack"]).args(flags);
        command.current_dir(self.folder).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut stack = Running(command.spawn()?);
        let mut line = String::new();
        BufReader::new(stack.0.stdout.as_mut().context("no pipe")?).read_line(&mut line)?;
        ensure!(line.starts_with("ready"), "dev did not start");
        Ok(stack)
    }

    fn qpc(&self, home: &str, arguments: &[&str]) -> Command {
        let mut command = Command::new("sh");
        command.args(["-c", r#". stack/env && exec "$0" "$@""#]).arg(self.binaries.join("qpc"));
        command.args(["--home", home]).args(arguments);
        command.current_dir(self.folder).env("QPC_PASSWORD", "only for measuring");
        command
    }

    /// From writing a line to `send --lines` until `recv --follow` prints it.
    fn latency(&self, transport: &str, pause: Duration) -> Result<Vec<Duration>> {
        let mut send = self.qpc("alice", &["--transport", transport, "send", "bob", "--lines"]);
        let mut recv = self.qpc("bob", &["--transport", transport, "recv", "--follow"]);
        let mut sender = Running(send.stdin(Stdio::piped()).stdout(Stdio::null()).spawn()?);
        let mut reader = Running(recv.stdout(Stdio::piped()).spawn()?);
        let input = sender.0.stdin.as_mut().context("no pipe")?;
        let mut output = BufReader::new(reader.0.stdout.as_mut().context("no pipe")?);
        let mut times = Vec::new();
        for number in 0..WARM_UP + MESSAGES {
            let (text, mut line) = (format!("{number:0>100}\n"), String::new());
            sleep(pause);
            let started = Instant::now();
            input.write_all(text.as_bytes())?;
            output.read_line(&mut line)?;
            times.push(started.elapsed());
            ensure!(line.ends_with(&text), "message {number} did not arrive: {line:?}");
        }
        Ok(times.split_off(WARM_UP))
    }

    /// A message waits for two of these: the sender's outbox, and PostgreSQL's commit.
    fn synced_writes(&self) -> Result<Vec<Duration>> {
        let mut file = File::create(self.folder.join("synced"))?;
        let write = |_| {
            sleep(PAUSE);
            let started = Instant::now();
            file.write_all(&[1; 4096])?;
            file.sync_data()?;
            Ok(started.elapsed())
        };
        (0..200).map(write).collect()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = kill(Pid::from_raw(self.0.id().cast_signed()), Signal::SIGTERM);
        let _ = self.0.wait();
    }
}

fn idle_megabytes(stack: &Running) -> Result<f64> {
    sleep(Duration::from_secs(5));
    let status = fs::read_to_string(format!("/proc/{}/status", stack.0.id()))?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).context("no VmRSS")?;
    Ok(line.trim_end_matches("kB").trim().parse::<f64>()? * 1024.0 / 1e6)
}

fn report(what: &str, mut times: Vec<Duration>) {
    times.sort();
    let at = |share: usize| times[(times.len() - 1) * share / 100].as_secs_f64() * 1000.0;
    let count = times.len();
    println!(
        "{what}: median {:.2} ms, p99 {:.2} ms, slowest {:.2} ms, of {count}",
        at(50),
        at(99),
        at(100)
    );
}
