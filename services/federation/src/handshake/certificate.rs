//! Judges a peer's certificate, and says in an operator's words what is wrong with it.

use qpc_identity::Domain;
use rustls::{
    CertificateError, Error, RootCertStore,
    client::{verify_server_cert_signed_by_trust_anchor, verify_server_name},
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::ParsedCertificate,
};

use crate::quoted;

/// The chain must be a server's, whichever end dialled: public CAs no longer issue certificates for
/// client authentication. It names `domain`, or the `host` of its address if that is below it.
pub(super) fn check(
    authorities: &RootCertStore,
    chain: &[CertificateDer<'_>],
    domain: &Domain,
    host: &str,
    now: UnixTime,
) -> Result<(), String> {
    let Some((leaf, intermediates)) = chain.split_first() else {
        return Err(format!(
            "{domain} shows no certificate; it must set `federation_cert`, or be known by its key"
        ));
    };
    let flawed = |error| format!("the certificate of {domain} {}", explain(&error, chain));
    let leaf = ParsedCertificate::try_from(leaf).map_err(flawed)?;
    let algorithms = qpc_tls::provider().signature_verification_algorithms.all;
    let intermediates = qpc_tls::first_intermediates(intermediates);
    verify_server_cert_signed_by_trust_anchor(&leaf, authorities, intermediates, now, algorithms)
        .map_err(flawed)?;

    let host = host.parse::<Domain>().ok().filter(|host| host.is_below(domain));
    let is_named = |name: &Domain| {
        ServerName::try_from(name.as_str())
            .is_ok_and(|name| verify_server_name(&leaf, &name).is_ok())
    };
    if is_named(domain) || host.as_ref().is_some_and(is_named) {
        return Ok(());
    }
    Err(format!(
        "the certificate that {domain} shows is for another name; it needs one for {domain}"
    ))
}

fn explain(error: &Error, chain: &[CertificateDer<'_>]) -> String {
    use CertificateError::{
        BadSignature, Expired, ExpiredContext, NotValidYet, NotValidYetContext, UnknownIssuer,
    };
    match error {
        Error::InvalidCertificate(UnknownIssuer) if qpc_tls::first_intermediates(&chain[1..]).len() < chain.len() - 1 => {
            "comes with too many intermediates; that domain must take those that it does not need out of `federation_cert`".into()
        }
        Error::InvalidCertificate(UnknownIssuer | BadSignature) => match last_issuer(chain) {
            Some(issuer) => format!(
                "leads to \"{issuer}\", which is not in `federation_ca`; if that is an intermediate, it is missing from the chain in that domain's `federation_cert`"
            ),
            None => "is from no CA in `federation_ca`; that domain must set `federation_cert` to one that is, or be known by its key".into(),
        },
        Error::InvalidCertificate(Expired | ExpiredContext { .. }) => "has expired; that domain must renew it".into(),
        Error::InvalidCertificate(NotValidYet | NotValidYetContext { .. }) => "is not valid yet; check both clocks".into(),
        other => format!("is not usable: {}", quoted(&other.to_string())),
    }
}

/// Who issued the certificate at which the chain breaks off. `None` if it ends in one that signs itself.
fn last_issuer(chain: &[CertificateDer<'_>]) -> Option<String> {
    let parsed: Vec<_> = chain
        .iter()
        .flat_map(|der| x509_parser::parse_x509_certificate(der))
        .map(|(_, it)| it)
        .collect();
    let mut issuers = parsed.iter().map(|certificate| certificate.issuer());
    let missing = issuers.find(|&issuer| parsed.iter().all(|other| other.subject() != issuer))?;
    Some(quoted(&missing.to_string()))
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use qpc_tls::{Authority, parse_certificates, self_signed};

    use super::*;

    #[test]
    fn a_certificate_counts_only_from_a_listed_ca_in_its_time_and_for_the_peers_own_name() {
        let (ours, other) =
            (Authority::generate("ours").unwrap(), Authority::generate("other").unwrap());
        let mut authorities = RootCertStore::empty();
        authorities.add_parsable_certificates(
            parse_certificates(ours.pem().certificate.as_bytes()).unwrap(),
        );
        let judge = |pem: qpc_tls::Pem, host: &str, years_on: u64| {
            let now = UnixTime::since_unix_epoch(Duration::from_secs(
                UnixTime::now().as_secs() + years_on * 366 * 86_400,
            ));
            let chain = parse_certificates(pem.certificate.as_bytes()).unwrap();
            check(&authorities, &chain, &"b.example".parse().unwrap(), host, now)
        };
        let issued = |name| ours.issue(&[name]).unwrap();
        assert_eq!(judge(issued("b.example"), "192.0.2.1", 0), Ok(()));
        assert_eq!(judge(issued("fed.b.example"), "fed.b.example", 0), Ok(()));
        for (outcome, words) in [
            (judge(issued("fed.b.example"), "192.0.2.1", 0), "another name"),
            (judge(issued("shared.example"), "shared.example", 0), "another name"),
            (judge(issued("notb.example"), "notb.example", 0), "another name"),
            (judge(issued("b.example"), "b.example", 11), "expired"),
            (judge(other.issue(&["b.example"]).unwrap(), "b.example", 0), "CN=other"),
            (judge(self_signed(&["b.example"]).unwrap(), "b.example", 0), "from no CA"),
        ] {
            assert!(outcome.as_ref().unwrap_err().contains(words), "{outcome:?}");
        }
    }
}
