//! The two documents that describe an archive.

use std::collections::BTreeMap;

use qpc_identity::Domain;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{is_plain_path, scan::Flaw};

pub(crate) const FORMAT: u64 = 1;

/// The last second that RFC 3339 can write.
const LATEST: i64 = 253_402_300_799;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Header {
    pub(crate) format: u64,
    /// The version of the qpc-ops that wrote it.
    pub(crate) release: String,
    pub(crate) domain: String,
    /// When the snapshot was taken, in seconds since 1970.
    pub(crate) taken_at: i64,
    /// The id in the names of the cache's objects.
    pub(crate) store: String,
    /// The major versions of the server and of `pg_dump`.
    pub(crate) postgres: u32,
    pub(crate) pg_dump: u32,
    /// The last migration of each schema.
    pub(crate) migrations: BTreeMap<String, i64>,
    /// The name of the configuration file in `files/config/`.
    pub(crate) configuration: Option<String>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Manifest {
    pub(crate) format: u64,
    /// The rows of each `schema.table`.
    pub(crate) tables: BTreeMap<String, i64>,
    pub(crate) contents: Contents,
}

/// Checksums are BLAKE3, in hexadecimal.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Contents {
    /// Of the header and of each entry in `files/`.
    pub(crate) files: BTreeMap<String, String>,
    pub(crate) blobs: u64,
    pub(crate) lost_blobs: u64,
    /// Of the names of both kinds, a line each. A blob's name holds its own checksum.
    pub(crate) blob_names: String,
    pub(crate) database_pieces: u64,
    /// Of the pieces together.
    pub(crate) database: String,
}

impl Header {
    pub(super) fn parse(bytes: &[u8]) -> Result<Self, Flaw> {
        let header: Self = parse("header", bytes)?;
        // The store's id and the configuration's name become parts of paths.
        let is_sound = header.domain.parse::<Domain>().is_ok()
            && (0..=LATEST).contains(&header.taken_at)
            && (1..=64).contains(&header.store.len())
            && header.store.bytes().all(|byte| byte.is_ascii_alphanumeric())
            && header.configuration.iter().all(|name| is_plain_path(name) && !name.contains('/'));
        if is_sound {
            Ok(header)
        } else {
            Err(Flaw::Damaged("its header has a value that no backup has".into()))
        }
    }
}

impl Manifest {
    pub(super) fn parse(bytes: &[u8]) -> Result<Self, Flaw> {
        parse("manifest", bytes)
    }
}

/// The format comes first, since a newer one may have other fields.
fn parse<T: DeserializeOwned>(what: &str, bytes: &[u8]) -> Result<T, Flaw> {
    let damaged = |error| Flaw::Damaged(format!("its {what} cannot be read: {error}"));
    let tree: serde_json::Value = serde_json::from_slice(bytes).map_err(damaged)?;
    match tree["format"].as_u64() {
        Some(FORMAT) => serde_json::from_value(tree).map_err(damaged),
        Some(format) if format > FORMAT => Err(Flaw::Newer(format)),
        _ => Err(Flaw::Damaged(format!("its {what} names no format"))),
    }
}

/// The checksum of a list of blobs.
#[derive(Default)]
pub(crate) struct Names(blake3::Hasher);

impl Names {
    pub(crate) fn add(&mut self, name: &str) {
        self.0.update(name.as_bytes()).update(b"\n");
    }

    pub(crate) fn checksum(&self) -> String {
        self.0.finalize().to_string()
    }
}

/// Adds up the entries, alike for the writer and the reader.
#[derive(Default)]
pub(super) struct Tally {
    contents: Contents,
    names: Names,
    database: blake3::Hasher,
}

impl Tally {
    pub(super) fn file(&mut self, entry: &str, data: &[u8]) {
        self.contents.files.insert(entry.into(), blake3::hash(data).to_string());
    }

    pub(super) fn blob(&mut self, name: &str, is_lost: bool) {
        self.names.add(name);
        *if is_lost { &mut self.contents.lost_blobs } else { &mut self.contents.blobs } += 1;
    }

    pub(super) fn next_piece(&self) -> String {
        super::database_piece(self.contents.database_pieces)
    }

    pub(super) fn piece(&mut self, data: &[u8]) {
        self.database.update(data);
        self.contents.database_pieces += 1;
    }

    pub(super) fn contents(&self) -> Contents {
        let (blob_names, database) = (self.names.checksum(), self.database.finalize().to_string());
        Contents { blob_names, database, ..self.contents.clone() }
    }
}

#[cfg(test)]
pub(super) mod fuzz {
    use super::*;

    /// As format 1 was first written. It must stay readable.
    pub(crate) const HEADER: &str = r#"{"format":1,"release":"0.1.0","domain":"a.example","taken_at":1798140000,"store":"0123456789abcdef","postgres":15,"pg_dump":17,"migrations":{"auth":4},"configuration":"qpc-server.toml"}"#;
    const MANIFEST: &str = r#"{"format":1,"tables":{"auth.accounts":2},"contents":{"files":{"header.json":"af13"},"blobs":3,"lost_blobs":0,"blob_names":"49b9","database_pieces":1,"database":"f5f9"}}"#;

    #[test]
    fn a_header_that_is_read_has_the_known_format_and_leads_out_of_no_folder() {
        assert!(matches!(Header::parse(br#"{"format":2}"#), Err(Flaw::Newer(2))));
        assert!(Header::parse(HEADER.replace("0123", "/../").as_bytes()).is_err());
        qpc_fuzz::fuzz("backup-header", &[HEADER], |bytes| {
            let Ok(header) = Header::parse(bytes) else { return false };
            assert_eq!(header.format, FORMAT);
            for name in header.configuration.iter().chain([&header.store]) {
                assert_eq!(std::path::Path::new(name).file_name(), Some(name.as_ref()));
            }
            assert!(crate::output::time(header.taken_at).ends_with('Z'));
            true
        });
    }

    #[test]
    fn a_manifest_that_is_read_has_the_known_format_and_is_written_as_it_was_read() {
        qpc_fuzz::fuzz("backup-manifest", &[MANIFEST], |bytes| {
            let Ok(manifest) = Manifest::parse(bytes) else { return false };
            assert_eq!(manifest.format, FORMAT);
            assert_eq!(Manifest::parse(&serde_json::to_vec(&manifest).unwrap()).unwrap(), manifest);
            true
        });
    }
}
