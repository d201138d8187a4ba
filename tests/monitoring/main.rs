//! Alerts, dashboards and runbooks: that they agree with each other, and with a running server.
//!
//! `scripts/setup prometheus` installs the programs that these tests run.

#![allow(clippy::unwrap_used)]

mod alerts;
mod commands;
mod dashboards;
mod docs;
// Elsewhere there are no `process_*` metrics, and node-exporter has other names.
#[cfg(target_os = "linux")]
mod live;
mod markdown;
#[cfg(target_os = "linux")]
mod prometheus;
mod promql;
mod query;
mod repository;
mod rules;

/// Fails with every problem, so that one run shows all that there is to mend.
#[track_caller]
fn assert_none(problems: impl IntoIterator<Item = String>) {
    let problems = Vec::from_iter(problems);
    assert!(problems.is_empty(), "\n{}", problems.join("\n"));
}
