//! Twice the load that the server can take.
//!
//! The server and its database get one core and the load another, or more load would mean less server.

use std::{fs, process, time::Duration};

use anyhow::{Context as _, Result};
use qpc_tests::Program;
use tokio::time::sleep;

use crate::{
    compare::RATE,
    contenders::{Ours, report},
    scores::{Scores, figure, late_growth, show},
};

/// Enough calls at once to pass what the server queues.
const LOAD: &str = "pairs --pairs 512";
const SECONDS: u32 = 30;

pub(crate) async fn run(scores: &mut Scores) -> Result<()> {
    let status = fs::read_to_string("/proc/self/status")?;
    let allowed = status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:"));
    let allowed = allowed.context("the kernel lists no cores")?.trim();
    let mut cores = allowed.split([',', '-']);
    let (ours, loads) = cores.next().zip(cores.next()).context("it takes two cores")?;
    for transport in ["quic", "tcp"] {
        start_programs_on(ours).await;
        let server = Ours::start().await;
        start_programs_on(loads).await;
        measure(scores, &server, transport).await;
    }
    start_programs_on(allowed).await;
    Ok(())
}

async fn start_programs_on(cores: &str) {
    let own = process::id().to_string();
    Program::new("taskset")
        .args(["--all-tasks", "--pid", "--cpu-list", cores, &own])
        .run()
        .await
        .ok();
}

async fn measure(scores: &mut Scores, ours: &Ours, transport: &str) {
    let load = format!("{LOAD} --transport {transport}");
    let peak = peak(ours, &load).await;
    let mut run = ours.spawn(&format!("{load} --seconds {SECONDS} --rate {:.0}", 2.0 * peak));
    run.wait_for("measuring").await;
    let mut memory = Vec::new();
    for _ in 0..6 {
        sleep(Duration::from_secs(SECONDS.into()) / 6).await;
        memory.push(ours.resident_megabytes());
    }
    let report = show("twice the peak", report(run).await);
    println!("the services' memory, in MB: {memory:.0?}");

    let of = |what: &str| format!("at twice the load over {transport}, {what}");
    let unsent = figure(&report, "unsent") / (2.0 * peak * f64::from(SECONDS));
    scores.at_most(&of("the share of it that was never sent"), unsent, 0.1);
    scores.at_least(&of("throughput as a share of the peak"), figure(&report, RATE) / peak, 0.8);
    scores.at_least(&of("sends refused with a reason"), figure(&report, "refused"), 1.0);
    scores.at_most(&of("the growth of memory in the last third"), late_growth(&memory), 1.1);
}

/// The most that gets through, as the rate rises until that gains nothing. A closed loop
/// reaches far less, since its calls share no packets.
async fn peak(ours: &Ours, load: &str) -> f64 {
    let mut peak =
        figure(&show("closed loop", ours.bench(&format!("{load} --seconds 4")).await), RATE);
    let mut rate = peak;
    loop {
        rate *= 1.4;
        let report = ours.bench(&format!("{load} --seconds 5 --rate {rate:.0}")).await;
        let report = show(&format!("{rate:.0} a second"), report);
        let through = figure(&report, RATE);
        if through <= peak && through < rate / 1.4 {
            return peak;
        }
        peak = peak.max(through);
    }
}
