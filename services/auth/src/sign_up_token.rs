//! The sign-up tokens that are accepted.
//!
//! `auth.token` is the current one. From its first rotation on, it and the others of the overlap are
//! in the keyring too. Those count only while it is among them, so a token that is set by hand is
//! the only one.

use std::sync::Mutex;

use qpc_runtime::{
    Fatal,
    config::Secret,
    database::StoredKey,
    keys::{AUTH_TOKEN, Held},
    lock,
};
use sha2::{Digest, Sha256, digest::Output};
use subtle::{Choice, ConstantTimeEq};

/// Comparing digests keeps a token's length secret too.
#[derive(Default)]
pub(crate) struct SignUpTokens(Mutex<Vec<Output<Sha256>>>);

impl SignUpTokens {
    pub(crate) fn contains(&self, token: &str) -> bool {
        let given = Sha256::digest(token);
        lock(&self.0).iter().fold(Choice::from(0), |found, it| found | it.ct_eq(&given)).into()
    }

    /// `rows` are the keyring's. Gives what is now held, and the row of `configured` if it has one.
    pub(crate) fn set<'a>(
        &self,
        configured: &Secret,
        rows: &'a [StoredKey],
        db_key: &Secret,
    ) -> Result<(Held, Option<&'a StoredKey>), Fatal> {
        let (configured, mut stored) = (Sha256::digest(configured.expose()), Vec::new());
        for row in rows.iter().filter(|row| row.kind == AUTH_TOKEN) {
            stored.push((row, Sha256::digest(row.open(db_key)?)));
        }
        let Some(&(own, _)) = stored.iter().find(|(_, digest)| *digest == configured) else {
            *lock(&self.0) = vec![configured];
            return Ok((Held::only(AUTH_TOKEN, 0), None));
        };
        *lock(&self.0) = stored.iter().map(|&(_, digest)| digest).collect();
        let versions = stored.iter().map(|(row, _)| row.version);
        Ok((Held::new(AUTH_TOKEN, own.version, versions), Some(own)))
    }
}
