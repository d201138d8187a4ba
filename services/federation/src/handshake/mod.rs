//! How two domains prove themselves to each other.
//!
//! TLS shows only that each end holds the key of whatever certificate it sent. Then each sends a
//! greeting, signed by its domain key over that very connection. A peer is believed on that
//! signature if its key is known here, and otherwise on its certificate.

mod certificate;
mod tls;

use qpc_identity::{Domain, Greeting, PublicKey};
use qpc_wire::pb;

pub(crate) use self::tls::{Secured, Tls};
use crate::{
    Federation,
    keys::{Descent, MAX_KEYS, descent},
    peer::Peer,
};

/// Why a peer is not believed. The text says what its operator, or this one, can do.
pub(crate) enum Doubt {
    /// It may well pass at the next try.
    Passing(String),
    Impostor(String),
}

impl Federation {
    pub(crate) fn greeting(
        &self,
        to: &Domain,
        is_dialler: bool,
        secured: &Secured,
    ) -> pb::Greeting {
        let (from, key) = (&self.config.domain, self.keys.current());
        let signature =
            key.secret.sign_greeting(&Greeting { from, to, is_dialler, binding: &secured.binding });
        pb::Greeting {
            from: from.to_string(),
            to: to.to_string(),
            keys: key.line.clone(),
            signature: signature.to_vec().into(),
            generation: key.edition.1,
        }
    }

    /// `is_dialler` is said of the peer. A newer key of its line is kept in place of the known one.
    pub(crate) async fn believe(
        &self,
        peer: &Peer,
        greeting: &pb::Greeting,
        is_dialler: bool,
        secured: &Secured,
    ) -> Result<(), Doubt> {
        let (from, to, known) = (&peer.domain, &self.config.domain, peer.keys());
        if greeting.from != from.as_str() || greeting.to != to.as_str() {
            return Err(Doubt::Impostor(format!(
                "the server there is not {from}; check the address"
            )));
        } else if known.is_empty() {
            return self.tls.check_certificate(peer, secured).map_err(Doubt::Impostor);
        }
        let shown = &greeting.keys[greeting.keys.len().saturating_sub(MAX_KEYS)..];
        let words = Greeting { from, to, is_dialler, binding: &secured.binding };
        let signer = shown.last().and_then(|last| PublicKey::parse(&last.key));
        if !signer.is_some_and(|key| key.signed_greeting(&words, &greeting.signature)) {
            return Err(Doubt::Impostor(format!(
                "the signature of {from} is not for this connection; a proxy in between must pass TCP through, and not end TLS"
            )));
        }
        match descent(from, &known, shown) {
            Descent::Follows(later) if later.is_empty() => Ok(()),
            Descent::Follows(later) => {
                tracing::info!(peer = %from, "a peer has a new key, which its old one has signed for");
                let kept = peer.advance_keys(&self.pool, &known, later).await;
                kept.map_err(|error| {
                    Doubt::Passing(format!("the new key of {from} cannot be stored: {error}"))
                })
            }
            Descent::Replaced => Err(Doubt::Passing(format!(
                "{from} signs with a key that it has replaced; if it was restored from a backup, {to} must `peer remove` it and `peer add` its export"
            ))),
            Descent::Unrelated => Err(Doubt::Impostor(format!(
                "the key of {from} is not the one that {to} knows; if it was installed afresh, {to} must `peer add` its new `peer export`"
            ))),
        }
    }
}
