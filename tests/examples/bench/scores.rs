//! The reports of `qpc-bench`, and the targets that they meet or miss.

use anyhow::{Result, ensure};
use serde_json::Value;

#[derive(Default)]
pub(crate) struct Scores(Vec<(String, bool)>);

/// The reports of one measurement, round by round.
#[derive(Default)]
pub(crate) struct Rounds(Vec<Value>);

impl Scores {
    pub(crate) fn at_least(&mut self, what: &str, figure: f64, target: f64) {
        self.0.push((format!("{what}: {figure:.2}, of at least {target}"), figure >= target));
    }

    pub(crate) fn at_most(&mut self, what: &str, figure: f64, target: f64) {
        self.0.push((format!("{what}: {figure:.2}, of at most {target}"), figure <= target));
    }

    pub(crate) fn conclude(self) -> Result<()> {
        println!("== targets");
        for (line, is_met) in &self.0 {
            println!("{:6} {line}", if *is_met { "met" } else { "MISSED" });
        }
        let missed = self.0.iter().filter(|(_, is_met)| !is_met).count();
        ensure!(missed == 0, "{missed} of {} targets are missed", self.0.len());
        Ok(())
    }
}

impl Rounds {
    pub(crate) fn add(&mut self, label: &str, report: Value) {
        self.0.push(show(label, report));
    }

    pub(crate) fn sum(&self, name: &str) -> f64 {
        self.0.iter().map(|report| figure(report, name)).sum()
    }

    pub(crate) fn median(&self, name: &str) -> f64 {
        let mut figures: Vec<_> = self.0.iter().map(|report| figure(report, name)).collect();
        figures.sort_by(f64::total_cmp);
        figures[figures.len() / 2]
    }
}

pub(crate) fn show(label: &str, report: Value) -> Value {
    println!("{label}: {report}");
    report
}

pub(crate) fn figure(report: &Value, name: &str) -> f64 {
    report[name].as_f64().unwrap_or_else(|| panic!("{report} has no {name}"))
}

/// The peak of the last third of `samples`, over that of the third before.
pub(crate) fn late_growth(samples: &[f64]) -> f64 {
    let peak = |third: &[f64]| third.iter().copied().fold(0.0, f64::max);
    let thirds: Vec<_> = samples.rchunks(samples.len() / 3).map(peak).collect();
    thirds[0] / thirds[1]
}
