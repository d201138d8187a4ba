//! Calls another service, spreading the calls over its replicas.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    net::SocketAddr,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering},
    },
    task::{Context, Poll},
    time::{Duration, Instant},
};

use futures::future::BoxFuture;
use hyper_util::rt::TokioIo;
use qpc_rpc::Service;
use tokio::{net::TcpStream, sync::watch};
use tonic::{
    Status,
    body::Body,
    transport::{self, Endpoint},
};
use tower::{BoxError, ServiceExt};

use super::{InternalTls, KEEP_ALIVE, WINDOW_BYTES, tls::Credentials};
use crate::{lock, telemetry};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const RESOLVE_PERIOD: Duration = Duration::from_secs(2);

/// How long calls avoid a replica after one failed to reach it.
const AVOID: Duration = Duration::from_secs(2);

/// What generated gRPC clients are built on. Every call gets the deadline and the current trace.
#[derive(Clone)]
pub struct Channel {
    replicas: watch::Receiver<Arc<[Arc<Replica>]>>,
    turn: Arc<AtomicUsize>,
    deadline: Duration,
}

/// The replicas of a service as they come and go, for a caller that needs every one.
pub struct Replicas(Channel);

struct Replica {
    service: Service,
    address: SocketAddr,
    tls: InternalTls,
    /// With the credentials that it was made under.
    connection: Mutex<Option<(Arc<Credentials>, transport::Channel)>>,
    failed_at: Mutex<Option<Instant>>,
}

impl Channel {
    /// Keeps resolving `hosts` for as long as a clone of the channel lives.
    pub(crate) async fn open(
        service: Service,
        hosts: Vec<String>,
        tls: InternalTls,
        deadline: Duration,
    ) -> Self {
        let (sender, replicas) = watch::channel(Arc::default());
        let mut resolver = Resolver {
            service,
            hosts: hosts.into_iter().map(|host| (host, None)).collect(),
            tls,
            sender,
        };
        resolver.resolve().await;
        tokio::spawn(async move {
            while tokio::time::timeout(RESOLVE_PERIOD, resolver.sender.closed()).await.is_err() {
                resolver.resolve().await;
            }
        });
        Self { replicas, turn: Arc::default(), deadline }
    }

    pub fn replicas(&self) -> Replicas {
        let mut channel = self.clone();
        channel.replicas.mark_changed();
        Replicas(channel)
    }

    fn pick(&self) -> Option<Arc<Replica>> {
        let replicas = self.replicas.borrow();
        let turn = self.turn.fetch_add(1, Ordering::Relaxed).checked_rem(replicas.len())?;
        let mut in_turn = replicas[turn..].iter().chain(&replicas[..turn]);
        in_turn.find(|replica| !replica.failed_lately()).or(replicas.get(turn)).cloned()
    }
}

impl Replicas {
    /// A channel to each replica alone: at once the first time, then whenever the set changes.
    pub async fn changed(&mut self) -> BTreeMap<SocketAddr, Channel> {
        if self.0.replicas.changed().await.is_err() {
            // A channel to a single replica never changes.
            std::future::pending::<()>().await;
        }
        let replicas = self.0.replicas.borrow_and_update().clone();
        let alone = |replica: &Arc<Replica>| Channel {
            replicas: watch::channel([replica.clone()].into()).1,
            ..self.0.clone()
        };
        replicas.iter().map(|replica| (replica.address, alone(replica))).collect()
    }
}

impl tower::Service<http::Request<Body>> for Channel {
    type Response = http::Response<Body>;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Self::Response, BoxError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, mut request: http::Request<Body>) -> Self::Future {
        let (replica, deadline) = (self.pick(), self.deadline);
        telemetry::inject(request.headers_mut());
        Box::pin(async move {
            let replica = replica
                .ok_or_else(|| Status::unavailable("the service's name resolves to no address"))?;
            // The header has room for eight digits. It bounds the wait for a stream's start only.
            request.headers_mut().insert(
                "grpc-timeout",
                format!("{}m", deadline.as_millis().min(99_999_999)).try_into()?,
            );
            let failure =
                match tokio::time::timeout(deadline, replica.connection().oneshot(request)).await {
                    Ok(Ok(response)) => return Ok(response),
                    Ok(Err(error)) => format!("{:#}", anyhow::Error::from(error)),
                    Err(_) => "no answer before the deadline".to_owned(),
                };
            *lock(&replica.failed_at) = Some(Instant::now());
            Err(Status::unavailable(format!("{}: {failure}", replica.address)).into())
        })
    }
}

impl Replica {
    fn new(service: Service, address: SocketAddr, tls: &InternalTls) -> Self {
        let (connection, failed_at) = Default::default();
        Self { service, address, tls: tls.clone(), connection, failed_at }
    }

    /// After a change of certificates new calls take a new connection, and those in flight finish on
    /// the old. So none is on a connection that the retiring of a CA will break.
    fn connection(&self) -> transport::Channel {
        let (credentials, mut connection) = (self.tls.credentials(), lock(&self.connection));
        connection.take_if(|(made_under, _)| !Arc::ptr_eq(made_under, &credentials));
        connection.get_or_insert_with(|| (credentials, self.open())).1.clone()
    }

    fn open(&self) -> transport::Channel {
        let (service, address, tls) = (self.service, self.address, self.tls.clone());
        let connect = tower::service_fn(move |_: http::Uri| {
            let tls = tls.clone();
            async move {
                let stream = TcpStream::connect(address).await?;
                stream.set_nodelay(true)?;
                io::Result::Ok(TokioIo::new(tls.connect(service, stream).await?))
            }
        });
        // The scheme only keeps tonic from adding a TLS layer of its own over the connector's.
        Endpoint::from_static("http://qpc.internal")
            .connect_timeout(CONNECT_TIMEOUT)
            .initial_stream_window_size(WINDOW_BYTES)
            .initial_connection_window_size(4 * WINDOW_BYTES)
            .http2_keep_alive_interval(KEEP_ALIVE)
            .keep_alive_timeout(KEEP_ALIVE)
            .connect_with_connector_lazy(connect)
    }

    fn failed_lately(&self) -> bool {
        lock(&self.failed_at).is_some_and(|at| at.elapsed() < AVOID)
    }
}

struct Resolver {
    service: Service,
    /// Each host's last answer, which outlives a failure of DNS.
    hosts: Vec<(String, Option<Vec<SocketAddr>>)>,
    tls: InternalTls,
    sender: watch::Sender<Arc<[Arc<Replica>]>>,
}

impl Resolver {
    async fn resolve(&mut self) {
        for (host, known) in &mut self.hosts {
            match tokio::net::lookup_host(host.as_str()).await {
                Ok(addresses) => *known = Some(one_family(addresses.collect())),
                Err(error) if known.is_none() => {
                    tracing::warn!(service = %self.service, host, %error, "cannot resolve a service's address yet");
                    *known = Some(Vec::new());
                }
                Err(_) => {}
            }
        }
        let addresses: BTreeSet<_> =
            self.hosts.iter().flat_map(|(_, known)| known.iter().flatten().copied()).collect();
        self.sender.send_if_modified(|replicas| {
            let changed = !replicas.iter().map(|replica| &replica.address).eq(&addresses);
            if changed {
                let kept =
                    |address| replicas.iter().find(|replica| replica.address == address).cloned();
                let replica = |&address| {
                    kept(address)
                        .unwrap_or_else(|| Arc::new(Replica::new(self.service, address, &self.tls)))
                };
                *replicas = addresses.iter().map(replica).collect();
            }
            changed
        });
    }
}

/// A name with addresses of both families lists each replica twice.
fn one_family(mut addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    if addresses.iter().any(SocketAddr::is_ipv4) {
        addresses.retain(SocketAddr::is_ipv4);
    }
    addresses
}
