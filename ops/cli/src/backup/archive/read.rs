//! Reads an archive once through. It is decrypted and checked on a thread of its own, beside
//! whatever is done with its pieces.

use std::{fmt, io::BufReader};

use anyhow::anyhow;
use qpc_runtime::Fatal;
use tokio::{sync::mpsc, task::spawn_blocking};

use super::{
    FORMAT, Manifest,
    scan::{Flaw, Front, Item, Piece, scan},
};
use crate::{
    backup::{
        encryption::Identities,
        location::{Location, Source},
        progress::Progress,
    },
    output::plain,
};

const PIECES_AHEAD: usize = 4;
const BUFFER_BYTES: usize = 256 * 1024;

pub(crate) struct Reader {
    items: mpsc::Receiver<Result<Item, Fatal>>,
    /// Of the file.
    pub(crate) bytes: u64,
}

/// An archive that no key and no release will restore.
#[derive(Debug)]
pub(crate) struct Damaged(String);

impl Reader {
    /// `doing` names the progress.
    pub(crate) async fn open(
        location: &Location,
        identities: &Identities,
        doing: &'static str,
    ) -> Result<(Front, Self), Fatal> {
        let mut source = location.open().await?;
        let (sender, items) = mpsc::channel(PIECES_AHEAD);
        let (identities, name, bytes) = (identities.clone(), location.to_string(), source.len());
        spawn_blocking(move || {
            let take = |item| sender.blocking_send(Ok(item)).is_ok();
            if let Err(error) = read(&mut source, &identities, &name, doing, take) {
                // What fails to arrive looks cut short, and is not.
                let _ = sender.blocking_send(Err(source.failure().unwrap_or(error)));
            }
        });
        let mut reader = Self { items, bytes };
        match reader.items.recv().await.transpose()? {
            Some(Item::Front(front)) => Ok((*front, reader)),
            _ => Err(stopped()),
        }
    }

    pub(crate) async fn next(&mut self) -> Result<Piece, Fatal> {
        match self.items.recv().await.transpose()? {
            Some(Item::Piece(piece)) => Ok(piece),
            _ => Err(stopped()),
        }
    }

    /// Reads the rest only to check it.
    pub(crate) async fn check(mut self) -> Result<Manifest, Fatal> {
        loop {
            if let Piece::End(manifest) = self.next().await? {
                return Ok(manifest);
            }
        }
    }
}

impl Damaged {
    pub(crate) fn because(name: impl fmt::Display, cause: &str) -> Fatal {
        anyhow!(Self(format!(
            "{name} is damaged: {}; use another copy, or another backup",
            plain(cause)
        )))
        .into()
    }
}

impl fmt::Display for Damaged {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

fn read(
    source: &mut Source,
    identities: &Identities,
    name: &str,
    doing: &'static str,
    take: impl FnMut(Item) -> bool,
) -> Result<(), Fatal> {
    let progress = Progress::new(doing, Some(source.len()));
    let ciphertext = BufReader::with_capacity(BUFFER_BYTES, progress.watch(source));
    scan(identities.decrypt(ciphertext, name)?, take).map_err(|flaw| match flaw {
        Flaw::Damaged(cause) => Damaged::because(name, &cause),
        Flaw::Newer(format) => anyhow!(
            "{name} has format {format}, which is newer than this release's format {FORMAT}; use the release that wrote it"
        )
        .into(),
        Flaw::NoBackup => anyhow!("{name} is no backup; give a file from `qpc-ops backup create`").into(),
    })
}

fn stopped() -> Fatal {
    anyhow!("reading the archive stopped early; run this again").into()
}
