//! Sends parts of files from the kernel's cache to a socket, with no copy through this process.
//!
//! hyper takes only bytes. So a body gives it a *stand-in*, a slice of one fixed block of memory.
//! hyper passes that on uncopied, and the socket, which knows the block by its address, sends the
//! file in its place.

use std::{
    collections::VecDeque,
    fs::File,
    io::{self, IoSlice},
    ops::Range,
    pin::Pin,
    sync::{Arc, LazyLock, Mutex, MutexGuard},
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use tokio::{
    io::{AsyncRead, AsyncWrite, Interest, ReadBuf},
    net::TcpStream,
};

use crate::lock;

/// Nothing reads it, so it takes no memory.
static STAND_IN: LazyLock<Vec<u8>> = LazyLock::new(|| vec![0; Sendfile::MAX_BYTES]);

/// Among a request's extensions if its connection can do this: on Linux, and without TLS.
#[derive(Clone, Default)]
pub struct Sendfile(Arc<Mutex<VecDeque<Unsent>>>);

type Unsent = (File, Range<u64>);

pub(super) struct Socket {
    pub(super) stream: TcpStream,
    pub(super) files: Sendfile,
}

impl Sendfile {
    pub const MAX_BYTES: usize = 1 << 20;

    /// What the body must yield next, at once, for `range` of `file` to be sent. The range is not
    /// empty, and at most [`Sendfile::MAX_BYTES`] long.
    pub fn stand_in(&self, file: File, range: Range<usize>) -> Bytes {
        let stand_in = Bytes::from_static(&STAND_IN[..range.len()]);
        self.queue().push_back((file, range.start as u64..range.end as u64));
        stand_in
    }

    fn queue(&self) -> MutexGuard<'_, VecDeque<Unsent>> {
        lock(&self.0)
    }
}

impl Socket {
    fn poll_send_file(&self, cx: &mut Context<'_>, length: usize) -> Poll<io::Result<usize>> {
        let mut queue = self.files.queue();
        let (file, range) = queue
            .front_mut()
            .filter(|(_, range)| range.end - range.start == length as u64)
            .ok_or_else(out_of_step)?;
        let sent = loop {
            ready!(self.stream.poll_write_ready(cx))?;
            match self
                .stream
                .try_io(Interest::WRITABLE, || send(&self.stream, file, &mut range.start, length))
            {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Ok(0) => return Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into())),
                outcome => break outcome?,
            }
        };
        if range.is_empty() {
            queue.pop_front();
        }
        Poll::Ready(Ok(sent))
    }
}

impl AsyncWrite for Socket {
    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let is_stand_in = |slice: &IoSlice<'_>| STAND_IN.as_ptr_range().contains(&slice.as_ptr());
        let (plain, rest) =
            slices.split_at(slices.iter().position(is_stand_in).unwrap_or(slices.len()));
        match rest.first() {
            Some(stand_in) if plain.iter().all(|slice| slice.is_empty()) => {
                self.poll_send_file(cx, stand_in.len())
            }
            _ => Pin::new(&mut self.stream).poll_write_vectored(cx, plain),
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    /// hyper flushes only once it has written all that it holds.
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(if self.files.queue().is_empty() { Ok(()) } else { Err(out_of_step()) })
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

#[cfg(target_os = "linux")]
fn send(stream: &TcpStream, file: &File, offset: &mut u64, length: usize) -> io::Result<usize> {
    Ok(rustix::fs::sendfile(stream, file, Some(offset), length)?)
}

#[cfg(not(target_os = "linux"))]
fn send(_: &TcpStream, _: &File, _: &mut u64, _: usize) -> io::Result<usize> {
    Err(io::ErrorKind::Unsupported.into())
}

fn out_of_step() -> io::Error {
    tracing::error!("a file and its stand-in are out of step");
    io::ErrorKind::InvalidData.into()
}
