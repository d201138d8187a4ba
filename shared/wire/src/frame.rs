//! The three frames. Integers are big-endian.
//!
//! On QUIC each call has a stream of its own, and pushes arrive on one-way streams. TCP has one
//! stream for all, so there a push is preceded by [`PUSH_MARKER`], which no response starts with.

use std::io;

use bytes::{BufMut, Bytes, BytesMut};
use prost::Message;
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::{Call, PushEvent, WireError};

/// The status of a response that succeeded.
pub const STATUS_OK: u8 = 0;

/// On TCP, the byte before every push frame.
pub const PUSH_MARKER: u8 = 0xFF;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RequestHeader {
    pub method: u16,
    pub id: u32,
    pub length: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ResponseHeader {
    pub status: u8,
    pub id: u32,
    pub length: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PushHeader {
    pub event: u16,
    pub length: u32,
}

#[derive(Debug, thiserror::Error)]
pub enum FrameError {
    #[error("the frame is {length} bytes; the limit is {limit}")]
    TooLarge { length: usize, limit: usize },
    #[error("the frame is cut short")]
    Truncated,
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl RequestHeader {
    pub fn parse([m0, m1, i0, i1, i2, i3, length @ ..]: [u8; 10]) -> Self {
        Self {
            method: u16::from_be_bytes([m0, m1]),
            id: u32::from_be_bytes([i0, i1, i2, i3]),
            length: u32::from_be_bytes(length),
        }
    }
}

impl ResponseHeader {
    pub fn parse([status, i0, i1, i2, i3, length @ ..]: [u8; 9]) -> Self {
        Self {
            status,
            id: u32::from_be_bytes([i0, i1, i2, i3]),
            length: u32::from_be_bytes(length),
        }
    }
}

impl PushHeader {
    pub fn parse([e0, e1, length @ ..]: [u8; 6]) -> Self {
        Self { event: u16::from_be_bytes([e0, e1]), length: u32::from_be_bytes(length) }
    }
}

pub fn request<C: Call>(id: u32, call: &C) -> Bytes {
    encode(&[&(C::METHOD as u16).to_be_bytes(), &id.to_be_bytes()], call)
}

pub fn response(id: u32, body: &impl Message) -> Bytes {
    encode(&[&[STATUS_OK], &id.to_be_bytes()], body)
}

pub fn error_response(id: u32, error: &WireError) -> Bytes {
    encode(&[&[error.status()], &id.to_be_bytes()], error)
}

pub fn push(event: PushEvent, body: &impl Message) -> Bytes {
    encode(&[&(event as u16).to_be_bytes()], body)
}

/// Reads a header of `N` bytes. `None` means that the stream ended cleanly before it.
pub async fn read_header<const N: usize>(
    stream: &mut (impl AsyncRead + Unpin),
) -> Result<Option<[u8; N]>, FrameError> {
    let mut header = [0; N];
    let mut filled = 0;
    while filled < N {
        match stream.read(&mut header[filled..]).await? {
            0 if filled == 0 => return Ok(None),
            0 => return Err(FrameError::Truncated),
            count => filled += count,
        }
    }
    Ok(Some(header))
}

/// Reads a body. Memory grows with the bytes that arrive, not with the length that was claimed.
pub async fn read_body(
    stream: &mut (impl AsyncRead + Unpin),
    length: u32,
    limit: usize,
) -> Result<Bytes, FrameError> {
    const FIRST_ALLOCATION: usize = 16 * 1024;
    let length = length as usize;
    if length > limit {
        return Err(FrameError::TooLarge { length, limit });
    }
    let mut body = Vec::with_capacity(length.min(FIRST_ALLOCATION));
    while body.len() < length {
        let missing = length - body.len();
        if body.len() == body.capacity() {
            body.reserve_exact(missing.min(body.len()));
        }
        if stream.read_buf(&mut (&mut body).limit(missing)).await? == 0 {
            return Err(FrameError::Truncated);
        }
    }
    Ok(body.into())
}

fn encode(fields: &[&[u8]], body: &impl Message) -> Bytes {
    let length = body.encoded_len();
    let mut frame = BytesMut::with_capacity(10 + length);
    fields.iter().for_each(|field| frame.put_slice(field));
    // A body past 4 GiB is past every limit, so the reader refuses the saturated length.
    frame.put_u32(u32::try_from(length).unwrap_or(u32::MAX));
    body.encode(&mut frame).expect("a BytesMut grows as needed");
    frame.freeze()
}

#[cfg(test)]
mod tests {
    use futures::executor::block_on;
    use proptest::prelude::*;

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

    async fn read_request(
        stream: &mut &[u8],
    ) -> Result<Option<(RequestHeader, Bytes)>, FrameError> {
        let Some(header) = read_header(stream).await?.map(RequestHeader::parse) else {
            return Ok(None);
        };
        Ok(Some((header, read_body(stream, header.length, usize::MAX).await?)))
    }

    proptest! {
        #[test]
        fn a_request_is_read_back_and_the_next_is_left_alone(id: u32, size in 0usize..70_000, rest: Vec<u8>) {
            let call = pb::AuthenticateRequest { token: vec![7; size].into() };
            let bytes = [&request(id, &call)[..], &rest].concat();
            let mut stream = &bytes[..];
            let (header, body) = block_on(read_request(&mut stream)).unwrap().unwrap();
            prop_assert_eq!((header.method, header.id), (4, id));
            prop_assert_eq!(pb::AuthenticateRequest::decode(body).unwrap(), call);
            prop_assert_eq!(stream, &rest[..]);
        }

        #[test]
        fn a_request_cut_anywhere_is_truncated(token: Vec<u8>, cut: prop::sample::Index) {
            let bytes = request(1, &pb::AuthenticateRequest { token: token.into() });
            let mut stream = &bytes[..1 + cut.index(bytes.len() - 1)];
            prop_assert!(matches!(block_on(read_request(&mut stream)), Err(FrameError::Truncated)));
        }
    }
}
