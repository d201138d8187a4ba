//! The recovery key, in the form that a person writes down.

use std::{fmt, str::FromStr};

use qpc_keyring::Key;
use rand::{RngCore, rngs::OsRng};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use crate::RecoveryKey;

const SECRET_BYTES: usize = 20;
const CHECK_BYTES: usize = 2;

/// 160 random bits. Its text has 16 more, which tell a slip of the pen from a wrong key.
#[derive(Clone, PartialEq, Eq)]
pub struct RecoveryCode(Zeroizing<[u8; SECRET_BYTES]>);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum RecoveryCodeError {
    #[error("a recovery key is 11 groups of 4 characters, each 0 to 9 or a to f")]
    Malformed,
    #[error("the recovery key is mistyped; check each character")]
    Mistyped,
}

impl RecoveryCode {
    pub fn generate() -> Self {
        let mut secret = Zeroizing::new([0; SECRET_BYTES]);
        OsRng.fill_bytes(&mut *secret);
        Self(secret)
    }

    pub fn key(&self) -> RecoveryKey {
        let seed = Key::derive(&*self.0, "qpc recovery key v1");
        RecoveryKey::from_bytes(seed.expose()).expect("a derived key has a seed's length")
    }

    /// Wraps the account key. Only the code's holder can, so the server cannot put in a key of its own.
    pub fn wrapping_key(&self) -> Key {
        Key::derive(&*self.0, "qpc recovery wrap v1")
    }

    pub fn expose(&self) -> Zeroizing<String> {
        let mut text = Zeroizing::new(String::with_capacity(3 * (SECRET_BYTES + CHECK_BYTES)));
        for pair in self.0.chunks(2) {
            text.push_str(&Zeroizing::new(hex::encode(pair)));
            text.push('-');
        }
        text.push_str(&hex::encode(self.check()));
        text
    }

    fn check(&self) -> [u8; CHECK_BYTES] {
        let digest = Sha256::digest(self.0.as_slice());
        [digest[0], digest[1]]
    }
}

impl FromStr for RecoveryCode {
    type Err = RecoveryCodeError;

    /// Case, spaces and any kind of dash do not matter.
    fn from_str(text: &str) -> Result<Self, RecoveryCodeError> {
        let is_filler = |c: char| c.is_whitespace() || matches!(c, '-' | '\u{2010}'..='\u{2015}');
        let digits = Zeroizing::new(text.replace(is_filler, ""));
        let mut bytes = Zeroizing::new([0; SECRET_BYTES + CHECK_BYTES]);
        hex::decode_to_slice(&*digits, &mut *bytes).map_err(|_| RecoveryCodeError::Malformed)?;
        let code = Self(Zeroizing::new(std::array::from_fn(|index| bytes[index])));
        (code.check() == bytes[SECRET_BYTES..]).then_some(code).ok_or(RecoveryCodeError::Mistyped)
    }
}

impl fmt::Debug for RecoveryCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("RecoveryCode(..)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_code_is_read_as_people_copy_it_and_any_one_wrong_digit_is_noticed() {
        let code = RecoveryCode(Zeroizing::new([0xA7; SECRET_BYTES]));
        let text = code.expose().to_string();
        for copy in
            [&text, &text.to_uppercase(), &text.replace('-', " \r\n"), &text.replace('-', "–")]
        {
            assert_eq!(copy.parse().as_ref(), Ok(&code));
        }
        for (at, _) in text.match_indices(|c| c != '-' && c != '0') {
            let mistyped = format!("{}0{}", &text[..at], &text[at + 1..]);
            assert_eq!(mistyped.parse::<RecoveryCode>(), Err(RecoveryCodeError::Mistyped));
        }
        for wrong in ["", &text[5..], &format!("{text}00"), &text.replace('a', "é")] {
            assert_eq!(wrong.parse::<RecoveryCode>(), Err(RecoveryCodeError::Malformed));
        }
    }
}
