//! The number that two people compare to check each other's account key.

use std::fmt;

use sha2::{Digest, Sha256};

use crate::{Address, PublicKey, keys::labelled};

/// 30 digits for each account. Each half depends on one key alone, so whoever swaps a key must match
/// about 99 bits, and cannot search for two keys that collide.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SafetyNumber(String);

impl SafetyNumber {
    /// The same from either side.
    pub fn new(one: (&Address, PublicKey), other: (&Address, PublicKey)) -> Self {
        let mut halves = [half(one), half(other)];
        halves.sort();
        Self(halves.concat())
    }

    /// With no spaces. This is what the QR code holds.
    pub fn digits(&self) -> &str {
        &self.0
    }
}

fn half((address, key): (&Address, PublicKey)) -> String {
    let digest =
        Sha256::digest(labelled("qpc safety number v1", &[address.as_str().as_bytes(), &key.0]));
    let group = |bytes: &[u8]| {
        let number = bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte));
        format!("{:05}", number % 100_000)
    };
    digest.chunks_exact(5).map(group).collect()
}

impl fmt::Display for SafetyNumber {
    /// In groups of five.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let groups: Vec<_> = (0..self.0.len()).step_by(5).map(|at| &self.0[at..at + 5]).collect();
        f.write_str(&groups.join(" "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_sides_get_one_number_which_changes_with_either_key_or_name() {
        let [ann, ben, bem] = ["ann", "ben", "bem"]
            .map(|name| Address::from_canonical(&format!("{name}@a.example")).unwrap());
        let [one, two, three] = [1, 2, 3].map(|byte| PublicKey([byte; 32]));
        let number = SafetyNumber::new((&ann, one), (&ben, two));
        assert_eq!(number, SafetyNumber::new((&ben, two), (&ann, one)));
        assert_eq!((number.digits().len(), number.to_string().len()), (60, 71));
        assert_ne!(number, SafetyNumber::new((&ann, one), (&ben, three)));
        assert_ne!(number, SafetyNumber::new((&ann, two), (&ben, one)));
        assert_ne!(number, SafetyNumber::new((&ann, one), (&bem, two)));
    }
}
