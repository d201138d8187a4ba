//! Reads an upload's form: the parts `file` and `metadata`, in either order.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use axum::{
    body::Body,
    http::{HeaderMap, StatusCode, header},
};
use bytes::Bytes;
use futures::{StreamExt, stream};
use multer::{Field, Multipart};
use serde::de::IgnoredAny;
use tokio::time::{Instant, timeout_at};

use super::Refusal;

pub(super) const METADATA_BYTES: usize = 1 << 20;

/// The most that may come with nothing in it for us, such as a part's endless header. multer would
/// keep it all.
const FRAMING_BYTES: usize = 512 * 1024;

/// Each stretch of this many bytes must come within this time, so that a trickle cannot keep a turn.
const STRETCH_BYTES: usize = 128 * 1024;
const STRETCH_TIME: Duration = Duration::from_secs(30);

pub(super) struct Form {
    parts: Multipart<'static>,
    /// The part `file`, while it is being read.
    file: Option<Field<'static>>,
    has_file: bool,
    metadata: Option<Vec<u8>>,
    /// Bytes given to multer since it last gave some back.
    swallowed: Arc<AtomicUsize>,
}

/// Bytes that must come by a deadline.
#[derive(Clone, Copy)]
struct Stretch {
    left: usize,
    deadline: Instant,
}

impl Stretch {
    fn new() -> Self {
        Self { left: STRETCH_BYTES, deadline: Instant::now() + STRETCH_TIME }
    }

    /// `None` once all have come.
    fn after(self, bytes: usize) -> Option<Self> {
        (bytes < self.left).then(|| Self { left: self.left - bytes, ..self })
    }
}

impl Form {
    pub(super) fn new(headers: &HeaderMap, body: Body) -> Result<Self, Refusal> {
        let boundary = headers
            .get(header::CONTENT_TYPE)
            .and_then(|value| multer::parse_boundary(value.to_str().ok()?).ok())
            .filter(|boundary| (1..=200).contains(&boundary.len()))
            .ok_or_else(|| {
                Refusal::bad_request(
                    "the body must be multipart/form-data, with the parts `file` and `metadata`",
                )
            })?;
        let swallowed = Arc::new(AtomicUsize::new(0));
        let start = (body.into_data_stream(), swallowed.clone(), None);
        let chunks = stream::try_unfold(start, async |(mut body, swallowed, stretch)| {
            // multer takes all that is ready before it gives anything, however much that is.
            tokio::task::yield_now().await;
            if swallowed.load(Ordering::Relaxed) > FRAMING_BYTES {
                return Err(io::Error::from(io::ErrorKind::InvalidData));
            }
            let stretch: Stretch = Option::unwrap_or_else(stretch, Stretch::new);
            let Some(chunk) = timeout_at(stretch.deadline, body.next()).await? else {
                return Ok(None);
            };
            let chunk = chunk.map_err(io::Error::other)?;
            swallowed.fetch_add(chunk.len(), Ordering::Relaxed);
            let stretch = stretch.after(chunk.len());
            Ok(Some((chunk, (body, swallowed, stretch))))
        });
        let parts = Multipart::new(chunks, boundary);
        Ok(Self { parts, file: None, has_file: false, metadata: None, swallowed })
    }

    /// What the file must at least come to, by the length that the request states.
    pub(super) fn smallest_file(headers: &HeaderMap) -> u64 {
        let length =
            headers.get(header::CONTENT_LENGTH).and_then(|value| value.to_str().ok()?.parse().ok());
        length.unwrap_or(0u64).saturating_sub((METADATA_BYTES + 64 * 1024) as u64)
    }

    /// The file's next bytes. `None` once the form has ended as it should.
    pub(super) async fn next(&mut self) -> Result<Option<Bytes>, Refusal> {
        loop {
            if let Some(mut file) = self.file.take()
                && let Some(chunk) = self.chunk(&mut file).await?
            {
                self.file = Some(file);
                return Ok(Some(chunk));
            }
            let Some(part) = self.parts.next_field().await.map_err(unreadable)? else {
                return Ok(None);
            };
            match part.name() {
                Some("file") if !self.has_file => (self.file, self.has_file) = (Some(part), true),
                Some("metadata") if self.metadata.is_none() => {
                    self.metadata = Some(self.read_metadata(part).await?);
                }
                _ => {
                    return Err(Refusal::bad_request(
                        "the form must have one part `file`, one part `metadata`, and no other",
                    ));
                }
            }
        }
    }

    /// For a form that has ended.
    pub(super) fn into_metadata(self) -> Result<Vec<u8>, Refusal> {
        let missing = |name| Refusal::bad_request(format!("the form has no part `{name}`"));
        if self.has_file {
            self.metadata.ok_or_else(|| missing("metadata"))
        } else {
            Err(missing("file"))
        }
    }

    async fn read_metadata(&mut self, mut part: Field<'static>) -> Result<Vec<u8>, Refusal> {
        let mut bytes = Vec::new();
        while let Some(chunk) = self.chunk(&mut part).await? {
            bytes.extend_from_slice(&chunk);
            if bytes.len() > METADATA_BYTES {
                let text =
                    format!("the metadata is too large; the limit is {METADATA_BYTES} bytes");
                return Err(Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, text));
            }
        }
        as_json(bytes)
            .map_err(|cause| Refusal::bad_request(format!("the metadata is not JSON: {cause}")))
    }

    async fn chunk(&mut self, part: &mut Field<'static>) -> Result<Option<Bytes>, Refusal> {
        let chunk = part.chunk().await.map_err(unreadable)?;
        self.swallowed.store(0, Ordering::Relaxed);
        Ok(chunk)
    }
}

/// JSON stays as it is. A byte-order mark or UTF-16, as Windows tools write, is undone, since many
/// readers would refuse it.
fn as_json(bytes: Vec<u8>) -> anyhow::Result<Vec<u8>> {
    if str::from_utf8(&bytes).is_ok_and(|text| serde_json::from_str::<IgnoredAny>(text).is_ok()) {
        return Ok(bytes);
    }
    let text = qpc_text::decode(&bytes)?;
    serde_json::from_str::<IgnoredAny>(&text)?;
    Ok(text.into_bytes())
}

fn unreadable(error: multer::Error) -> Refusal {
    let cause = match &error {
        multer::Error::StreamReadFailed(cause) => cause.downcast_ref().map(io::Error::kind),
        _ => None,
    };
    match cause {
        Some(io::ErrorKind::TimedOut) => Refusal::new(
            StatusCode::REQUEST_TIMEOUT,
            "the upload stalled or came too slowly; send it again",
        ),
        _ => Refusal::bad_request("the form is cut short or malformed; send it again"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    pub(super) const SAMPLE: &str = "--b\r\nContent-Disposition: form-data; name=\"file\"\r\n\r\none\r\n--\rtwo\r\n\
        --b\r\nContent-Disposition: form-data; name=\"metadata\"\r\n\r\n{\"a\": 1}\r\n--b--\r\n";

    fn form_of(body: Body) -> Form {
        let kind = "multipart/form-data; boundary=b".parse().unwrap();
        Form::new(&HeaderMap::from_iter([(header::CONTENT_TYPE, kind)]), body).unwrap()
    }

    /// The file and the metadata of a body that arrives in `pieces`.
    pub(super) async fn read(
        pieces: impl Iterator<Item = Vec<u8>> + Send + 'static,
    ) -> Option<(Vec<u8>, Vec<u8>)> {
        let body = Body::from_stream(stream::iter(pieces.map(io::Result::Ok)));
        let (mut form, mut file) = (form_of(body), Vec::new());
        while let Some(chunk) = form.next().await.ok()? {
            file.extend(chunk);
        }
        Some((file, form.into_metadata().ok()?))
    }

    #[tokio::test]
    async fn a_form_reads_the_same_in_pieces_of_any_size_and_not_at_all_if_cut() {
        let whole = Some((b"one\r\n--\rtwo".to_vec(), br#"{"a": 1}"#.to_vec()));
        for size in 1..=SAMPLE.len() {
            assert_eq!(read(SAMPLE.as_bytes().chunks(size).map(Vec::from)).await, whole, "{size}");
        }
        for end in 0..SAMPLE.trim_end().len() {
            assert_eq!(read([SAMPLE[..end].into()].into_iter()).await, None, "{end}");
        }
    }

    #[test]
    fn only_a_whole_stretch_buys_more_time() {
        let stretch = Stretch::new();
        assert_eq!(
            stretch.after(STRETCH_BYTES - 1).map(|rest| (rest.deadline, rest.left)),
            Some((stretch.deadline, 1))
        );
        assert!(stretch.after(STRETCH_BYTES).is_none());
    }

    #[tokio::test]
    async fn an_endless_preamble_or_header_is_refused() {
        for start in ["", "--b\r\nX: "] {
            let endless = [start.into()].into_iter().chain(std::iter::repeat(vec![b'x'; 65_536]));
            assert_eq!(read(endless).await, None);
        }
    }
}

#[cfg(test)]
mod fuzz {
    use super::tests::{SAMPLE, read};

    #[test]
    fn a_form_that_is_taken_holds_its_file_and_json() {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        qpc_fuzz::fuzz("upload-form", &[SAMPLE.as_bytes().to_vec()], |body| {
            let pieces: Vec<_> = body.chunks(61).map(Vec::from).collect();
            let Some((file, metadata)) = runtime.block_on(read(pieces.into_iter())) else {
                return false;
            };
            assert!(file.is_empty() || body.windows(file.len()).any(|bytes| bytes == file));
            serde_json::from_slice::<serde::de::IgnoredAny>(&metadata).unwrap();
            true
        });
    }
}
