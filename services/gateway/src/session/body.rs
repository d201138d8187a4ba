//! Reads a request's body into the buffers.

use std::io;

use bytes::{BufMut, Bytes};
use qpc_wire::{ErrorCode, WireError, frame::FrameError};
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::limits::{Reservation, UNCOUNTED_BYTES};

/// Why a body was not read whole, and its bytes still to come if the stream is sound.
type Unread = (WireError, Option<u32>);

/// A header costs its sender nothing, so room is taken as bytes arrive: at most twice as much.
pub(super) async fn read(
    stream: &mut (impl AsyncRead + Unpin),
    announced: u32,
    mut room: Reservation,
) -> Result<(Bytes, Reservation), Unread> {
    let (length, mut body, mut part) = (announced as usize, Vec::new(), 0);
    while body.len() < length {
        if body.len() == part {
            let missing = u32::try_from(length - part).ok();
            part = (2 * part).max(UNCOUNTED_BYTES).min(length);
            room = room.grow(part, length).map_err(|error| (error, missing))?;
            body.reserve_exact(part - body.len());
        }
        let free = part - body.len();
        match stream.read_buf(&mut (&mut body).limit(free)).await {
            Ok(0) => return Err((unfinished(&FrameError::Truncated), None)),
            Ok(_) => {}
            Err(error) => return Err((unfinished(&error.into()), None)),
        }
    }
    Ok((body.into(), room))
}

pub(super) fn unfinished(error: &FrameError) -> WireError {
    match error {
        // The request itself may be sound, and worth sending again on a better link.
        FrameError::Io(error) if error.kind() == io::ErrorKind::TimedOut => WireError::new(
            ErrorCode::Unavailable,
            "the request stalled or arrived too slowly; send it again",
        ),
        _ => WireError::bad_request("the frame is cut short"),
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures::FutureExt;
    use tokio::io::AsyncWriteExt;

    use super::*;
    use crate::{
        limits::{Buffers, Standing},
        metrics::LimitMetrics,
    };

    #[tokio::test]
    async fn room_follows_the_bytes_that_arrive_and_not_the_length_that_is_claimed() {
        let metrics = LimitMetrics::default();
        let share = Buffers::new(32 << 20, &metrics).share(crate::limits::numbered_source(1));
        let (mut client, mut stream) = tokio::io::duplex(1 << 20);
        let mut reading = pin!(read(&mut stream, 4 << 20, share.reservation(Standing::Anonymous)));
        assert!(reading.as_mut().now_or_never().is_none());
        assert_eq!(metrics.buffered_bytes.get(), 0);
        client.write_all(&vec![0; 100_000]).await.unwrap();
        assert!(reading.as_mut().now_or_never().is_none());
        assert!((100_000..=200_000).contains(&metrics.buffered_bytes.get()));
        drop(client);
        assert!(matches!(reading.await, Err((_, None))));
        assert_eq!(metrics.buffered_bytes.get(), 0);
    }
}
