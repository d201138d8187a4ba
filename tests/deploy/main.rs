//! `compose/`: its files, and with Docker, the stack that they make. `scripts/test-full compose` runs those.

#![allow(clippy::unwrap_used)]

mod drill;
mod files;
mod lifecycle;
mod project;
#[path = "../monitoring/query.rs"]
mod query;
mod telemetry;

use std::path::{Path, PathBuf};

fn repository(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(name)
}

fn read(name: &str) -> String {
    std::fs::read_to_string(repository(name)).unwrap()
}
