//! Concurrent calls over one stream of bytes.

use std::{
    collections::HashMap,
    sync::{
        Arc, Mutex,
        atomic::{AtomicU32, Ordering},
    },
};

use bytes::Bytes;
use qpc_runtime::lock;
use qpc_wire::frame::{PUSH_MARKER, ResponseHeader};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    sync::{mpsc, oneshot},
};

use super::{Push, read_push, read_response};

type Response = (ResponseHeader, Bytes);

/// By request id. `None` once the connection has ended.
type Waiting = Arc<Mutex<Option<HashMap<u32, oneshot::Sender<Response>>>>>;

pub(super) struct Calls {
    requests: mpsc::UnboundedSender<Bytes>,
    waiting: Waiting,
    next_id: AtomicU32,
}

/// The future serves the connection until it ends.
pub(super) fn start(
    stream: impl AsyncRead + AsyncWrite + Send,
    pushed: mpsc::UnboundedSender<Push>,
) -> (Calls, impl Future<Output = Option<()>> + Send) {
    let ((mut reader, mut writer), (requests, mut unsent)) =
        (tokio::io::split(stream), mpsc::unbounded_channel::<Bytes>());
    let waiting = Waiting::new(Mutex::new(Some(HashMap::new())));
    let calls = Calls { requests, waiting: waiting.clone(), next_id: 1.into() };
    let serve = async move {
        let write = async {
            while let Some(request) = unsent.recv().await {
                writer.write_all(&request).await.ok()?;
                writer.flush().await.ok()?;
            }
            Some(())
        };
        let read = async {
            loop {
                let first = [reader.read_u8().await.ok()?];
                if first == [PUSH_MARKER] {
                    pushed.send(read_push(&mut reader).await?).ok()?;
                    continue;
                }
                let response = read_response(&mut first.as_slice().chain(&mut reader)).await?;
                let caller = lock(&waiting).as_mut()?.remove(&response.0.id);
                caller.map(|caller| caller.send(response));
            }
        };
        let ending = tokio::select! {
            ending = write => ending,
            ending = read => ending,
        };
        *lock(&waiting) = None;
        ending
    };
    (calls, serve)
}

impl Calls {
    pub(super) async fn exchange(&self, request: impl FnOnce(u32) -> Bytes) -> Option<Response> {
        let (id, (caller, response)) =
            (self.next_id.fetch_add(1, Ordering::Relaxed), oneshot::channel());
        lock(&self.waiting).as_mut()?.insert(id, caller);
        self.requests.send(request(id)).ok()?;
        response.await.ok()
    }
}
