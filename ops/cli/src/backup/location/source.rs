//! The bytes of an archive, for a thread that may block.

use std::{
    fs::File,
    io::{self, Read},
};

use anyhow::anyhow;
use bytes::{Buf, Bytes};
use futures::{StreamExt, stream};
use object_store::{GetOptions, ObjectStore, ObjectStoreExt};
use qpc_runtime::Fatal;
use tokio::sync::mpsc;

use super::{Location, bucket::Object};

/// An object is fetched in ranges, so that a broken connection costs only one of them.
const RANGE_BYTES: u64 = 8 << 20;
const RANGES_UNDER_WAY: usize = 3;

const AGE_MAGIC: &[u8] = b"age-encryption.org/";

pub(crate) struct Source {
    medium: Medium,
    len: u64,
    failure: Option<Fatal>,
}

enum Medium {
    Disk { file: File, name: String },
    Bucket { ranges: mpsc::Receiver<Result<Bytes, Fatal>>, rest: Bytes },
}

impl Location {
    pub(crate) async fn open(&self) -> Result<Source, Fatal> {
        let missing = || anyhow!("there is no {self}; `qpc-ops backup list` shows the archives");
        let len = self.size().await?.ok_or_else(missing)?;
        let medium = match self {
            Self::Disk(path) => {
                let file =
                    File::open(path).map_err(|error| anyhow!("cannot read {self}: {error}"))?;
                Medium::Disk { file, name: self.to_string() }
            }
            Self::Bucket(object) => {
                Medium::Bucket { ranges: fetch(object.clone(), len), rest: Bytes::new() }
            }
        };
        Ok(Source { medium, len, failure: None })
    }

    pub(crate) async fn is_age_file(&self) -> bool {
        let mut start = [0; AGE_MAGIC.len()];
        match self {
            Self::Disk(path) => {
                File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok()
                    && start == AGE_MAGIC
            }
            Self::Bucket(object) => object
                .store
                .get_range(&object.key, 0..start.len() as u64)
                .await
                .is_ok_and(|start| start == AGE_MAGIC),
        }
    }
}

impl Source {
    pub(crate) fn len(&self) -> u64 {
        self.len
    }

    /// Why a read failed, if one did.
    pub(crate) fn failure(&mut self) -> Option<Fatal> {
        self.failure.take()
    }
}

impl Read for Source {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let outcome = match &mut self.medium {
            Medium::Disk { file, name } => {
                file.read(buffer).map_err(|error| anyhow!("cannot read {name}: {error}").into())
            }
            Medium::Bucket { ranges, rest } => {
                let refill =
                    if rest.is_empty() { ranges.blocking_recv().transpose() } else { Ok(None) };
                refill.map(|range| {
                    range.into_iter().for_each(|range| *rest = range);
                    let count = rest.len().min(buffer.len());
                    rest.copy_to_slice(&mut buffer[..count]);
                    count
                })
            }
        };
        outcome.map_err(|failure| {
            self.failure = Some(failure);
            io::ErrorKind::Other.into()
        })
    }
}

fn fetch(object: Object, len: u64) -> mpsc::Receiver<Result<Bytes, Fatal>> {
    let (sender, receiver) = mpsc::channel(1);
    // Each range has a task, so that none times out while the reader is busy.
    let start_fetching = move |start: u64| {
        let object = object.clone();
        tokio::spawn(async move {
            let options = GetOptions {
                range: Some((start..len.min(start + RANGE_BYTES)).into()),
                ..GetOptions::default()
            };
            let get = async { object.store.get_opts(&object.key, options).await?.bytes().await };
            get.await.map_err(|error| object.failed("read", error))
        })
    };
    tokio::spawn(async move {
        let starts = stream::iter((0..len).step_by(RANGE_BYTES as usize));
        let mut ranges = starts.map(start_fetching).buffered(RANGES_UNDER_WAY);
        while let Some(range) = ranges.next().await {
            if sender.send(range.unwrap_or_else(|error| Err(anyhow!(error).into()))).await.is_err()
            {
                break;
            }
        }
    });
    receiver
}
