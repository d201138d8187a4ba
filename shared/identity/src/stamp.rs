//! Proof of work for open sign-up: a counter whose SHA-256, with the server's challenge, starts with
//! enough zero bits.

use std::ops::Range;

use sha2::{Digest, Sha256};

use crate::keys::labelled;

/// At this many, a stamp takes minutes. No client tries for more.
pub const MAX_BITS: u32 = 32;

/// The first of `counters` that makes a stamp. It takes 2^`bits` tries on average.
pub fn search(challenge: &[u8], bits: u32, mut counters: Range<u64>) -> Option<u64> {
    let seed = seed(challenge);
    counters.find(|&counter| zeros(&seed, counter) >= bits)
}

pub fn is_valid(challenge: &[u8], bits: u32, counter: u64) -> bool {
    zeros(&seed(challenge), counter) >= bits
}

fn seed(challenge: &[u8]) -> [u8; 32] {
    Sha256::digest(labelled("qpc stamp v1", &[challenge])).into()
}

fn zeros(seed: &[u8; 32], counter: u64) -> u32 {
    let digest = Sha256::new().chain_update(seed).chain_update(counter.to_be_bytes()).finalize();
    u64::from_be_bytes(std::array::from_fn(|index| digest[index])).leading_zeros()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_bit_halves_the_counters_that_pass_and_a_stamp_fits_one_challenge() {
        for (bits, expected) in [(4, 3800..4400), (5, 1850..2250), (8, 200..312)] {
            let count = (0..1 << 16).filter(|&counter| is_valid(b"one", bits, counter)).count();
            assert!(expected.contains(&count), "{count} at {bits} bits");
        }
        let counter = search(b"one", 12, 0..u64::MAX).unwrap();
        assert!(is_valid(b"one", 12, counter) && !is_valid(b"other", 12, counter));
        assert_eq!(search(b"one", 12, 0..counter), None);
    }
}
