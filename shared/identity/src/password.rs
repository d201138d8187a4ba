//! Passwords, prepared so that the way they were typed does not matter.

use std::fmt;

use argon2::{Algorithm, Argon2, Params, Version};
use precis_profiles::{OpaqueString, precis_core::profile::Rules};
use zeroize::Zeroizing;

const MAX_BYTES: usize = 1024;

/// A password after the mappings of RFC 8265. It wipes itself and does not print.
#[derive(Clone, PartialEq, Eq)]
pub struct Password(Zeroizing<String>);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a password is 1 to {MAX_BYTES} bytes long, on one line, with no control characters")]
pub struct PasswordError;

impl Password {
    pub fn new(typed: &str) -> Result<Self, PasswordError> {
        // Normalising changes the length, so the limit is on its result. This only bounds the work.
        if typed.is_empty() || typed.len() > 4 * MAX_BYTES || typed.contains(char::is_control) {
            return Err(PasswordError);
        }
        // The profile's own check knows only Unicode 6.3, and would refuse most emoji.
        let profile = OpaqueString::new();
        let mapped = profile
            .additional_mapping_rule(typed)
            .and_then(|text| profile.normalization_rule(text));
        let text = Zeroizing::new(mapped.map_err(|_| PasswordError)?.into_owned());
        if text.len() <= MAX_BYTES { Ok(Self(text)) } else { Err(PasswordError) }
    }

    pub fn expose(&self) -> &[u8] {
        self.0.as_bytes()
    }

    /// Key material from this password, at the same cost as a login.
    pub fn stretch(&self, salt: &[u8; 16]) -> Zeroizing<[u8; 32]> {
        let mut output = Zeroizing::new([0; 32]);
        argon2id()
            .hash_password_into(self.expose(), salt, &mut *output)
            .expect("the lengths are within Argon2's limits");
        output
    }
}

/// The second recommendation of RFC 9106: 64 MiB, three passes, four lanes. Stored OPAQUE records
/// and homes depend on these values, so other values need a new format.
pub(crate) fn argon2id() -> Argon2<'static> {
    let params =
        Params::new(64 * 1024, 3, 4, None).expect("the parameters are within Argon2's limits");
    Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Password(..)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unicode_form_and_kind_of_space_do_not_matter_but_case_does() {
        assert_eq!(Password::new("cafe\u{301}\u{a0}🦀").unwrap().expose(), "café 🦀".as_bytes());
        assert_ne!(Password::new("Secret"), Password::new("secret"));
    }

    #[test]
    fn empty_overlong_and_multi_line_passwords_are_refused() {
        for typed in ["", "two\nlines", &"x".repeat(1025)] {
            assert_eq!(Password::new(typed), Err(PasswordError));
        }
    }
}
