//! The types of settings, and how each is read from text.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    str::FromStr,
    time::Duration,
};

use qpc_identity::Domain;
use qpc_proof::{LogKey, WitnessKey};
use url::{Origin, Url};

use super::{
    Secret,
    peers::{HostPort, words},
};

pub(super) trait Value: Sized {
    const SECRET: bool = false;
    const SWITCH: bool = false;

    /// A relative path is taken from `base`. For a secret that is its file, or empty. The error says
    /// what was expected.
    fn parse(text: &str, base: &Path) -> Result<Self, &'static str>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ByteSize(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Threads(pub usize);

/// Where a service's replicas are: `host:port`, where a host may resolve to many addresses.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Addresses(pub Vec<String>);

/// A log or a witness: the key that it signs with, and where to reach it.
#[derive(Clone, Debug)]
pub struct Party<K> {
    pub key: K,
    pub url: Url,
}

/// Where the cache keeps its blobs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum StoreLocation {
    Folder(PathBuf),
    /// The prefix may be empty, and has no slash at either end.
    Bucket {
        name: String,
        prefix: String,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogFormat {
    /// Text on a terminal, JSON elsewhere.
    Auto,
    Json,
    Text,
}

impl Value for Secret {
    const SECRET: bool = true;

    fn parse(text: &str, file: &Path) -> Result<Self, &'static str> {
        Ok(Self::from_file(text, file))
    }
}

impl Value for String {
    fn parse(text: &str, _: &Path) -> Result<Self, &'static str> {
        Ok(text.to_owned())
    }
}

impl Value for bool {
    const SWITCH: bool = true;

    fn parse(text: &str, _: &Path) -> Result<Self, &'static str> {
        match text.to_ascii_lowercase().as_str() {
            "1" | "true" | "yes" | "on" => Ok(true),
            "" | "0" | "false" | "no" | "off" => Ok(false),
            _ => Err("true or false"),
        }
    }
}

impl Value for u32 {
    fn parse(text: &str, _: &Path) -> Result<Self, &'static str> {
        text.parse().ok().filter(|&count| count > 0).ok_or("a whole number from 1 to 4294967295")
    }
}

impl Value for Threads {
    fn parse(text: &str, _: &Path) -> Result<Self, &'static str> {
        let count = text.parse().ok().filter(|count| (1..=1024).contains(count));
        count.map(Self).ok_or("a whole number from 1 to 1024")
    }
}

impl Value for ByteSize {
    fn parse(text: &str, _: &Path) -> Result<Self, &'static str> {
        text.parse()
    }
}

impl FromStr for ByteSize {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, &'static str> {
        const EXPECTED: &str = "a size from 1KiB to 1024TiB, such as 5MiB, 500kB or 65536";
        let (number, unit) =
            text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
        let unit: u64 = match unit.trim().to_ascii_lowercase().as_str() {
            "" | "b" => 1,
            "kb" => 1000,
            "mb" => 1_000_000,
            "gb" => 1_000_000_000,
            "tb" => 1_000_000_000_000,
            "ki" | "kib" => 1 << 10,
            "mi" | "mib" => 1 << 20,
            "gi" | "gib" => 1 << 30,
            "ti" | "tib" => 1 << 40,
            _ => return Err(EXPECTED),
        };
        let bytes = number.parse::<u64>().ok().and_then(|number| number.checked_mul(unit));
        bytes.filter(|bytes| (1000..=1 << 50).contains(bytes)).map(Self).ok_or(EXPECTED)
    }
}

impl Value for Duration {
    fn parse(text: &str, _: &Path) -> Result<Self, &'static str> {
        let century = Self::from_secs(100 * 365 * 86_400);
        humantime::parse_duration(text)
            .ok()
            .filter(|duration| (Self::from_millis(1)..=century).contains(duration))
            .ok_or("a time with its unit, such as 500ms, 30s, 5m, 12h or 30d")
    }
}

impl Value for SocketAddr {
    fn parse(text: &str, _: &Path) -> Result<Self, &'static str> {
        let text = text
            .strip_prefix("localhost:")
            .map_or_else(|| text.to_owned(), |port| format!("127.0.0.1:{port}"));
        text.parse().map_err(|_| "an IP address and port, such as 0.0.0.0:5001 or [::]:5001")
    }
}

impl Value for Addresses {
    fn parse(text: &str, _: &Path) -> Result<Self, &'static str> {
        let valid = |address: &str| address.parse::<HostPort>().is_ok();
        let addresses = text
            .split(',')
            .map(str::trim)
            .map(|address| valid(address).then(|| address.to_owned()));
        addresses
            .collect::<Option<_>>()
            .map(Self)
            .ok_or("host:port, or several with commas between")
    }
}

impl Value for Vec<Party<WitnessKey>> {
    fn parse(text: &str, _: &Path) -> Result<Self, &'static str> {
        parties(text, |key| key.parse().ok(), WitnessKey::name)
            .filter(|witnesses| witnesses.len() <= qpc_wire::limits::WITNESSES)
            .ok_or("up to 32 witnesses of different names, each as the key that `qpc-server witness --print-key` gives, a space and an http or https URL")
    }
}

impl Value for Vec<Party<LogKey>> {
    fn parse(text: &str, _: &Path) -> Result<Self, &'static str> {
        parties(text, LogKey::parse, LogKey::origin).ok_or(
            "different directories, each as the key that its /v1/directory/key gives, a space and an http or https URL",
        )
    }
}

fn parties<K>(
    text: &str,
    parse: fn(&str) -> Option<K>,
    name: fn(&K) -> &str,
) -> Option<Vec<Party<K>>> {
    let mut words = words(text);
    let mut parties: Vec<Party<K>> = Vec::new();
    while let Some(key) = words.next() {
        let (key, url) = (parse(key)?, Url::parse(words.next()?).ok()?);
        if !is_base(&url) || parties.iter().any(|other| name(&other.key) == name(&key)) {
            return None;
        }
        parties.push(Party { key, url });
    }
    Some(parties)
}

impl Value for Url {
    fn parse(text: &str, _: &Path) -> Result<Self, &'static str> {
        Self::parse(text).ok().filter(is_base).ok_or("an http or https URL")
    }
}

impl Value for Vec<Origin> {
    fn parse(text: &str, _: &Path) -> Result<Self, &'static str> {
        let is_bare =
            |url: &Url| is_base(url) && url.path() == "/" && !url.authority().contains(['@', '*']);
        let origin = |word| Url::parse(word).ok().filter(is_bare).map(|url| url.origin());
        words(text)
            .map(origin)
            .collect::<Option<_>>()
            .ok_or("origins such as https://app.example.org, with no path and no wildcard")
    }
}

fn is_base(url: &Url) -> bool {
    matches!(url.scheme(), "http" | "https") && url.query().or(url.fragment()).is_none()
}

impl Value for StoreLocation {
    fn parse(text: &str, base: &Path) -> Result<Self, &'static str> {
        const EXPECTED: &str = "a folder, or s3://BUCKET/PREFIX in letters, digits and . _ -";
        let is_plain = |part: &str| {
            part.starts_with(|c| c != '.')
                && part.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte))
        };
        match text.split_once("://") {
            None => PathBuf::parse(text, base).map(Self::Folder),
            Some((scheme, rest)) => {
                let rest = rest.trim_end_matches('/');
                let (name, prefix) = rest.split_once('/').unwrap_or((rest, ""));
                (scheme.eq_ignore_ascii_case("s3") && rest.split('/').all(is_plain))
                    .then(|| Self::Bucket { name: name.into(), prefix: prefix.into() })
                    .ok_or(EXPECTED)
            }
        }
    }
}

impl Value for Domain {
    fn parse(text: &str, _: &Path) -> Result<Self, &'static str> {
        text.parse().map_err(|_| "a DNS name in ASCII, such as chat.example.org")
    }
}

impl Value for LogFormat {
    fn parse(text: &str, _: &Path) -> Result<Self, &'static str> {
        match text.to_ascii_lowercase().as_str() {
            "auto" => Ok(Self::Auto),
            "json" => Ok(Self::Json),
            "text" => Ok(Self::Text),
            _ => Err("auto, json or text"),
        }
    }
}

impl Value for PathBuf {
    fn parse(text: &str, base: &Path) -> Result<Self, &'static str> {
        if text.is_empty() { Err("a path") } else { Ok(base.join(text)) }
    }
}

impl<T: Value> Value for Option<T> {
    const SECRET: bool = T::SECRET;
    const SWITCH: bool = T::SWITCH;

    fn parse(text: &str, base: &Path) -> Result<Self, &'static str> {
        if text.is_empty() { Ok(None) } else { T::parse(text, base).map(Some) }
    }
}
