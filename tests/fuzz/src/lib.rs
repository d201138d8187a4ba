//! Seeded fuzzing of parsers, as ordinary tests. proptest draws edits to valid samples, and shrinks
//! those that fail.
//!
//! A target asserts its invariants and says whether the parser accepted the input. Every sample must
//! be accepted, so a target cannot pass by refusing everything. Keep targets in a module named
//! `fuzz`, which is how the long run finds them.
//!
//! | Variable | Meaning |
//! | --- | --- |
//! | `FUZZ_SEED` | A number that fixes the edits; 0 by default. |
//! | `FUZZ_RUNS` | Inputs for each target; 1,000 by default. |
//! | `FUZZ_REPLAY` | The file that a failure left. Its target runs on that input alone. |

mod edit;
mod protobuf;

use std::{env, fs, path::Path};

use edit::Edit;
use proptest::{
    collection::vec,
    prelude::*,
    sample::Index,
    test_runner::{Config, RngSeed, TestError, TestRunner},
};

const DEFAULT_RUNS: u32 = 1_000;
const SLOW_SHARE: u32 = 10;
const SHOWN_BYTES: usize = 400;

/// Runs `target` on the samples, and then on edits of them. `name` is also a file's name.
pub fn fuzz(name: &str, samples: &[impl AsRef<[u8]>], target: impl Fn(&[u8]) -> bool) {
    run(name, samples, number("FUZZ_RUNS", DEFAULT_RUNS), target);
}

/// Like [`fuzz`] with a tenth of the runs, for a target that takes milliseconds.
pub fn fuzz_slow(name: &str, samples: &[impl AsRef<[u8]>], target: impl Fn(&[u8]) -> bool) {
    run(name, samples, number("FUZZ_RUNS", DEFAULT_RUNS).div_ceil(SLOW_SHARE), target);
}

/// Like [`fuzz`], for a parser of text.
pub fn fuzz_text(name: &str, samples: &[impl AsRef<[u8]>], target: impl Fn(&str) -> bool) {
    fuzz(name, samples, |bytes| target(&String::from_utf8_lossy(bytes)));
}

fn run(name: &str, samples: &[impl AsRef<[u8]>], runs: u32, target: impl Fn(&[u8]) -> bool) {
    let file = format!("fuzz-{name}.bin");
    if let Some(path) = env::var_os("FUZZ_REPLAY").filter(|path| Path::new(path).ends_with(&file)) {
        target(&fs::read(path).expect("FUZZ_REPLAY names a readable file"));
        return;
    }
    let samples: Vec<&[u8]> = samples.iter().map(AsRef::as_ref).collect();
    assert!(!samples.is_empty(), "{name} has no samples");
    for (index, sample) in samples.iter().enumerate() {
        assert!(target(sample), "{name} refuses its sample {index}");
    }

    let seed = number("FUZZ_SEED", 0);
    let Some((reason, input)) = search(&samples, seed, runs, target) else { return };
    let path = env::temp_dir().join(file);
    let test = std::thread::current().name().unwrap_or("fuzz").to_owned();
    let replay = match fs::write(&path, &input) {
        Ok(()) => format!("FUZZ_REPLAY={}", path.display()),
        Err(_) => format!("FUZZ_SEED={seed} FUZZ_RUNS={}", number("FUZZ_RUNS", DEFAULT_RUNS)),
    };
    panic!(
        "{name} fails with seed {seed}: {reason}\ninput, {} bytes: {}\nreplay: {replay} cargo test --workspace {test}",
        input.len(),
        input[..input.len().min(SHOWN_BYTES)].escape_ascii(),
    );
}

/// Why the target failed, and the input with the fewest edits that it still fails on.
fn search(
    samples: &[&[u8]],
    seed: u64,
    runs: u32,
    target: impl Fn(&[u8]) -> bool,
) -> Option<(String, Vec<u8>)> {
    let input = |(sample, edits): &(Index, Vec<Edit>)| {
        let mut bytes = sample.get(samples).to_vec();
        edits.iter().for_each(|edit| edit.apply(&mut bytes, samples));
        bytes
    };
    // Few edits mostly, since an input that is nearly valid gets furthest.
    let edits = prop_oneof![3 => vec(Edit::any(), 1..=2), 1 => vec(Edit::any(), 1..=8)];
    let config = Config {
        cases: runs,
        rng_seed: RngSeed::Fixed(seed),
        max_shrink_iters: 300,
        failure_persistence: None,
        ..Config::default()
    };
    let outcome = TestRunner::new(config).run(&(any::<Index>(), edits), |case| {
        target(&input(&case));
        Ok(())
    });
    match outcome.err()? {
        TestError::Fail(reason, case) => Some((reason.to_string(), input(&case))),
        TestError::Abort(reason) => panic!("proptest gave up: {reason}"),
    }
}

fn number<T: std::str::FromStr>(variable: &str, default: T) -> T {
    env::var(variable).map_or(default, |text| {
        text.parse().unwrap_or_else(|_| panic!("{variable} is {text:?}; give a whole number"))
    })
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use super::*;

    #[test]
    fn a_seed_fixes_the_inputs() {
        let inputs = |seed| {
            let seen = RefCell::new(Vec::new());
            search(&[b"sample"], seed, 50, |bytes| {
                seen.borrow_mut().push(bytes.to_vec());
                true
            });
            seen.into_inner()
        };
        assert_eq!(inputs(1).len(), 50);
        assert_eq!(inputs(1), inputs(1));
        assert_ne!(inputs(1), inputs(2));
    }

    #[test]
    fn a_length_that_is_trusted_is_found() {
        let trusting = |bytes: &[u8]| {
            bytes.split_first().is_some_and(|(&length, rest)| rest[..length.into()].is_ascii())
        };
        let (_, input) = search(&[b"\x03abc"], 0, 200, trusting).unwrap();
        assert!(usize::from(input[0]) >= input.len());
    }

    #[test]
    #[should_panic(expected = "refuses its sample 0")]
    fn a_target_that_refuses_everything_fails() {
        fuzz("refusing", &["sample"], |_| false);
    }
}
