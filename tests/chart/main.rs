//! The Helm chart: what it renders and, in the ignored tests, what it does in a cluster.
//!
//! `scripts/setup helm kubernetes_validate prometheus` installs what the first kind needs. The second
//! also needs `scripts/setup kubernetes` and `scripts/test-images quicprochat postgres`.

#![allow(clippy::unwrap_used)]

mod admission;
mod backup;
mod cluster;
mod drill;
mod helm;
mod isolation;
mod keys;
mod lifecycle;
mod manifests;
mod monitoring;
mod operating;
mod person;
mod refusals;
mod rendering;
mod rollout;
mod settings;
