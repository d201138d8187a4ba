//! Addresses, `user@domain`, in their one canonical spelling.

use std::{fmt, str::FromStr};

use precis_profiles::{UsernameCaseMapped, precis_core::profile::PrecisFastInvocation};
use qpc_wire::WireError;
use serde::{Deserialize, Serialize};
use unicode_security::{RestrictionLevel, RestrictionLevelDetection};

const MAX_NAME_CHARS: usize = 64;
const MAX_DOMAIN_BYTES: usize = 253;

/// An account's address. Two addresses name the same account exactly when they are equal.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Address(String);

/// A DNS name in lower case.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Domain(String);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum AddressError {
    #[error("a name has 1 to {MAX_NAME_CHARS} characters")]
    Length,
    #[error(
        "a name starts with a letter or digit, and holds only letters, digits, '.', '_' and '-'"
    )]
    Characters,
    #[error("a name may not mix scripts that look alike, such as Latin and Cyrillic")]
    MixedScripts,
    #[error("a domain is a DNS name in ASCII, such as chat.example.org")]
    Domain,
    #[error("the address is not in canonical form")]
    NotCanonical,
}

impl Address {
    /// Reads `user` or `user@domain` as a person types it, by RFC 8265.
    pub fn from_input(input: &str, home: &Domain) -> Result<Self, AddressError> {
        let (name, domain) = match input.trim().rsplit_once('@') {
            Some((name, domain)) => (name, &domain.parse()?),
            None => (input.trim(), home),
        };
        Ok(Self(format!("{}@{domain}", canonical_name(name)?)))
    }

    /// Reads an address from the wire, where only the canonical spelling is valid.
    pub fn from_canonical(text: &str) -> Result<Self, AddressError> {
        let (_, domain) = text.rsplit_once('@').ok_or(AddressError::NotCanonical)?;
        let address = Self::from_input(text, &domain.parse()?)?;
        if address.0 == text { Ok(address) } else { Err(AddressError::NotCanonical) }
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn domain(&self) -> Domain {
        Domain(self.0.rsplit('@').next().unwrap_or_default().to_owned())
    }
}

fn canonical_name(name: &str) -> Result<String, AddressError> {
    // A decomposed letter takes a few characters; anything longer is refused before the real work.
    if name.is_empty() || name.len() > 16 * MAX_NAME_CHARS {
        return Err(AddressError::Length);
    }
    // The profile lowers one character at a time, which gets a final sigma wrong.
    let name =
        UsernameCaseMapped::enforce(name.to_lowercase()).map_err(|_| AddressError::Characters)?;
    if name.chars().count() > MAX_NAME_CHARS {
        return Err(AddressError::Length);
    }
    let allowed = |c: char| !c.is_ascii() || c.is_ascii_alphanumeric() || "._-".contains(c);
    if !name.starts_with(char::is_alphanumeric) || !name.chars().all(allowed) {
        return Err(AddressError::Characters);
    }
    match name.detect_restriction_level() {
        level if level <= RestrictionLevel::HighlyRestrictive => Ok(name.into_owned()),
        RestrictionLevel::Unrestricted => Err(AddressError::Characters),
        _ => Err(AddressError::MixedScripts),
    }
}

impl Domain {
    /// Whether `address`, in its canonical spelling, is one of this domain's.
    pub fn owns(&self, address: &str) -> bool {
        address.rsplit_once('@').is_some_and(|(_, domain)| domain == self.0)
    }

    /// Whether this is a name below `other`, as `chat.example.org` is below `example.org`.
    pub fn is_below(&self, other: &Self) -> bool {
        self.0.strip_suffix(&other.0).is_some_and(|rest| rest.ends_with('.'))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Domain {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        let valid = |label: &str| {
            (1..=63).contains(&label.len())
                && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
                && !label.starts_with('-')
                && !label.ends_with('-')
        };
        if text.len() <= MAX_DOMAIN_BYTES && text.split('.').all(valid) {
            Ok(Self(text.to_ascii_lowercase()))
        } else {
            Err(AddressError::Domain)
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl fmt::Display for Domain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl From<AddressError> for WireError {
    fn from(error: AddressError) -> Self {
        Self::bad_request(error.to_string())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn typed(input: &str) -> Result<String, AddressError> {
        Address::from_input(input, &"home.example".parse().unwrap()).map(|address| address.0)
    }

    #[test]
    fn case_width_unicode_form_and_surrounding_spaces_never_matter() {
        for (input, address) in [
            (" Alice\t", "alice@home.example"),
            ("ＡＬＩＣＥ", "alice@home.example"),
            ("Bob@B.Example", "bob@b.example"),
            ("Zoe\u{308}", "zoë@home.example"),
            ("ΟΔΥΣΣΕΑΣ", "οδυσσεας@home.example"),
            ("Иван.2", "иван.2@home.example"),
            ("山田taro", "山田taro@home.example"),
            ("محمد", "محمد@home.example"),
            ("प्रिया", "प्रिया@home.example"),
        ] {
            assert_eq!(typed(input).as_deref(), Ok(address));
            assert!(Address::from_canonical(address).is_ok(), "{address}");
        }
    }

    #[test]
    fn a_bad_name_is_refused_with_the_rule_it_breaks() {
        for (input, error) in [
            ("", AddressError::Length),
            ("  ", AddressError::Length),
            ("@home.example", AddressError::Length),
            (&"a".repeat(65), AddressError::Length),
            ("!!!", AddressError::Characters),
            ("---", AddressError::Characters),
            ("☃", AddressError::Characters),
            ("two words", AddressError::Characters),
            ("a\u{202e}b", AddressError::Characters),
            ("a@b@c", AddressError::Characters),
            ("p\u{430}ypal", AddressError::MixedScripts),
            ("a@", AddressError::Domain),
            ("a@b..c", AddressError::Domain),
        ] {
            assert_eq!(typed(input), Err(error), "{input}");
        }
    }

    #[test]
    fn the_wire_takes_only_the_canonical_spelling() {
        for text in ["Alice@a.example", "alice", " alice@a.example", "alice@A.example"] {
            assert_eq!(Address::from_canonical(text), Err(AddressError::NotCanonical));
        }
    }
}
