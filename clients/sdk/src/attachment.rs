//! A file that goes with a message, and the format of its sealed parts.
//!
//! Each part is sealed on its own, with a random nonce, so a transfer can resume at any part and
//! never reuses a nonce. Its context is the file's id, its size and the part's number, so no part
//! can be moved, and none left off.

use std::fmt;

use bytes::Bytes;
use qpc_keyring::Key;
use qpc_wire::{
    AttachmentId,
    limits::{FILE_BYTES, PART_BYTES, PART_OVERHEAD},
    pb,
};
use serde::{Deserialize, Serialize};
use zeroize::Zeroize;

use crate::{Error, Result, device::size_class};

const NAME_BYTES: usize = 255;
const SAFE_NAME_BYTES: usize = 200;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Attachment {
    /// As the sender gave it. Never use it as a path; see [`Attachment::safe_name`].
    pub name: String,
    pub size: u64,
    pub(crate) id: AttachmentId,
    /// BLAKE3 of the file.
    pub(crate) hash: [u8; 32],
    key: FileKey,
}

/// How far a transfer has come, in bytes of the file.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Progress {
    pub done: u64,
    pub total: u64,
    /// Set while the transfer waits for the server to come back.
    pub held_up_by: Option<Error>,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize, Zeroize)]
#[zeroize(drop)]
struct FileKey([u8; 32]);

impl Attachment {
    /// Under a fresh key and id.
    pub(crate) fn new(name: &str, size: u64, hash: [u8; 32]) -> Self {
        let name = name[..name.floor_char_boundary(NAME_BYTES)].to_owned();
        let key = FileKey(*Key::generate().expose());
        Self { name, size, id: AttachmentId(rand::random()), hash, key }
    }

    /// The end of the name, in letters, digits and a few signs. It is one plain file's name on any
    /// system: not hidden, no option, and no path.
    pub fn safe_name(&self) -> String {
        let last = self.name.rsplit(['/', '\\']).find(|part| !part.is_empty()).unwrap_or_default();
        let is_plain = |c: char| {
            c.is_alphanumeric()
                || unicode_normalization::char::is_combining_mark(c)
                || " ._-+,()".contains(c)
        };
        let plain: String = last.chars().map(|c| if is_plain(c) { c } else { '_' }).collect();
        let end = &plain[plain.ceil_char_boundary(plain.len().saturating_sub(SAFE_NAME_BYTES))..];
        match end.trim_start_matches(['.', '-', ' ']).trim_end_matches(['.', ' ']) {
            "" => "file".into(),
            name => name.into(),
        }
    }

    /// An empty file has one too.
    pub(crate) fn parts(&self) -> u32 {
        self.size.div_ceil(PART_BYTES).max(1) as u32
    }

    /// The bytes of the file in the parts before `number`.
    pub(crate) fn offset(&self, number: u32) -> u64 {
        self.size.min(u64::from(number) * PART_BYTES)
    }

    pub(crate) fn sealed_size(&self) -> u64 {
        let last = self.parts() - 1;
        self.offset(last)
            + size_class(self.part_len(last)) as u64
            + u64::from(self.parts()) * PART_OVERHEAD
    }

    /// The last part is padded as messages are, so the server sees only a class of sizes.
    pub(crate) fn seal(&self, number: u32, mut plaintext: Vec<u8>) -> Bytes {
        plaintext.resize(size_class(self.part_len(number)), 0);
        self.key().seal(&self.context(number), &plaintext).into()
    }

    pub(crate) fn open(&self, number: u32, sealed: &[u8]) -> Result<Vec<u8>> {
        let opened = self.key().open(&self.context(number), sealed).ok();
        let mut plaintext =
            opened.filter(|part| part.len() >= self.part_len(number)).ok_or_else(|| {
                Error::Proof(
                    "the server's copy of the file is not what its sender sealed; ask for it again"
                        .into(),
                )
            })?;
        plaintext.truncate(self.part_len(number));
        // It is on its way to a plain file, so wiping it would only take time.
        Ok(std::mem::take(&mut plaintext))
    }

    pub(crate) fn part_len(&self, number: u32) -> usize {
        (self.offset(number + 1) - self.offset(number)) as usize
    }

    pub(crate) fn encode(&self, text: &str) -> pb::AttachedFile {
        pb::AttachedFile {
            text: text.into(),
            name: self.name.clone(),
            size: self.size,
            id: self.id.into(),
            key: Bytes::copy_from_slice(&self.key.0),
            hash: Bytes::copy_from_slice(&self.hash),
        }
    }

    /// The attachment and the text.
    pub(crate) fn decode(file: pb::AttachedFile) -> Option<(Self, String)> {
        let attachment = Self {
            name: Some(file.name).filter(|name| (1..=NAME_BYTES).contains(&name.len()))?,
            size: Some(file.size).filter(|&size| size <= FILE_BYTES)?,
            id: AttachmentId::parse(&file.id).ok()?,
            hash: file.hash[..].try_into().ok()?,
            key: FileKey(file.key[..].try_into().ok()?),
        };
        Some((attachment, file.text))
    }

    fn key(&self) -> Key {
        Key::derive(&self.key.0, "qpc attachment v1")
    }

    fn context(&self, number: u32) -> Vec<u8> {
        [self.id.as_slice(), &self.size.to_be_bytes(), &number.to_be_bytes()].concat()
    }
}

impl fmt::Debug for FileKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("FileKey(..)")
    }
}

#[cfg(test)]
mod tests {
    use qpc_wire::limits::SEALED_PART_BYTES;

    use super::*;

    #[test]
    fn parts_have_the_sizes_that_the_server_expects_and_open_only_in_their_place() {
        let limits = pb::Limits { attachment_bytes: PART_BYTES + 1, ..pb::Limits::DEFAULT };
        for size in [0, 1, 257, 70_000, PART_BYTES, PART_BYTES + 1] {
            let file = Attachment::new("a", size, [0; 32]);
            let plain = |number| vec![7; file.part_len(number)];
            let parts: Vec<_> =
                (0..file.parts()).map(|number| file.seal(number, plain(number))).collect();
            assert_eq!(parts.concat().len() as u64, file.sealed_size());
            assert!(file.sealed_size() <= limits.sealed_attachment_bytes());
            assert!(parts.iter().rev().skip(1).all(|part| part.len() as u64 == SEALED_PART_BYTES));
            for (number, part) in (0..).zip(&parts) {
                assert_eq!(file.open(number, part).unwrap(), plain(number));
                assert!(file.open(number + 1, part).is_err());
                assert!(Attachment { size: size + 1, ..file.clone() }.open(number, part).is_err());
            }
        }
    }

    #[test]
    fn a_safe_name_keeps_writing_and_loses_paths() {
        let long = "é".repeat(120) + ".pdf";
        for (given, safe) in [
            ("Übersicht 2 (final).pdf", "Übersicht 2 (final).pdf"),
            ("../../.ssh/authorized_keys", "authorized_keys"),
            ("C:\\x\\.bashrc", "bashrc"),
            ("/etc/", "etc"),
            ("..", "file"),
            ("-rf $(x)\n\u{202e}\0", "rf _(x)___"),
            (&long, &long[44..]),
        ] {
            assert_eq!(Attachment::new(given, 0, [0; 32]).safe_name(), safe);
        }
    }
}

#[cfg(test)]
mod fuzz {
    use std::path::{Component, Path};

    use prost::Message;

    use super::*;

    #[test]
    fn whatever_a_sender_writes_has_a_plain_name_and_parts_that_add_up() {
        let sample =
            Attachment::new("../a/.b c.txt", 3 << 20, [1; 32]).encode("hi").encode_to_vec();
        qpc_fuzz::fuzz("attached-file", &[sample], |bytes| {
            let Some((file, _)) = pb::AttachedFile::decode(bytes).ok().and_then(Attachment::decode)
            else {
                return false;
            };
            let name = file.safe_name();
            assert!(Path::new(&name).components().eq([Component::Normal(name.as_ref())]));
            assert!(!name.starts_with(['.', '-']) && name.len() <= SAFE_NAME_BYTES);
            assert_eq!(file.offset(file.parts()), file.size);
            true
        });
    }
}
