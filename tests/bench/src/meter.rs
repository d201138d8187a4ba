//! Reads the CPU time and the memory of the server's processes.

use std::{collections::BTreeMap, fs, str::FromStr, time::Duration};

use anyhow::{Context as _, anyhow};
use nix::unistd::{SysconfVar, sysconf};
use qpc_runtime::Fatal;
use url::Url;

use crate::{Result, args::Options};

const SCRAPE_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub(crate) struct Watched {
    name: String,
    source: Source,
}

#[derive(Clone)]
enum Source {
    /// With all its descendants. Memory is the proportional set size, so that what they share counts once.
    Process(u32),
    /// Memory is the resident set size.
    Metrics(Url),
}

#[derive(Default)]
pub(crate) struct Meter(Vec<Watched>);

#[derive(Clone, Copy, Default)]
pub(crate) struct Usage {
    pub(crate) cpu_seconds: f64,
    pub(crate) memory_bytes: f64,
}

/// The CPU time over some work, and the memory at its end.
pub(crate) struct Spent {
    pub(crate) parts: BTreeMap<String, Usage>,
    /// By this program. Unknown where there is no `/proc`.
    pub(crate) own_cpu_seconds: Option<f64>,
}

impl FromStr for Watched {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let invalid = "give NAME=PID, or NAME=URL such as gateway=http://127.0.0.1:9090/metrics";
        let (name, source) = text.split_once('=').ok_or(invalid)?;
        let url = || source.parse().ok().filter(|url: &Url| url.scheme().starts_with("http"));
        let source =
            source.parse().ok().map(Source::Process).or_else(|| url().map(Source::Metrics));
        Ok(Self { name: name.into(), source: source.ok_or(invalid)? })
    }
}

impl Meter {
    /// Fails now for whatever cannot be read, and not after the run.
    pub(crate) async fn new(options: &Options) -> Result<Self> {
        let meter = Self(options.watch.clone());
        meter.read().await.map_err(|error| Fatal::Config(format!("{error}; check --watch")))?;
        Ok(meter)
    }

    pub(crate) async fn during<T>(&self, work: impl Future<Output = T>) -> Result<(Spent, T)> {
        let own = || stat(std::process::id()).map(|(_, seconds)| seconds);
        let (before, own_before) = (self.read().await?, own());
        let outcome = work.await;
        let (own_cpu_seconds, mut parts) =
            (own().zip(own_before).map(|(after, before)| after - before), self.read().await?);
        for (name, usage) in &mut parts {
            usage.cpu_seconds -= before[name].cpu_seconds;
        }
        Ok((Spent { parts, own_cpu_seconds }, outcome))
    }

    /// Parts of one name are added up.
    pub(crate) async fn read(&self) -> Result<BTreeMap<String, Usage>> {
        let mut parts = BTreeMap::<_, Usage>::new();
        for Watched { name, source } in &self.0 {
            let usage = match source.clone() {
                // Walking a large process's memory takes long enough to show as latency.
                Source::Process(pid) => tokio::task::spawn_blocking(move || of_family(pid))
                    .await
                    .context("a task panicked")?
                    .ok_or_else(|| anyhow!("this machine has no process {pid}"))?,
                Source::Metrics(url) => {
                    scrape(&url).await.with_context(|| format!("reading {url}"))?
                }
            };
            let part = parts.entry(name.clone()).or_default();
            part.cpu_seconds += usage.cpu_seconds;
            part.memory_bytes += usage.memory_bytes;
        }
        Ok(parts)
    }
}

fn of_family(root: u32) -> Option<Usage> {
    let pids = fs::read_dir("/proc")
        .ok()?
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    let all: BTreeMap<u32, _> = pids.filter_map(|pid| Some((pid, stat(pid)?))).collect();
    let (mut usage, mut family) = (Usage::default(), vec![root]);
    while let Some(pid) = family.pop() {
        usage.cpu_seconds += all.get(&pid)?.1;
        let memory = fs::read_to_string(format!("/proc/{pid}/smaps_rollup")).unwrap_or_default();
        usage.memory_bytes += value_after("Pss:", &memory).unwrap_or_default() * 1024.0;
        family
            .extend(all.iter().filter(|(_, (parent, _))| *parent == pid).map(|(&child, _)| child));
    }
    Some(usage)
}

/// A process's parent, and its CPU time with that of its children who have ended.
fn stat(pid: u32) -> Option<(u32, f64)> {
    let text = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let fields: Vec<_> = text.rsplit_once(") ")?.1.split(' ').collect();
    let ticks: Option<f64> =
        fields.get(11..15)?.iter().map(|field| field.parse::<f64>().ok()).sum();
    Some((fields[1].parse().ok()?, ticks? / sysconf(SysconfVar::CLK_TCK).ok()?? as f64))
}

async fn scrape(url: &Url) -> anyhow::Result<Usage> {
    let client = reqwest::Client::builder().no_proxy().timeout(SCRAPE_TIMEOUT).build()?;
    let text = client.get(url.clone()).send().await?.error_for_status()?.text().await?;
    let metric = |name: &str| value_after(name, &text).with_context(|| format!("it has no {name}"));
    Ok(Usage {
        cpu_seconds: metric("process_cpu_seconds_total")?,
        memory_bytes: metric("process_resident_memory_bytes")?,
    })
}

fn value_after(name: &str, text: &str) -> Option<f64> {
    text.lines().find_map(|line| line.strip_prefix(name))?.split_whitespace().next()?.parse().ok()
}
