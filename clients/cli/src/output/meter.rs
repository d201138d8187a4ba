//! Shows a transfer's progress on standard error: a bar on a terminal, and else a line now and then.

use std::{
    io::{self, IsTerminal, Write},
    sync::{Mutex, PoisonError},
    time::{Duration, Instant},
};

use indicatif::{HumanBytes, ProgressBar, ProgressFinish, ProgressStyle};
use qpc_sdk::Progress;

const LINE_PERIOD: Duration = Duration::from_secs(1);
const BAR: &str = "{prefix} [{wide_bar}] {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left";

/// It shows nothing until there is progress. Dropping it clears the bar.
pub(crate) struct Meter {
    /// `None` shows nothing.
    verb: Option<&'static str>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    bar: Option<ProgressBar>,
    last_line: Option<Instant>,
    is_held_up: bool,
}

impl Meter {
    pub(crate) fn new(verb: &'static str) -> Self {
        Self { verb: Some(verb), state: Mutex::default() }
    }

    /// For where a bar would run over the line being typed.
    pub(crate) fn hidden() -> Self {
        Self { verb: None, state: Mutex::default() }
    }

    pub(crate) fn show(&self, progress: &Progress) {
        let Some(verb) = self.verb else { return };
        let Progress { done, total, held_up_by, .. } = progress;
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        let was_held_up = std::mem::replace(&mut state.is_held_up, held_up_by.is_some());
        if let Some(cause) = held_up_by.as_ref().filter(|_| !was_held_up) {
            let warn = || super::complain("warning", format!("held up, and trying again: {cause}"));
            state.bar.as_ref().map_or_else(warn, |bar| bar.suspend(warn));
        }
        if io::stderr().is_terminal() {
            let bar = state.bar.get_or_insert_with(|| Self::bar(verb, *done));
            bar.set_length(*total);
            bar.set_position(*done);
        } else if held_up_by.is_none() {
            let is_resumed = state.last_line.is_none() && *done > 0;
            let since = state.last_line.get_or_insert_with(Instant::now).elapsed();
            if is_resumed || since >= LINE_PERIOD {
                state.last_line = Some(Instant::now());
                let (done, total, percent) =
                    (HumanBytes(*done), HumanBytes(*total), 100 * done / total.max(&1));
                let _ = writeln!(io::stderr(), "{verb}: {done} of {total} ({percent}%)");
            }
        }
    }

    fn bar(verb: &'static str, done: u64) -> ProgressBar {
        let style =
            ProgressStyle::with_template(BAR).unwrap_or_else(|_| ProgressStyle::default_bar());
        let bar = ProgressBar::no_length()
            .with_style(style.progress_chars("=> "))
            .with_prefix(verb)
            .with_position(done)
            .with_finish(ProgressFinish::AndClear);
        // What an earlier run moved does not count towards the speed.
        bar.reset_eta();
        bar
    }
}
