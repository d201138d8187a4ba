//! TLS on TCP, for networks that drop UDP. Calls share the stream, and are matched by id.

use std::{
    collections::HashMap,
    io,
    net::SocketAddr,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use bytes::Bytes;
use qpc_wire::frame::{FrameError, PUSH_MARKER};
use rustls::pki_types::ServerName;
use socket2::{SockRef, TcpKeepalive};
use tokio::{
    io::{AsyncBufReadExt, AsyncRead, AsyncWriteExt, BufReader},
    net::TcpStream,
    sync::{mpsc, oneshot},
};
use tokio_rustls::TlsConnector;

use super::connection::{Connection, Shared, Wire, broken, read_response};
use crate::Result;

const KEEP_ALIVE: Duration = Duration::from_secs(3);

pub(super) struct Tcp {
    requests: mpsc::Sender<Bytes>,
    calls: Arc<Calls>,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Calls(Mutex<Waiting>);

#[derive(Default)]
struct Waiting {
    last_id: u32,
    answers: HashMap<u32, oneshot::Sender<(u8, Bytes)>>,
    /// An error for no call, which the server sends before it turns a connection away.
    parting: Option<(u8, Bytes)>,
}

pub(super) async fn connect(
    address: SocketAddr,
    name: ServerName<'static>,
    tls: Arc<rustls::ClientConfig>,
) -> io::Result<Connection> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    let socket = SockRef::from(&stream);
    socket.set_tcp_keepalive(
        &TcpKeepalive::new().with_time(KEEP_ALIVE).with_interval(KEEP_ALIVE).with_retries(3),
    )?;
    #[cfg(target_os = "linux")]
    socket.set_tcp_user_timeout(Some(4 * KEEP_ALIVE))?;
    let (reader, mut writer) =
        tokio::io::split(TlsConnector::from(tls).connect(name, stream).await?);

    Ok(Connection::new(|shared| {
        let (requests, mut queue) = mpsc::channel::<Bytes>(16);
        let calls = Arc::<Calls>::default();
        shared.spawn(read(reader, calls.clone(), shared.clone()));
        // A task of its own, so that a call that is cancelled cannot leave half a frame behind.
        shared.spawn(async move {
            while let Some(request) = queue.recv().await
                && writer.write_all(&request).await.and(writer.flush().await).is_ok()
            {}
            // The reader ends the connection, once it has seen why the server stopped listening.
            std::future::pending::<()>().await;
        });
        Wire::Tcp(Tcp { requests, calls, shared })
    }))
}

impl Tcp {
    pub(super) async fn exchange(&self, request: impl FnOnce(u32) -> Bytes) -> Result<(u8, Bytes)> {
        let (answer, mut response) = oneshot::channel();
        let id = {
            let mut waiting = self.calls.lock();
            let id = waiting.last_id.checked_add(1).unwrap_or(1);
            waiting.last_id = id;
            waiting.answers.insert(id, answer);
            id
        };
        let exchange = async {
            self.requests.send(request(id)).await.ok()?;
            (&mut response).await.ok()
        };
        let outcome = self.shared.closed.run_until_cancelled(exchange).await.flatten();
        outcome
            .or_else(|| response.try_recv().ok())
            .or_else(|| self.calls.lock().parting.clone())
            .ok_or_else(|| broken("it was closed"))
    }
}

impl Calls {
    fn lock(&self) -> MutexGuard<'_, Waiting> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

async fn read(
    stream: impl AsyncRead + Unpin,
    calls: Arc<Calls>,
    shared: Arc<Shared>,
) -> Result<(), FrameError> {
    let mut stream = BufReader::new(stream);
    while let Some(&first) = stream.fill_buf().await?.first() {
        if first == PUSH_MARKER {
            stream.consume(1);
            shared.read_push(&mut stream).await?;
            continue;
        }
        let (header, body) = read_response(&mut stream).await?;
        let mut waiting = calls.lock();
        match waiting.answers.remove(&header.id) {
            Some(answer) => drop(answer.send((header.status, body))),
            None if header.status != 0 => waiting.parting = Some((header.status, body)),
            None => {}
        }
    }
    Ok(())
}
