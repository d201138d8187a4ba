//! What each replica holds of the server's keys. A rotation takes its next step only once all of
//! them say that they have taken the last.

use std::{collections::BTreeSet, fmt::Display};

use qpc_keyring::Key;
use tokio::sync::watch;

use crate::{Context, config::Secret};

pub const AUTH_TOKEN: &str = "auth-token";
pub const SESSION: &str = "session";
pub const TLS: &str = "tls";
pub const INTERNAL_CA: &str = "internal-ca";
pub const FEDERATION: &str = "federation";
pub const DB_KEY: &str = "db-key";
pub const OPAQUE: &str = "opaque";
pub const TRANSPARENCY: &str = "transparency";
pub const DB_PASSWORD: &str = "db-password";

/// The kinds of key that rotate.
pub const KINDS: [&str; 9] =
    [AUTH_TOKEN, SESSION, TLS, INTERNAL_CA, FEDERATION, DB_KEY, OPAQUE, TRANSPARENCY, DB_PASSWORD];

/// A service's own certificate, under [`INTERNAL_CA`].
pub const INTERNAL_CERTIFICATE: &str = "internal-certificate";

/// The oldest version of [`SESSION`] that a gateway keeps logged in.
pub const OLDEST_SESSION: &str = "oldest-session";

/// The versions of one kind that a replica holds, as words: the kind, the one in use, and the
/// others. It tells nothing of the keys.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Held(pub String);

impl Held {
    /// `others` may include `current`.
    pub fn new<T: Display>(kind: &str, current: T, others: impl IntoIterator<Item = T>) -> Self {
        let mut others = BTreeSet::from_iter(others.into_iter().map(|other| other.to_string()));
        others.remove(&current.to_string());
        Self(others.iter().fold(format!("{kind} {current}"), |line, other| line + " " + other))
    }

    pub fn only(kind: &str, current: impl Display) -> Self {
        Self::new(kind, current, None)
    }

    pub fn of_secret(kind: &str, secret: &Secret) -> Self {
        Self::new(kind, secret_mark(secret.expose()), secret.versions().map(secret_mark))
    }

    /// The first is the one that issues.
    pub fn of_roots(roots: &[impl AsRef<[u8]>]) -> Self {
        let marks = || roots.iter().map(|root| mark(root.as_ref()));
        Self::new(INTERNAL_CA, marks().next().unwrap_or_default(), marks())
    }

    /// For services that share a process, whose CA is in no file.
    pub fn roots_in_memory() -> Self {
        Self::only(INTERNAL_CA, "memory")
    }

    pub fn kind(&self) -> &str {
        self.0.split(' ').next().unwrap_or_default()
    }
}

/// A short name for what is public, or too long to guess.
pub fn mark(bytes: &[u8]) -> String {
    hex::encode(&Key::derive(bytes, "qpc key mark v1").expose()[..8])
}

/// A hash of a secret that a person chose would help to guess it, so all those have one mark.
pub fn secret_mark(secret: &str) -> String {
    let is_random = secret.len() == 64 && secret.bytes().all(|byte| byte.is_ascii_hexdigit());
    if is_random { mark(secret.as_bytes()) } else { "chosen".into() }
}

impl Context {
    /// Says that these versions are in effect here, in place of any others of their kind.
    pub fn hold(&self, held: Held) {
        self.held.send_if_modified(|all| {
            let is_new = !all.contains(&held.0);
            if is_new {
                all.retain(|line| line.split(' ').next() != Some(held.kind()));
                all.push(held.0);
            }
            is_new
        });
    }

    /// The text of each [`Held`] of this service.
    pub fn held(&self) -> watch::Receiver<Vec<String>> {
        self.held.subscribe()
    }

    /// The machine and the metrics port. A process that is restarted has the same.
    pub fn replica(&self) -> &str {
        &self.shared.replica
    }

    /// Exports when the current version of `kind` was made, in seconds since 1970.
    pub fn report_key_age(&self, kind: &str, created_at: i64) {
        if KINDS.contains(&kind) {
            self.shared.key_created.with_label_values(&[kind]).set(created_at);
        }
    }
}

pub(crate) fn replica_name(metrics_port: u16) -> String {
    let host = std::fs::read_to_string("/proc/sys/kernel/hostname").or(std::env::var("HOSTNAME"));
    format!("{}:{metrics_port}", host.as_deref().map_or("localhost", str::trim))
}
