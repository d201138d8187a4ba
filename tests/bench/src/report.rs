//! The figures of one run, as text or JSON.

use std::io::{self, Write};

use anyhow::anyhow;
use hdrhistogram::Histogram;
use serde_json::{Map, Value};

use crate::{
    Result,
    meter::{Spent, Usage},
    tally::Totals,
};

/// The figures that must be 0.
const FAULTS: [&str; 3] = ["lost", "doubled", "damaged"];

#[derive(Default)]
pub(crate) struct Report(Map<String, Value>);

impl Report {
    pub(crate) fn of(workload: &str) -> Self {
        Self::default().with("workload", workload)
    }

    pub(crate) fn with(mut self, name: &str, value: impl Into<Value>) -> Self {
        self.0.insert(name.into(), value.into());
        self
    }

    pub(crate) fn number(self, name: &str, value: f64) -> Self {
        self.with(name, rounded(value))
    }

    /// `times` are in microseconds.
    pub(crate) fn latencies(self, times: &Histogram<u64>) -> Self {
        let shares = [
            ("p50_ms", 0.5),
            ("p90_ms", 0.9),
            ("p99_ms", 0.99),
            ("p999_ms", 0.999),
            ("max_ms", 1.0),
        ];
        shares.into_iter().fold(self, |report, (name, share)| {
            let time = (!times.is_empty()).then(|| times.value_at_quantile(share) as f64 / 1000.0);
            report.with(name, time)
        })
    }

    pub(crate) fn checks(self, totals: &Totals) -> Self {
        let counts = FAULTS.into_iter().zip([totals.lost, totals.doubled, totals.damaged]);
        counts.fold(self, |report, (name, count)| report.with(name, count))
    }

    /// `spent` went on `count` of `unit`.
    pub(crate) fn spent(mut self, spent: &Spent, unit: &str, count: f64) -> Self {
        let cpu = format!("cpu_us_per_{unit}");
        let figures = |report: Self, usage: &Usage| {
            report
                .number(&cpu, usage.cpu_seconds * 1e6 / count)
                .number("memory_mb", usage.memory_bytes / 1e6)
        };
        if !spent.parts.is_empty() {
            let total = Usage {
                cpu_seconds: spent.parts.values().map(|part| part.cpu_seconds).sum(),
                memory_bytes: spent.parts.values().map(|part| part.memory_bytes).sum(),
            };
            let part = |(name, usage): (&String, &Usage)| {
                (name.clone(), figures(Self::default(), usage).0.into())
            };
            self =
                figures(self, &total).with("parts", Map::from_iter(spent.parts.iter().map(part)));
        }
        match spent.own_cpu_seconds {
            Some(seconds) => self.number(&format!("generator_{cpu}"), seconds * 1e6 / count),
            None => self,
        }
    }

    pub(crate) fn figure(&self, name: &str) -> f64 {
        self.0.get(name).and_then(Value::as_f64).unwrap_or_default()
    }

    pub(crate) fn verdict(&self) -> Result<()> {
        match FAULTS.map(|name| self.figure(name)) {
            [0.0, 0.0, 0.0] => match self.figure("unanswered") {
                0.0 => Ok(()),
                sends => Err(anyhow!("of the sends, {sends} got no answer; see the server's log").into()),
            },
            [lost, doubled, damaged] => Err(anyhow!(
                "of the messages that the server took, {lost} did not arrive, {doubled} came twice and {damaged} were changed; see the server's log"
            ).into()),
        }
    }

    pub(crate) fn render(&self, is_json: bool) -> String {
        if is_json { format!("{}\n", Value::Object(self.0.clone())) } else { lines(&self.0, 0) }
    }
}

/// Progress and warnings go to standard error.
pub(crate) fn note(text: &str) {
    let _ = writeln!(io::stderr(), "{text}");
}

/// JSON's null for a figure that has no value, such as the cost of each of no messages.
fn rounded(value: f64) -> Value {
    ((value * 100.0).round() / 100.0).into()
}

fn lines(figures: &Map<String, Value>, indent: usize) -> String {
    let line = |(name, value): (&String, &Value)| {
        // A refusal's reason is the server's text.
        let label = format!("{:indent$}{}", "", name.replace('_', " ").escape_debug());
        match value {
            Value::Object(parts) if parts.is_empty() => String::new(),
            Value::Object(parts) => format!("{label}\n{}", lines(parts, indent + 2)),
            Value::String(text) => format!("{label:<32} {text}\n"),
            Value::Null => format!("{label:<32} -\n"),
            value => format!("{label:<32} {value}\n"),
        }
    };
    figures.iter().map(line).collect()
}
