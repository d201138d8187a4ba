use qpc_fuzz::{fuzz, fuzz_slow};
use rustls::pki_types::{PrivateKeyDer, pem::PemObject};

use crate::{Authority, Identity, Pem, parse_certificates};

fn chain() -> (String, Pem) {
    let authority = Authority::generate("test").unwrap();
    let leaf = authority.issue(&["a.example"]).unwrap();
    (format!("\u{feff}{}a note\r\n{}", authority.pem().certificate, leaf.certificate), leaf)
}

#[test]
fn each_certificate_that_is_read_is_one_whole_der_value_that_reads_as_itself() {
    let (chain, leaf) = chain();
    let der = parse_certificates(leaf.certificate.as_bytes()).unwrap()[0].to_vec();
    let utf16 = chain.encode_utf16().flat_map(u16::to_le_bytes).collect();
    fuzz("certificates", &[chain.into_bytes(), utf16, der], |file| {
        let Some(certificates) = parse_certificates(file) else { return false };
        assert!(!certificates.is_empty());
        for certificate in certificates {
            use x509_parser::asn1_rs::{Any, FromBer};
            assert_eq!(Any::from_ber(&certificate).unwrap().0, b"");
            assert_eq!(parse_certificates(&certificate).unwrap(), [certificate]);
        }
        true
    });
}

#[test]
fn a_key_that_is_read_is_the_key_of_the_certificate_that_is_served_first() {
    let (chain, leaf) = chain();
    let own = parse_certificates(leaf.certificate.as_bytes()).unwrap().remove(0);
    let der = PrivateKeyDer::from_pem_slice(leaf.key.as_bytes()).unwrap().secret_der().to_vec();
    fuzz_slow("private-key", &[leaf.key.as_bytes(), &der], |key| {
        let read = Identity::parse(("cert".as_ref(), chain.as_bytes()), ("key".as_ref(), key));
        let Ok(Identity(pair)) = read else { return false };
        assert_eq!((&pair.cert[0], pair.cert.len(), pair.keys_match()), (&own, 2, Ok(())));
        true
    });
}
