//! Measures the server beside ejabberd and bare PostgreSQL, and against its own targets.
//!
//! Run it with `make bench`, or with `ONLY="compare idle"` for some parts. It needs Linux.

mod chart;
mod compare;
mod contenders;
mod limits;
mod overload;
mod scores;

use anyhow::{Result, bail};

use crate::scores::Scores;

const PARTS: [&str; 9] =
    ["compare", "clients", "sizing", "fan-out", "idle", "growth", "replicas", "overload", "soak"];

#[tokio::main]
async fn main() -> Result<()> {
    let mut parts: Vec<_> = std::env::args().skip(1).collect();
    if let Some(unknown) = parts.iter().find(|part| !PARTS.contains(&part.as_str())) {
        bail!("there is no part {unknown}; there are {}", PARTS.join(", "));
    } else if parts.is_empty() {
        parts = PARTS.map(String::from).into();
    }
    let mut scores = Scores::default();
    for part in parts {
        println!("== {part}");
        match part.as_str() {
            "compare" => compare::run(&mut scores).await?,
            "clients" => limits::clients().await,
            "sizing" => limits::sizing().await,
            "fan-out" => limits::fan_out(&mut scores).await,
            "idle" => limits::idle(&mut scores).await,
            "growth" => limits::growth(&mut scores).await,
            "replicas" => limits::replicas().await,
            "overload" => overload::run(&mut scores).await?,
            _ => limits::soak(&mut scores).await?,
        }
    }
    scores.conclude()
}
