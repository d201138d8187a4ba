//! Takes a decrypted archive apart, and trusts nothing in it.

use std::io::{self, Read};

use bytes::Bytes;
use qpc_cache::backup::Object;

use super::{
    BLOBS, ENTRY_BYTES, FILES, HEADER, Header, LOST, MANIFEST, Manifest, is_plain_path,
    manifest::Tally,
};
use crate::backup::files::Files;

/// What comes before the bulk.
#[derive(PartialEq)]
pub(crate) struct Front {
    pub(crate) header: Header,
    pub(crate) files: Files,
}

pub(crate) enum Piece {
    Blob(Object),
    Database(Bytes),
    /// Only after the last byte has been read, and every checksum has been found right.
    End(Manifest),
}

pub(super) enum Item {
    Front(Box<Front>),
    Piece(Piece),
}

#[derive(Debug)]
pub(super) enum Flaw {
    /// It completes "the archive is damaged:".
    Damaged(String),
    Newer(u64),
    NoBackup,
}

/// Hands on the front and then each piece, until `take` says that it wants no more.
pub(super) fn scan(plaintext: impl Read, mut take: impl FnMut(Item) -> bool) -> Result<(), Flaw> {
    let (mut tar, mut tally) = (tar::Archive::new(plaintext), Tally::default());
    // Raw, since the library would read a long name or an extension of any size into memory.
    let mut entries = tar.entries()?.raw(true);
    let mut next = || read(entries.next().ok_or_else(|| damaged("it ends before its manifest"))??);

    let (mut name, mut data) = next()?;
    if name != HEADER {
        return Err(Flaw::NoBackup);
    }
    let mut front = Front { header: Header::parse(&data)?, files: Files::default() };
    loop {
        tally.file(&name, &data);
        (name, data) = next()?;
        let Some(file) = name.strip_prefix(FILES) else { break };
        front.files.add(file, data.to_vec()).map_err(Flaw::Damaged)?;
    }
    if !take(Item::Front(front.into())) {
        return Ok(());
    }

    while let Some(blob) = name.strip_prefix(BLOBS).or(name.strip_prefix(LOST)) {
        let is_lost = name.starts_with(LOST);
        tally.blob(blob, is_lost);
        if !is_lost {
            let object = Object::named(blob, data)
                .ok_or_else(|| damaged(&format!("{name} fails its checksum")))?;
            if !take(Item::Piece(Piece::Blob(object))) {
                return Ok(());
            }
        }
        (name, data) = next()?;
    }
    while name == tally.next_piece() {
        tally.piece(&data);
        if !take(Item::Piece(Piece::Database(data))) {
            return Ok(());
        }
        (name, data) = next()?;
    }
    if name != MANIFEST {
        return Err(damaged(&format!("the entry {name:?} is out of place")));
    }
    let manifest = Manifest::parse(&data)?;
    if manifest.contents != tally.contents() || manifest.contents.database_pieces == 0 {
        return Err(damaged("its entries do not match the checksums in its manifest"));
    } else if entries.next().transpose()?.is_some() {
        return Err(damaged("it goes on after its manifest"));
    }
    // age tells that a stream is whole only at its very end.
    io::copy(&mut tar.into_inner(), &mut io::sink())?;
    take(Item::Piece(Piece::End(manifest)));
    Ok(())
}

fn read(mut entry: tar::Entry<'_, impl Read>) -> Result<(String, Bytes), Flaw> {
    let name = String::from_utf8_lossy(&entry.path_bytes()).into_owned();
    if !is_plain_path(&name) || !entry.header().entry_type().is_file() {
        return Err(damaged(&format!("the entry {name:?} is no plain file inside it")));
    } else if entry.size() > ENTRY_BYTES as u64 {
        return Err(damaged(&format!("the entry {name:?} is too large")));
    }
    let mut data = vec![0; entry.size() as usize];
    entry.read_exact(&mut data)?;
    Ok((name, data.into()))
}

fn damaged(cause: &str) -> Flaw {
    Flaw::Damaged(cause.into())
}

impl From<io::Error> for Flaw {
    fn from(error: io::Error) -> Self {
        Self::Damaged(format!("it has been cut short or altered ({error})"))
    }
}

#[cfg(test)]
mod fuzz {
    use super::{
        super::{FORMAT, manifest, write::append},
        *,
    };

    fn sample() -> Vec<u8> {
        let (mut tar, mut tally) = (tar::Builder::new(Vec::new()), Tally::default());
        for (name, data) in [(HEADER, manifest::fuzz::HEADER), ("files/settings/db_key", "key")] {
            tally.file(name, data.as_bytes());
            append(&mut tar, name, data.as_bytes(), 0).unwrap();
        }
        let hash = blake3::hash(b"blob").to_string();
        let blob = format!("{}/{hash}-7", &hash[..2]);
        tally.blob(&blob, false);
        append(&mut tar, &format!("{BLOBS}{blob}"), b"blob", 0).unwrap();
        append(&mut tar, &tally.next_piece(), b"dump", 0).unwrap();
        tally.piece(b"dump");
        let manifest = Manifest { format: FORMAT, tables: [].into(), contents: tally.contents() };
        append(&mut tar, MANIFEST, &serde_json::to_vec(&manifest).unwrap(), 0).unwrap();
        tar.into_inner().unwrap()
    }

    #[test]
    fn an_archive_reaches_its_end_only_with_all_that_was_put_in() {
        qpc_fuzz::fuzz("backup-archive", &[sample()], |bytes| {
            let mut seen = Vec::new();
            let outcome = scan(bytes, |item| {
                seen.push(match item {
                    Item::Front(front) => {
                        front.files.get("settings/db_key").unwrap_or_default().to_vec()
                    }
                    Item::Piece(Piece::Blob(_)) => b"blob".to_vec(),
                    Item::Piece(Piece::Database(data)) => data.to_vec(),
                    Item::Piece(Piece::End(_)) => b"end".to_vec(),
                });
                true
            });
            assert_eq!(outcome.is_ok(), seen.last().is_some_and(|last| last == b"end"));
            assert!(outcome.is_err() || seen.join(&b' ') == b"key blob dump end");
            outcome.is_ok()
        });
    }
}
