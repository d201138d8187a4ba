//! Writes an archive, entry by entry.

use std::{
    cell::RefCell,
    collections::BTreeMap,
    io::{self, Write},
    rc::Rc,
};

use age::{Encryptor, stream::StreamWriter};
use anyhow::Context as _;
use qpc_runtime::Fatal;
use serde::Serialize;

use super::{BLOBS, FILES, FORMAT, HEADER, Header, LOST, MANIFEST, Manifest, manifest::Tally};
use crate::backup::{files::Files, location::Draft, progress::Progress};

pub(crate) struct Writer<'a> {
    tar: tar::Builder<StreamWriter<Ciphertext>>,
    ciphertext: Ciphertext,
    draft: &'a mut Draft,
    progress: &'a Progress,
    tally: Tally,
    taken_at: u64,
}

/// What age has written and the draft has yet to take. age cannot wait for a bucket.
#[derive(Clone, Default)]
struct Ciphertext(Rc<RefCell<Vec<u8>>>);

impl<'a> Writer<'a> {
    pub(crate) async fn begin(
        draft: &'a mut Draft,
        encryptor: Encryptor,
        progress: &'a Progress,
        header: &Header,
        files: &Files,
    ) -> Result<Self, Fatal> {
        let ciphertext = Ciphertext::default();
        let tar =
            tar::Builder::new(encryptor.wrap_output(ciphertext.clone()).context("cannot encrypt")?);
        let taken_at = header.taken_at.unsigned_abs();
        let mut writer =
            Self { tar, ciphertext, draft, progress, tally: Tally::default(), taken_at };
        writer.file(HEADER, &json(header)?).await?;
        for (name, data) in files.below("") {
            writer.file(&format!("{FILES}{name}"), data).await?;
        }
        Ok(writer)
    }

    pub(crate) async fn blob(&mut self, name: &str, data: Option<&[u8]>) -> Result<(), Fatal> {
        self.tally.blob(name, data.is_none());
        let folder = if data.is_some() { BLOBS } else { LOST };
        self.entry(&format!("{folder}{name}"), data.unwrap_or_default()).await
    }

    pub(crate) async fn database(&mut self, piece: &[u8]) -> Result<(), Fatal> {
        let name = self.tally.next_piece();
        self.tally.piece(piece);
        self.entry(&name, piece).await
    }

    pub(crate) async fn finish(mut self, tables: BTreeMap<String, i64>) -> Result<Manifest, Fatal> {
        let manifest = Manifest { format: FORMAT, tables, contents: self.tally.contents() };
        self.entry(MANIFEST, &json(&manifest)?).await?;
        self.tar.into_inner().and_then(StreamWriter::finish).context("cannot encrypt")?;
        self.draft.write(&self.ciphertext.0.take()).await?;
        Ok(manifest)
    }

    async fn file(&mut self, name: &str, data: &[u8]) -> Result<(), Fatal> {
        self.tally.file(name, data);
        self.entry(name, data).await
    }

    async fn entry(&mut self, name: &str, data: &[u8]) -> Result<(), Fatal> {
        append(&mut self.tar, name, data, self.taken_at)
            .with_context(|| format!("cannot add {name}"))?;
        let mut ciphertext = self.ciphertext.0.take();
        self.draft.write(&ciphertext).await?;
        self.progress.advance(ciphertext.len());
        ciphertext.clear();
        self.ciphertext.0.replace(ciphertext);
        Ok(())
    }
}

/// In plain ustar, whose headers have a fixed size.
pub(super) fn append(
    tar: &mut tar::Builder<impl Write>,
    name: &str,
    data: &[u8],
    time: u64,
) -> io::Result<()> {
    let mut header = tar::Header::new_ustar();
    header.set_path(name)?;
    header.set_entry_type(tar::EntryType::Regular);
    header.set_size(data.len() as u64);
    header.set_mode(0o600);
    header.set_uid(0);
    header.set_gid(0);
    header.set_mtime(time);
    header.set_cksum();
    tar.append(&header, data)
}

fn json(document: &impl Serialize) -> anyhow::Result<Vec<u8>> {
    Ok((serde_json::to_string_pretty(document)? + "\n").into())
}

impl Write for Ciphertext {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.borrow_mut().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
