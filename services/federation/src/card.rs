//! A domain's card: all that another needs in order to federate with it. `peer export` prints it, and
//! the same text is the well-known document.

use qpc_identity::{Domain, PublicKey};
use qpc_runtime::config::HostPort;
use serde::Deserialize;
use serde_json::json;

use crate::Federation;

pub const WELL_KNOWN_PATH: &str = ".well-known/qpc-federation";

const FORMAT: u64 = 1;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Card {
    pub domain: Domain,
    pub address: HostPort,
    pub key: PublicKey,
}

#[derive(Deserialize)]
struct Text {
    format: u64,
    domain: String,
    address: String,
    key: String,
}

impl Card {
    pub const MAX_BYTES: usize = 4096;

    /// The error quotes nothing of `bytes`.
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        if bytes.len() > Self::MAX_BYTES {
            return Err(format!("it is longer than {} bytes", Self::MAX_BYTES));
        }
        let text = qpc_text::decode(bytes).map_err(|error| error.to_string())?;
        let Text { format, domain, address, key } = serde_json::from_str(&text).map_err(
            |_| "it is not one JSON object with `format`, `domain`, `address` and `key`",
        )?;
        if format != FORMAT {
            return Err(format!("it has format {format}, and this release reads format {FORMAT}"));
        }
        Ok(Self {
            domain: domain.trim().parse().map_err(|_| "its `domain` is not a DNS name in ASCII")?,
            address: address.trim().parse().map_err(|_| "its `address` is not host:port")?,
            key: PublicKey::from_hex(key.trim()).ok_or("its `key` is not 64 hexadecimal digits")?,
        })
    }

    pub fn to_json(&self) -> serde_json::Value {
        json!({
            "format": FORMAT,
            "domain": self.domain.as_str(),
            "address": self.address.to_string(),
            "key": hex::encode(self.key.0),
        })
    }
}

/// Leaves what `peer export` needs where a tool without this service's settings finds it.
pub(crate) async fn publish(federation: &Federation, address: &HostPort) -> sqlx::Result<()> {
    sqlx::query!(
        "INSERT INTO federation.card (domain, address) VALUES ($1, $2)
         ON CONFLICT (is_only) DO UPDATE SET domain = $1, address = $2",
        federation.config.domain.as_str(),
        address.to_string(),
    )
    .execute(&federation.pool)
    .await
    .map(drop)
}

#[cfg(test)]
mod fuzz {
    use super::*;

    #[test]
    fn a_card_that_is_read_is_written_to_the_same_effect() {
        let samples = ["b.example:7001", "[2001:db8::1]:1"].map(|address| {
            let card = Card {
                domain: "b.example".parse().unwrap(),
                address: address.parse().unwrap(),
                key: PublicKey([7; 32]),
            };
            card.to_json().to_string().into_bytes()
        });
        qpc_fuzz::fuzz("card", &samples, |bytes| {
            let Ok(card) = Card::parse(bytes) else { return false };
            assert_eq!(Card::parse(card.to_json().to_string().as_bytes()), Ok(card));
            true
        });
    }
}
