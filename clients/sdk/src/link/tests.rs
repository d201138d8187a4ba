//! The link against a small server on a real socket, which shows the order of what it is sent and
//! can withhold its answers. `tests/system/link.rs` has the link against a gateway.

use std::{
    net::Ipv4Addr,
    sync::atomic::{AtomicUsize, Ordering},
};

use futures::future::join_all;
use prost::Message;
use qpc_link::Timing;
use qpc_tls::{Identity as Certificate, Trust};
use qpc_wire::{
    ALPN, Method,
    frame::{self, FrameError, RequestHeader},
};
use rustls::sign::SingleCertAndKey;
use tokio::{
    io::AsyncWriteExt,
    net::{TcpListener, TcpStream},
    task::JoinSet,
};
use tokio_rustls::TlsAcceptor;
use tokio_util::task::AbortOnDropHandle;

use super::*;

const MOMENT: Duration = Duration::from_millis(20);
const NEVER: Duration = Duration::from_secs(3600);

/// Nothing happens by the clock, unless a test says so.
const PATIENT: Timing =
    Timing { handshake: NEVER, heartbeat: NEVER, degraded: NEVER, ..Timing::DEFAULT };

struct Peer {
    server: Server,
    log: Arc<PeerLog>,
    _task: AbortOnDropHandle<()>,
}

#[derive(Default)]
struct PeerLog {
    connections: AtomicUsize,
    /// The number in each call, as they came.
    calls: watch::Sender<Vec<u64>>,
    is_silent: watch::Sender<bool>,
    /// It answers heartbeats, but no numbered call.
    is_stuck: watch::Sender<bool>,
}

impl Peer {
    async fn start() -> Self {
        let pem = qpc_tls::self_signed(&["127.0.0.1"]).unwrap();
        let Certificate(pair) = Certificate::parse(
            ("cert".as_ref(), pem.certificate.as_bytes()),
            ("key".as_ref(), pem.key.as_bytes()),
        )
        .unwrap();
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
        let server = Server::new(&listener.local_addr().unwrap().to_string())
            .unwrap()
            .with_transport(Transport::Tcp)
            .with_trust(Trust::Certificates(pair.cert.clone()));
        let mut tls = qpc_tls::server_builder()
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(SingleCertAndKey::from(pair)));
        tls.alpn_protocols = vec![ALPN.to_vec()];
        let (tls, log) = (TlsAcceptor::from(Arc::new(tls)), Arc::<PeerLog>::default());
        let shared = log.clone();
        let task = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                shared.connections.fetch_add(1, Ordering::SeqCst);
                connections.spawn(serve(tls.clone(), stream, shared.clone()));
            }
        });
        Self { server, log, _task: AbortOnDropHandle::new(task) }
    }

    fn link(&self, timing: Timing) -> Arc<Link> {
        Arc::new(Link::new(&self.server.clone().with_timing(timing).unwrap()))
    }

    fn connections(&self) -> usize {
        self.log.connections.load(Ordering::SeqCst)
    }

    async fn has_seen(&self, count: usize) {
        patiently(self.log.calls.subscribe().wait_for(|calls| calls.len() >= count)).await.unwrap();
    }
}

async fn serve(tls: TlsAcceptor, stream: TcpStream, log: Arc<PeerLog>) -> Result<(), FrameError> {
    stream.set_nodelay(true)?;
    let (mut reader, writer) = tokio::io::split(tls.accept(stream).await?);
    let (writer, mut answers) = (Arc::new(Mutex::new(writer)), JoinSet::new());
    while let Some(header) = frame::read_header(&mut reader).await?.map(RequestHeader::parse) {
        let body = frame::read_body(&mut reader, header.length, usize::MAX).await?;
        let (id, is_numbered) = (header.id, header.method == Method::Append as u16);
        let response = if is_numbered {
            let position = pb::AppendRequest::decode(body).unwrap().after_commit;
            log.calls.send_modify(|calls| calls.push(position));
            frame::response(id, &pb::AppendResponse { position })
        } else {
            frame::response(id, &pb::HelloResponse { domain: "a".into(), ..Default::default() })
        };
        let (log, writer) = (log.clone(), writer.clone());
        answers.spawn(async move {
            log.is_silent.subscribe().wait_for(|silent| !silent).await.unwrap();
            log.is_stuck.subscribe().wait_for(|stuck| !(*stuck && is_numbered)).await.unwrap();
            let mut writer = writer.lock().await;
            writer.write_all(&response).await.and(writer.flush().await)
        });
    }
    Ok(())
}

/// The call is made before this returns, and goes on in a task of its own.
async fn start_call(
    link: &Arc<Link>,
    number: u64,
    size: usize,
) -> impl Future<Output = Result<u64>> + use<> {
    let link = link.clone();
    let messages = vec![vec![0; size].into()];
    let request = pb::AppendRequest { after_commit: number, messages, ..Default::default() };
    let mut call = Box::pin(async move { Ok(link.call(None, &request).await?.position) });
    let task = match futures::poll!(tokio::task::unconstrained(&mut call)) {
        Poll::Ready(outcome) => tokio::spawn(async { outcome }),
        Poll::Pending => tokio::spawn(call),
    };
    async { patiently(task).await.unwrap() }
}

async fn reaches(link: &Link, state: State) {
    patiently(link.state().wait_for(|&now| now == state)).await.unwrap();
}

async fn patiently<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(120), work).await.expect("it ends")
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn calls_made_while_the_link_is_not_up_are_held_and_go_out_in_order() {
    let peer = Peer::start().await;
    let link = peer.link(Timing { heartbeat: 5 * MOMENT, ..PATIENT });
    for state in [State::HandshakeInitiated, State::Degraded] {
        peer.log.calls.send_replace(Vec::new());
        peer.log.is_silent.send_replace(true);
        if state == State::Degraded {
            reaches(&link, state).await;
        }
        let mut calls = Vec::new();
        for number in 0..200 {
            if number == 100 {
                reaches(&link, state).await;
                assert!(peer.log.calls.borrow().is_empty());
                peer.log.is_silent.send_replace(false);
                // The rest are made while the first are being let go.
                peer.has_seen(1).await;
            }
            calls.push(start_call(&link, number, 0).await);
        }
        assert!(join_all(calls).await.into_iter().map(Result::unwrap).eq(0..200));
        assert_eq!(*peer.log.calls.borrow(), (0..200).collect::<Vec<_>>());
    }
    assert_eq!(peer.connections(), 1);
}

#[tokio::test]
async fn a_held_call_that_is_given_up_holds_up_no_other() {
    let peer = Peer::start().await;
    let link = peer.link(PATIENT);
    assert!(futures::poll!(Box::pin(link.session())).is_pending());
    assert_eq!(start_call(&link, 1, 0).await.await.unwrap(), 1);
    assert!(link.is_ready());
}

#[tokio::test]
async fn a_handshake_that_stalls_fails_the_calls_that_wait_and_the_next_call_dials_again() {
    let peer = Peer::start().await;
    let link = peer.link(Timing { handshake: 10 * MOMENT, ..PATIENT });
    peer.log.is_silent.send_replace(true);
    for outcome in patiently(join_all((0..20).map(|_| link.session()))).await {
        assert!(outcome.err().unwrap().to_string().contains("no answer"));
    }
    assert_eq!(*link.state().borrow(), State::Failed);
    // One for the first call, and one for all that were made while it was under way.
    assert!(peer.connections() <= 2);
    peer.log.is_silent.send_replace(false);
    patiently(async { while link.session().await.is_err() {} }).await;
}

#[tokio::test]
async fn a_silent_connection_is_suspended_and_its_calls_are_made_again_on_the_next() {
    let peer = Peer::start().await;
    let link = peer.link(Timing { heartbeat: 5 * MOMENT, degraded: MOMENT, ..PATIENT });
    let first = link.session().await.unwrap();
    peer.log.is_silent.send_replace(true);
    let call = start_call(&link, 7, 0).await;
    let cause = patiently(first.connection.pushes()).await.err().unwrap();
    assert!(cause.to_string().contains("gone silent"), "{cause}");
    peer.log.is_silent.send_replace(false);
    assert_eq!(call.await.unwrap(), 7);
    assert!(peer.connections() > 1);
}

#[tokio::test]
async fn silence_behind_a_large_request_is_not_held_against_the_server() {
    let peer = Peer::start().await;
    let timing = Timing { heartbeat: 5 * MOMENT, ..PATIENT };
    let (uploading, idle) =
        (peer.link(timing), peer.link(Timing { degraded: 20 * MOMENT, ..timing }));
    idle.session().await.unwrap();
    uploading.session().await.unwrap();
    peer.log.is_silent.send_replace(true);
    let call = start_call(&uploading, 1, 100_000).await;
    reaches(&idle, State::Suspended).await;
    assert_eq!(*uploading.state().borrow(), State::Established);
    peer.log.is_silent.send_replace(false);
    call.await.unwrap();
}

#[tokio::test]
async fn a_call_in_flight_outlives_a_rotation_and_its_connection_then_closes() {
    let peer = Peer::start().await;
    let key_life = Duration::from_secs(6);
    let link = peer.link(Timing { key_life, rotation_window: key_life - MOMENT, ..PATIENT });
    peer.log.is_stuck.send_replace(true);
    let call = start_call(&link, 7, 0).await;
    peer.has_seen(1).await;
    let old = link.session().await.unwrap();
    patiently(old.replaced.cancelled()).await;
    assert!(!Arc::ptr_eq(&old, &link.session().await.unwrap()));

    let old = Arc::downgrade(&{ old });
    peer.log.is_stuck.send_replace(false);
    assert_eq!(call.await.unwrap(), 7);
    assert_eq!(*peer.log.calls.borrow(), [7], "it was not made again");
    assert!(old.upgrade().is_none());
}

#[tokio::test]
async fn a_server_that_fails_to_authenticate_is_not_dialled_during_its_quarantine() {
    let peer = Peer::start().await;
    let stranger = peer.server.clone().with_name("other.example").unwrap();
    let link = Link::new(&stranger.with_timing(Timing { quarantine: NEVER, ..PATIENT }).unwrap());
    for _ in 0..3 {
        assert!(matches!(patiently(link.session()).await, Err(Error::Certificate(_))));
        link.close().await;
    }
    assert_eq!((peer.connections(), *link.state().borrow()), (1, State::Failed));
}

#[tokio::test]
async fn closing_ends_the_calls_that_are_held() {
    let peer = Peer::start().await;
    let link = peer.link(PATIENT);
    peer.log.is_silent.send_replace(true);
    let call = start_call(&link, 1, 0).await;
    link.close().await;
    assert!(matches!(call.await, Err(Error::Unreachable(_))));
    assert_eq!(*link.state().borrow(), State::Idle);
}
