//! Reads an artifact, one checked blob at a time.

use std::{fs::File, ops::Range, sync::Arc};

use bytes::Bytes;
use futures::{Stream, StreamExt, stream};
use qpc_runtime::Fault;
use tokio_util::task::AbortOnDropHandle;

use super::{Artifact, PART_BYTES};
use crate::{
    Cache,
    blob::Blob,
    file::{self, FileId, Kind},
    store::StoreError,
    uses::{HOLD, Hold},
};

/// Runs of blobs that are read while an earlier one is sent.
const READ_AHEAD: usize = 3;

/// Files take no memory, so a run has several, which saves waking a thread for each.
const FILES_PER_RUN: usize = 4;

/// Less than this is sent sooner from memory, together with the answer's head.
const SMALLEST_FILE_PIECE: usize = 64 * 1024;

/// Checked bytes of one blob.
pub(crate) enum Piece {
    Bytes(Bytes),
    File(File, Range<usize>),
}

/// A range of an artifact whose first bytes have been read.
pub(crate) struct Download {
    cache: Arc<Cache>,
    file: FileId,
    first: Piece,
    takes_files: bool,
    /// Each further blob, with the part of it that is wanted.
    rest: Vec<(Blob, Range<usize>)>,
    hold: Option<Hold>,
}

impl Download {
    /// `None` if the artifact was replaced or removed since it was found. From here on that does
    /// the download no harm. With `takes_files`, pieces may be files.
    pub(crate) async fn start(
        cache: &Arc<Cache>,
        artifact: &Artifact,
        range: Range<u64>,
        takes_files: bool,
    ) -> Result<Option<Self>, Fault> {
        let (file, takes_files) = (artifact.file, takes_files && cache.store.has_files());
        let (blobs, hold) = if range.end <= PART_BYTES {
            (Vec::from_iter(artifact.first_blob.clone()), None)
        } else {
            let blobs = cache.in_time(hold_blobs(cache, file, &range)).await?;
            if blobs.is_empty() {
                return Ok(None);
            }
            (blobs, Some(cache.uses.hold(file)))
        };
        let mut pieces = blobs.into_iter().zip(range.start / PART_BYTES..).map(|(blob, number)| {
            let within = |at: u64| at.saturating_sub(number * PART_BYTES).min(blob.len()) as usize;
            let wanted = within(range.start)..within(range.end);
            (blob, wanted)
        });
        let first = match pieces.next() {
            None => Some(Piece::Bytes(Bytes::new())),
            Some(piece) => read_run(cache, file, vec![piece], takes_files).await.remove(0)?,
        };
        let rest = pieces.collect();
        Ok(first.map(|first| Self { cache: cache.clone(), file, first, takes_files, rest, hold }))
    }

    /// It fails, short of the range's end, at the first blob that does not pass its check.
    pub(crate) fn into_stream(self) -> impl Stream<Item = anyhow::Result<Piece>> + Send {
        let Self { cache, file, first, takes_files, rest, hold } = self;
        let reads = stream::iter(rest).chunks(if takes_files { FILES_PER_RUN } else { 1 }).map(
            move |run| {
                let (cache, _hold) = (cache.clone(), &hold);
                // A task of its own, since the stream is not polled while the client takes a blob.
                AbortOnDropHandle::new(tokio::spawn(async move {
                    read_run(&cache, file, run, takes_files).await
                }))
            },
        );
        let rest = reads
            .buffered(READ_AHEAD)
            .flat_map(|run| {
                stream::iter(
                    run.unwrap_or_else(|error| vec![Err(anyhow::Error::from(error).into())]),
                )
            })
            .map(|outcome| outcome?.ok_or_else(|| anyhow::anyhow!("the artifact is gone")));
        stream::iter([Ok(first)]).chain(rest)
    }
}

/// The blobs that cover `range`, in order. None if the file is no longer stored.
async fn hold_blobs(cache: &Cache, file: FileId, range: &Range<u64>) -> sqlx::Result<Vec<Blob>> {
    sqlx::query_as!(
        Blob,
        "WITH file AS (
             UPDATE cache.files SET held_until = now() + make_interval(secs => $2)
             WHERE id = $1 AND state = 'stored' RETURNING id
         )
         SELECT blobs.id, hash, size, checksum FROM cache.parts JOIN cache.blobs ON blobs.id = blob
         WHERE file IN (TABLE file) AND number >= $3::bigint AND number < $4::bigint ORDER BY number",
        file.0,
        HOLD.as_secs_f64(),
        (range.start / PART_BYTES).cast_signed(),
        range.end.div_ceil(PART_BYTES).cast_signed(),
    )
    .fetch_all(&cache.pool)
    .await
}

/// The outcome for each blob, up to the first that fails.
async fn read_run(
    cache: &Cache,
    file: FileId,
    run: Vec<(Blob, Range<usize>)>,
    takes_files: bool,
) -> Vec<Result<Option<Piece>, Fault>> {
    let large =
        run.iter().take_while(|(_, wanted)| takes_files && wanted.len() >= SMALLEST_FILE_PIECE);
    let blobs = large.map(|(blob, _)| blob.clone()).collect();
    let (mut files, mut outcomes) = (cache.store.open_checked(blobs).await.into_iter(), Vec::new());
    for (blob, wanted) in run {
        let length = wanted.len();
        let outcome = match files.next() {
            Some(opened) => Ok(Some(Piece::File(opened, wanted))),
            None => {
                read(cache, file, &blob).await.map(|data| Some(Piece::Bytes(data?.slice(wanted))))
            }
        };
        let has_failed = !matches!(outcome, Ok(Some(_)));
        outcomes.push(outcome);
        if has_failed {
            break;
        }
        cache.metrics.count_bytes(Kind::Artifact, "out", length);
    }
    outcomes
}

/// `None` if the blob went with its file. A damaged artifact is removed, so that the next request
/// is a miss, and the build that follows uploads it again.
async fn read(cache: &Cache, file: FileId, blob: &Blob) -> Result<Option<Bytes>, Fault> {
    let error = match cache.store.read(blob).await {
        Ok(data) => return Ok(Some(data)),
        Err(error) if error.is_loss() => error,
        Err(error) => return Err(error.into()),
    };
    if cache.in_time(file::remove(&cache.pool, file)).await? {
        cache.store.confirm_loss(&error);
        cache.metrics.removed.with_label_values(&[Kind::Artifact.name(), "damaged"]).inc();
        cache.collector.wake();
    } else if matches!(error, StoreError::Missing(_)) {
        return Ok(None);
    }
    Err(error.into())
}
