use std::{
    pin::Pin,
    task::{Context, Poll},
};

use futures::executor::block_on;
use proptest::{collection::vec, prelude::*, sample::Index};
use tokio::io::ReadBuf;

use super::*;
use crate::{ErrorCode, pb};

#[test]
fn headers_have_the_documented_bytes() {
    let token = pb::AuthenticateRequest { token: Bytes::from_static(b"t") };
    assert_eq!(request(0x0102_0304, &token)[..], [0, 4, 1, 2, 3, 4, 0, 0, 0, 3, 10, 1, b't']);
    assert_eq!(response(7, &pb::PingResponse {})[..], [0, 0, 0, 0, 7, 0, 0, 0, 0]);
    let denied = WireError::new(ErrorCode::ChannelAccessDenied, "");
    assert_eq!(error_response(7, &denied)[..], [22, 0, 0, 0, 7, 0, 0, 0, 2, 8, 22]);
    assert_eq!(push(PushEvent::CatchUp, &pb::CatchUpPush::default())[..], [0, 2, 0, 0, 0, 0]);
}

#[test]
fn a_length_past_the_limit_is_refused_before_any_byte_is_read() {
    let mut stream: &[u8] = b"body";
    let result = block_on(read_body(&mut stream, u32::MAX, 1024));
    assert!(matches!(result, Err(FrameError::TooLarge { limit: 1024, .. })));
    assert_eq!(stream, b"body");
}

/// Delivers its bytes in pieces of the given sizes, and has none ready between two pieces.
struct Network<'a> {
    bytes: &'a [u8],
    pieces: std::iter::Cycle<std::vec::IntoIter<usize>>,
    is_ready: bool,
    /// The most room that a reader has offered at once.
    largest_buffer: usize,
}

impl<'a> Network<'a> {
    fn new(bytes: &'a [u8], pieces: Vec<usize>) -> Self {
        Self { bytes, pieces: pieces.into_iter().cycle(), is_ready: false, largest_buffer: 0 }
    }
}

impl AsyncRead for Network<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.is_ready = !self.is_ready;
        if !self.is_ready {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        self.largest_buffer = self.largest_buffer.max(buffer.remaining());
        let size = self.pieces.next().unwrap().min(self.bytes.len()).min(buffer.remaining());
        buffer.put_slice(self.bytes.split_off(..size).unwrap());
        Poll::Ready(Ok(()))
    }
}

#[derive(Clone, Debug, PartialEq)]
enum Frame {
    Request(u32, pb::AuthenticateRequest),
    Response(u32, pb::IssueTokenResponse),
    Error(u32, WireError),
    Push(pb::EntriesPush),
}

impl Frame {
    fn encode(&self) -> Bytes {
        match self {
            Self::Request(id, call) => request(*id, call),
            Self::Response(id, body) => response(*id, body),
            Self::Error(id, error) => error_response(*id, error),
            Self::Push(body) => push(PushEvent::Entries, body),
        }
    }

    /// Reads a frame that travels the same way as this one.
    fn read_like(
        &self,
        stream: &mut Network<'_>,
        limit: usize,
    ) -> Result<Option<Self>, FrameError> {
        block_on(async {
            Ok(Some(match self {
                Self::Request(..) => {
                    let Some(header) = read_header(stream).await? else { return Ok(None) };
                    let RequestHeader { method, id, length } = RequestHeader::parse(header);
                    assert_eq!(method, pb::AuthenticateRequest::METHOD as u16);
                    Self::Request(id, decoded(read_body(stream, length, limit).await?))
                }
                Self::Response(..) | Self::Error(..) => {
                    let Some(header) = read_header(stream).await? else { return Ok(None) };
                    let ResponseHeader { status, id, length } = ResponseHeader::parse(header);
                    match (status, read_body(stream, length, limit).await?) {
                        (STATUS_OK, body) => Self::Response(id, decoded(body)),
                        (_, body) => Self::Error(id, decoded(body)),
                    }
                }
                Self::Push(_) => {
                    let Some(header) = read_header(stream).await? else { return Ok(None) };
                    let PushHeader { event, length } = PushHeader::parse(header);
                    assert_eq!(PushEvent::from_id(event), Some(PushEvent::Entries));
                    Self::Push(decoded(read_body(stream, length, limit).await?))
                }
            }))
        })
    }

    fn body_length(&self) -> usize {
        match self {
            Self::Request(_, body) => body.encoded_len(),
            Self::Response(_, body) => body.encoded_len(),
            Self::Error(_, body) => body.encoded_len(),
            Self::Push(body) => body.encoded_len(),
        }
    }
}

fn decoded<M: Message + Default>(body: Bytes) -> M {
    M::decode(body).unwrap()
}

fn frame() -> impl Strategy<Value = Frame> {
    // Some are past the reader's first allocation.
    let bytes = || {
        prop_oneof![4 => 0..200usize, 1 => 0..70_000usize]
            .prop_map(|size| (0..=250).cycle().take(size).collect::<Bytes>())
    };
    let error = (any::<i32>(), ".{0,20}", any::<u32>())
        .prop_map(|(code, message, retry_after_ms)| WireError { code, message, retry_after_ms });
    let entry = (any::<u64>(), bytes()).prop_map(|(position, body)| pb::Entry {
        position,
        body,
        ..Default::default()
    });
    prop_oneof![
        (any::<u32>(), bytes())
            .prop_map(|(id, token)| Frame::Request(id, pb::AuthenticateRequest { token })),
        (any::<u32>(), bytes())
            .prop_map(|(id, token)| { Frame::Response(id, pb::IssueTokenResponse { token }) }),
        (any::<u32>(), error).prop_map(|(id, error)| Frame::Error(id, error)),
        vec(entry, 0..3).prop_map(|entries| Frame::Push(pb::EntriesPush { log: None, entries })),
    ]
}

fn pieces() -> impl Strategy<Value = Vec<usize>> {
    vec(1..12usize, 0..6).prop_map(|small| [small, vec![5000]].concat())
}

#[test]
fn no_error_has_the_status_of_success_or_of_a_push() {
    for code in (-300..600).chain([i32::MIN, i32::MAX]) {
        let status = error_response(1, &WireError { code, ..Default::default() })[0];
        assert!(![STATUS_OK, PUSH_MARKER].contains(&status), "code {code}");
    }
}

proptest! {
    #[test]
    fn frames_are_read_back_however_the_network_divides_them(
        frames in vec(frame(), 1..5),
        pieces in pieces(),
    ) {
        let bytes = frames.iter().map(Frame::encode).collect::<Vec<_>>().concat();
        let mut stream = Network::new(&bytes, pieces);
        for frame in &frames {
            let read = frame.read_like(&mut stream, frame.body_length()).unwrap();
            prop_assert_eq!(read.as_ref(), Some(frame));
        }
        prop_assert_eq!(frames[0].read_like(&mut stream, 0).unwrap(), None);
    }

    #[test]
    fn a_frame_cut_anywhere_is_truncated(frame in frame(), cut: Index, pieces in pieces()) {
        let bytes = frame.encode();
        let mut stream = Network::new(&bytes[..1 + cut.index(bytes.len() - 1)], pieces);
        prop_assert!(matches!(frame.read_like(&mut stream, usize::MAX), Err(FrameError::Truncated)));
    }

    #[test]
    fn a_body_one_byte_past_the_limit_is_refused_unread(frame in frame(), pieces in pieces()) {
        prop_assume!(frame.body_length() > 0);
        let (bytes, length) = (frame.encode(), frame.body_length());
        let mut stream = Network::new(&bytes, pieces);
        let is_refused =
            matches!(frame.read_like(&mut stream, length - 1), Err(FrameError::TooLarge { .. }));
        prop_assert!(is_refused && stream.bytes.len() == length);
    }

    #[test]
    fn memory_follows_the_bytes_that_arrive_and_not_the_claim(
        sent in 0..100_000usize,
        claimed in 100_000u32..,
        pieces in pieces(),
    ) {
        let bytes = vec![0; sent];
        let mut stream = Network::new(&bytes, pieces);
        let outcome = block_on(read_body(&mut stream, claimed, usize::MAX));
        prop_assert!(matches!(outcome, Err(FrameError::Truncated)));
        prop_assert!(stream.largest_buffer <= sent.max(16 * 1024));
    }
}
