//! Reads certificates and keys: PEM or DER, with whatever an editor or a tool left around them.

use std::{
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
    sync::Arc,
};

use base64::{Engine, prelude::BASE64_STANDARD};
use rustls::{
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::ParsedCertificate,
    sign::CertifiedKey,
};
use x509_parser::asn1_rs::{Any, FromDer};
use zeroize::Zeroizing;

const MAX_FILE_BYTES: u64 = 4 << 20;

#[derive(Debug, thiserror::Error)]
pub enum FileError {
    #[error("cannot read {path}: {cause}")]
    Unreadable { path: PathBuf, cause: io::Error },
    #[error("{0} holds no valid certificate; give an X.509 certificate or chain as PEM or DER")]
    NoCertificate(PathBuf),
    #[error(
        "{0} holds no usable private key; give a PKCS#8, SEC1 or PKCS#1 key as PEM or DER, with no passphrase"
    )]
    NoKey(PathBuf),
    #[error(
        "the key {key} does not match the certificate {certificate}; give the key that the certificate was issued for"
    )]
    Mismatch { certificate: PathBuf, key: PathBuf },
}

/// A certificate chain with its private key.
#[derive(Clone, Debug)]
pub struct Identity(pub Arc<CertifiedKey>);

impl Identity {
    pub fn read(certificate: &Path, key: &Path) -> Result<Self, FileError> {
        Self::parse((certificate, &read(certificate)?), (key, &read(key)?))
    }

    /// Takes each file as its name, for errors, and its content.
    pub fn parse(certificate: (&Path, &[u8]), key: (&Path, &[u8])) -> Result<Self, FileError> {
        let mut chain = parse_certificates(certificate.1)
            .ok_or_else(|| FileError::NoCertificate(certificate.0.into()))?;
        let signer = parse_key(key.1)
            .and_then(|der| crate::provider().key_provider.load_private_key(der).ok())
            .ok_or_else(|| FileError::NoKey(key.0.into()))?;
        // TLS wants the server's own certificate first, and people often paste it last.
        let own = chain
            .iter()
            .position(|candidate| {
                CertifiedKey::new(vec![candidate.clone()], signer.clone()).keys_match().is_ok()
            })
            .ok_or_else(|| FileError::Mismatch {
                certificate: certificate.0.into(),
                key: key.0.into(),
            })?;
        chain[..=own].rotate_right(1);
        Ok(Self(Arc::new(CertifiedKey::new(chain, signer))))
    }

    /// When the certificate expires, in seconds since 1970.
    pub fn expires_at(&self) -> Option<i64> {
        Some(crate::Facts::of(self.0.cert.first()?)?.expires_at)
    }
}

pub fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, FileError> {
    parse_certificates(&read(path)?).ok_or_else(|| FileError::NoCertificate(path.into()))
}

/// At least one certificate, and none that is damaged.
pub fn parse_certificates(file: &[u8]) -> Option<Vec<CertificateDer<'static>>> {
    let certificates = match pem_blocks(file) {
        Some(pem) => {
            CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>().ok()?
        }
        None => der_values(file)?,
    };
    let valid = |der: &CertificateDer<'_>| {
        ParsedCertificate::try_from(der).is_ok()
            || x509_parser::parse_x509_certificate(der).is_ok_and(|(rest, _)| rest.is_empty())
    };
    (!certificates.is_empty() && certificates.iter().all(valid)).then_some(certificates)
}

/// The reverse of [`parse_certificates`].
pub fn to_pem<'a>(certificates: impl IntoIterator<Item = &'a CertificateDer<'a>>) -> String {
    certificates.into_iter().map(|der| pem_block("CERTIFICATE", der)).collect()
}

/// A key file of any form, as PEM.
pub fn key_to_pem(file: &[u8]) -> Option<Zeroizing<String>> {
    let key = parse_key(file)?;
    let label = match key {
        PrivateKeyDer::Pkcs1(_) => "RSA PRIVATE KEY",
        PrivateKeyDer::Sec1(_) => "EC PRIVATE KEY",
        _ => "PRIVATE KEY",
    };
    Some(Zeroizing::new(pem_block(label, key.secret_der())))
}

fn pem_block(label: &str, der: &[u8]) -> String {
    let lines: String = der.chunks(48).map(|line| BASE64_STANDARD.encode(line) + "\n").collect();
    format!("-----BEGIN {label}-----\n{lines}-----END {label}-----\n")
}

pub(crate) fn read(path: &Path) -> Result<Zeroizing<Vec<u8>>, FileError> {
    let mut content = Zeroizing::new(Vec::new());
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut content))
        .and_then(|size| match size as u64 {
            ..=MAX_FILE_BYTES => Ok(content),
            _ => Err(io::Error::other("it is larger than 4 MiB")),
        })
        .map_err(|cause| FileError::Unreadable { path: path.into(), cause })
}

fn parse_key(file: &[u8]) -> Option<PrivateKeyDer<'static>> {
    match pem_blocks(file) {
        Some(pem) => PrivateKeyDer::from_pem_slice(pem.as_bytes()).ok(),
        None => PrivateKeyDer::try_from(file).ok().map(|key| key.clone_key()),
    }
}

/// DER files that were joined, less a line end that an editor added.
fn der_values(mut file: &[u8]) -> Option<Vec<CertificateDer<'static>>> {
    let mut values = Vec::new();
    while !file.trim_ascii_start().is_empty() {
        let (rest, _) = Any::from_der(file).ok()?;
        values.push(file[..file.len() - rest.len()].to_vec().into());
        file = rest;
    }
    Some(values)
}

/// The file as tidy PEM, or `None` if it is not PEM.
fn pem_blocks(file: &[u8]) -> Option<Zeroizing<String>> {
    // Text around the blocks may be in any code page; the blocks themselves are ASCII.
    let text = Zeroizing::new(
        qpc_text::decode(file).unwrap_or_else(|_| String::from_utf8_lossy(file).into_owned()),
    );
    // Joining two files leaves a byte-order mark, or no line end, between their blocks.
    let text = Zeroizing::new(text.replace("-----BEGIN ", "\n-----BEGIN "));
    let lines =
        text.lines().map(|line| line.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}'));
    text.contains("-----BEGIN ")
        .then(|| Zeroizing::new(lines.collect::<Vec<_>>().join("\n") + "\n"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Authority, self_signed};

    fn parse(certificate: &[u8], key: &[u8]) -> Result<Identity, FileError> {
        Identity::parse(("cert".as_ref(), certificate), ("key".as_ref(), key))
    }

    #[test]
    fn pem_is_read_however_it_was_saved() {
        let pair = self_signed(&["a.example"]).unwrap();
        let expected = parse_certificates(pair.certificate.as_bytes()).unwrap();
        let savings: [fn(&str) -> Vec<u8>; 7] = [
            |pem| format!("\u{feff}{pem}").into(),
            |pem| pem.replace('\n', "\r\n").into(),
            |pem| format!("Bag Attributes\n    friendlyName: chat\n{pem}\nthe end").into(),
            |pem| [b"subject=Caf\xe9\n", pem.as_bytes()].concat(),
            |pem| format!("  {}", pem.replace('\n', " \n  ")).into(),
            |pem| pem.trim_end().into(),
            |pem| format!("\u{feff}{pem}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        ];
        for save in savings {
            assert_eq!(parse(&save(&pair.certificate), &save(&pair.key)).unwrap().0.cert, expected);
        }
        let der_key = parse_key(pair.key.as_bytes()).unwrap();
        assert_eq!(parse(&expected[0], der_key.secret_der()).unwrap().0.cert, expected);
    }

    #[test]
    fn a_chain_pasted_backwards_with_its_key_serves_the_leaf_first() {
        let authority = Authority::generate("test").unwrap();
        let leaf = authority.issue(&["a.example"]).unwrap();
        let file = format!(
            "{}\u{feff}{}{}",
            authority.pem().certificate.trim_end(),
            leaf.certificate,
            *leaf.key
        );
        let chain = parse(file.as_bytes(), file.as_bytes()).unwrap().0.cert.clone();
        assert_eq!(chain.len(), 2);
        assert_eq!(chain[..1], parse_certificates(leaf.certificate.as_bytes()).unwrap());
    }

    #[test]
    fn joined_der_files_give_each_certificate_without_what_follows_it() {
        let pem = [(); 2].map(|()| self_signed(&["a.example"]).unwrap().certificate).concat();
        let both = parse_certificates(pem.as_bytes()).unwrap();
        let joined = |end: &[u8]| parse_certificates(&[&both[0], &both[1], end].concat());
        assert_eq!(joined(b"\r\n").as_ref(), Some(&both));
        assert_eq!(joined(b"junk"), None);
    }

    #[test]
    fn each_wrong_file_is_named() {
        let (one, other) =
            (self_signed(&["a.example"]).unwrap(), self_signed(&["a.example"]).unwrap());
        let certificate = one.certificate.as_bytes();
        assert!(matches!(
            parse(certificate, other.key.as_bytes()),
            Err(FileError::Mismatch { .. })
        ));
        assert!(matches!(parse(certificate, certificate), Err(FileError::NoKey(_))));
        for file in [b"", one.key.as_bytes(), &certificate[..200]] {
            assert!(matches!(parse(file, one.key.as_bytes()), Err(FileError::NoCertificate(_))));
        }
    }
}
