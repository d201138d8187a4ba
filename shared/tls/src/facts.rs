//! What a certificate says of itself. Nothing here checks a signature.

use std::net::IpAddr;

use rustls::pki_types::CertificateDer;
use x509_parser::extensions::GeneralName;

use crate::issue::{LIFETIME, SLACK};

#[derive(Clone, Debug)]
pub struct Facts {
    /// DNS names, which may start with `*.`, and IP addresses.
    pub names: Vec<String>,
    /// Both in seconds since 1970.
    pub starts_at: i64,
    pub expires_at: i64,
}

impl Facts {
    pub fn of(der: &CertificateDer<'_>) -> Option<Self> {
        let (_, certificate) = x509_parser::parse_x509_certificate(der).ok()?;
        let names = certificate.subject_alternative_name().ok().flatten();
        let names = names.iter().flat_map(|extension| &extension.value.general_names);
        Some(Self {
            names: names.filter_map(spell).collect(),
            starts_at: certificate.validity().not_before.timestamp(),
            expires_at: certificate.validity().not_after.timestamp(),
        })
    }

    /// When it starts, or for one that was issued here, the true moment before it was backdated.
    pub fn issued_at(&self) -> i64 {
        let is_ours = self.expires_at - self.starts_at == LIFETIME.whole_seconds();
        self.starts_at + if is_ours { SLACK.whole_seconds() } else { 0 }
    }

    pub fn covers(&self, host: &str) -> bool {
        let host = host.parse::<IpAddr>().map_or_else(|_| host.to_owned(), |ip| ip.to_string());
        let wildcard = host.split_once('.').map(|(_, parent)| format!("*.{parent}"));
        let mut wanted = [Some(host), wildcard].into_iter().flatten();
        wanted.any(|wanted| self.names.iter().any(|name| name.eq_ignore_ascii_case(&wanted)))
    }

    /// A name under which a client accepts it: `preferred`, if that will do.
    pub fn server_name(&self, preferred: &str) -> String {
        let other = self.names.first().filter(|_| !self.covers(preferred));
        other.map_or_else(|| preferred.to_owned(), |name| name.replacen('*', "qpc", 1))
    }
}

fn spell(name: &GeneralName<'_>) -> Option<String> {
    match *name {
        GeneralName::DNSName(name) => Some(name.to_owned()),
        GeneralName::IPAddress(bytes) => <[u8; 4]>::try_from(bytes)
            .map(IpAddr::from)
            .or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from))
            .ok()
            .map(|address| address.to_string()),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wildcard_covers_one_label_and_an_address_every_spelling() {
        let pem = crate::self_signed(&["*.example.org", "::1"]).unwrap();
        let chain = crate::parse_certificates(pem.certificate.as_bytes()).unwrap();
        let facts = Facts::of(&chain[0]).unwrap();
        for (host, covered) in [
            ("Chat.example.org", true),
            ("0:0:0:0:0:0:0:1", true),
            ("example.org", false),
            ("a.b.example.org", false),
        ] {
            assert_eq!(facts.covers(host), covered, "{host}");
        }
        assert_eq!(facts.server_name("example.org"), "qpc.example.org");
        assert_eq!(facts.server_name("chat.example.org"), "chat.example.org");
    }
}
