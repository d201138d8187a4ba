//! Shows on standard error how far a command is: a bar on a terminal, and a line now and then in a log.

use std::{
    cell::Cell,
    io::{self, Read, Write},
    time::{Duration, Instant},
};

use indicatif::{HumanBytes, ProgressBar, ProgressFinish, ProgressStyle};

const LINE_PERIOD: Duration = Duration::from_secs(10);

pub(super) struct Progress {
    bar: ProgressBar,
    doing: &'static str,
    said_at: Cell<Instant>,
}

struct Watched<'a, R>(&'a Progress, R);

impl Progress {
    /// `total` is in bytes.
    pub(super) fn new(doing: &'static str, total: Option<u64>) -> Self {
        let (bar, template) = match total {
            Some(total) => {
                (ProgressBar::new(total), "{msg} {wide_bar} {bytes} of {total_bytes}, {eta} left")
            }
            None => (ProgressBar::no_length(), "{msg} {bytes}, {bytes_per_sec}"),
        };
        let style =
            ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
        let bar = bar.with_style(style).with_finish(ProgressFinish::AndClear).with_message(doing);
        if bar.is_hidden() {
            say(doing);
        }
        Self { bar, doing, said_at: Cell::new(Instant::now()) }
    }

    pub(super) fn advance(&self, bytes: usize) {
        self.bar.inc(bytes as u64);
        if self.bar.is_hidden() && self.said_at.get().elapsed() >= LINE_PERIOD {
            self.said_at.set(Instant::now());
            let total = self.bar.length().map(|total| format!(" of {}", HumanBytes(total)));
            say(&format!(
                "{}: {}{}",
                self.doing,
                HumanBytes(self.bar.position()),
                total.unwrap_or_default()
            ));
        }
    }

    pub(super) fn watch(&self, reader: impl Read) -> impl Read {
        Watched(self, reader)
    }
}

impl<R: Read> Read for Watched<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.1.read(buffer).inspect(|&count| self.0.advance(count))
    }
}

pub(super) fn say(text: &str) {
    let _ = writeln!(io::stderr(), "{text}");
}
