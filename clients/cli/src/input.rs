//! Reads messages from standard input: all of it as one, or one for each line.

use std::io::{self, BufRead, Read};

use tokio::sync::mpsc;

use crate::failure::{Failure, Result};

/// No server takes a longer message, so reading stops here.
const MAX_TEXT_BYTES: u64 = 64 << 20;

/// Lines that are ready are sent together, up to this many or this size.
const BATCH_LINES: usize = 512;
const BATCH_BYTES: usize = 1 << 20;

/// Lines that are not empty, with their numbers.
pub(crate) type Batch = Vec<(usize, String)>;

pub(crate) fn whole() -> Result<String> {
    read_text(&mut io::stdin().lock(), |input, bytes| input.read_to_end(bytes))
        .map(Option::unwrap_or_default)
}

/// Reads ahead on a thread of its own.
pub(crate) fn batches() -> mpsc::Receiver<Result<Batch>> {
    let (sender, batches) = mpsc::channel(1);
    std::thread::spawn(move || {
        read_lines(io::stdin(), |batch| sender.blocking_send(batch).is_ok())
    });
    batches
}

/// Goes on while `deliver` says so. A line is never held back to wait for the next.
fn read_lines(input: impl Read, mut deliver: impl FnMut(Result<Batch>) -> bool) {
    let mut input = io::BufReader::with_capacity(BATCH_BYTES, input);
    let mut batch = Batch::new();
    for number in 1.. {
        let line = read_text(&mut input, |input, bytes| input.read_until(b'\n', bytes));
        if let Ok(Some(line)) = &line {
            let line = line.strip_prefix('\u{feff}').filter(|_| number == 1).unwrap_or(line);
            batch.extend((!line.is_empty()).then(|| (number, line.to_owned())));
        }
        let goes_on = matches!(line, Ok(Some(_)));
        let more_is_ready = goes_on && batch.len() < BATCH_LINES && input.buffer().contains(&b'\n');
        if !more_is_ready && !batch.is_empty() && !deliver(Ok(std::mem::take(&mut batch))) {
            return;
        }
        if let Err(failure) = line {
            deliver(Err(failure.note(format!("line {number} and those after it were not sent"))));
        }
        if !goes_on {
            return;
        }
    }
}

/// What `read` takes from `input`, less one final line end. `None` at the end of the input.
fn read_text(
    input: &mut dyn BufRead,
    read: impl FnOnce(&mut dyn BufRead, &mut Vec<u8>) -> io::Result<usize>,
) -> Result<Option<String>> {
    let mut bytes = Vec::new();
    let limit = MAX_TEXT_BYTES + "\r\n".len() as u64;
    match read(&mut input.take(limit + 1), &mut bytes)
        .map_err(|error| Failure::Io("read standard input", error))? as u64
    {
        0 => return Ok(None),
        size if size > limit => {
            return Err(Failure::Io(
                "send the input",
                io::Error::other(
                    "it is over 64 MiB, which is past every server's limit for a message",
                ),
            ));
        }
        _ => {}
    }
    if bytes.pop_if(|last| *last == b'\n').is_some() {
        bytes.pop_if(|last| *last == b'\r');
    }
    String::from_utf8(bytes)
        .map(Some)
        .map_err(|_| Failure::usage("the input is not UTF-8 text; convert it first"))
}

#[cfg(test)]
mod fuzz {
    use super::*;

    #[test]
    fn every_line_before_the_first_that_is_not_text_comes_out_whole() {
        let samples = ["one\ntwo\n", "\u{feff}é\r\n\r\n\u{feff}\r 🐦\r", &"x\n".repeat(600)];
        qpc_fuzz::fuzz("input-lines", &samples, |bytes| {
            let (mut lines, mut failures) = (Batch::new(), 0);
            read_lines(bytes, |batch| {
                assert_eq!(failures, 0);
                failures += usize::from(batch.map(|batch| lines.extend(batch)).is_err());
                true
            });
            let valid = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
            let is_text = valid.len() == bytes.len();
            let text =
                if is_text { valid } else { &valid[..valid.rfind('\n').map_or(0, |end| end + 1)] };
            let expected =
                (1..).zip(text.strip_prefix('\u{feff}').unwrap_or(text).lines().map(String::from));
            assert_eq!(lines, Vec::from_iter(expected.filter(|(_, line)| !line.is_empty())));
            assert_eq!(failures, usize::from(!is_text));
            is_text
        });
    }
}
