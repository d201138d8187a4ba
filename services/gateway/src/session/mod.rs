//! One client connection, whatever carries its frames.
//!
//! For each call a transport takes a [`Session::turn`], then runs [`Session::receive`] and
//! [`Session::answer`]. It sends what [`Session::pushes`] yields, and winds up at
//! [`Session::closing`].

mod body;
mod calls;
mod listing;
mod login;

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use bytes::Bytes;
use prometheus::IntGauge;
use qpc_wire::{
    Access, ErrorCode, Method, WireError,
    frame::{self, FrameError, RequestHeader},
    limits::SMALL_REQUEST_BYTES,
};
use tokio::{
    io::AsyncRead,
    sync::{OwnedSemaphorePermit, Semaphore},
};
use tokio_util::sync::CancellationToken;
use tracing::{Instrument, field};

use self::body::unfinished;
pub(crate) use self::listing::RELISTINGS_IN_FLIGHT;
use crate::{
    Gateway,
    limits::{
        CALLS_IN_FLIGHT, ConnectionRates, ConnectionRefusals, Pace, Reservation, Share, Source,
        Ticket,
    },
    metrics::Counted,
    push::PushQueue,
};

/// Calls of one connection that have a place among its device's, or wait for one. The rest wait
/// here, with no deadline.
const CALLS_IN_LINE: usize = 4;

/// How long a refused connection has to make the call that tells it so.
const REFUSED_LIFETIME: Duration = Duration::from_secs(5);

pub(crate) struct Session {
    pub(crate) pushes: Arc<PushQueue>,
    pub(crate) pace: Pace,
    gateway: Arc<Gateway>,
    ticket: Ticket,
    source: Source,
    nonce: [u8; 32],
    rates: ConnectionRates,
    refusals: ConnectionRefusals,
    buffers: Arc<Share>,
    calls: Arc<Semaphore>,
    in_line: Semaphore,
    login: Mutex<login::State>,
    /// Held while listing logs, so that an older list never replaces a newer one.
    listing: tokio::sync::Mutex<()>,
    closing: CancellationToken,
    _open: Option<Counted>,
}

/// A place among the calls in flight, held until the response is sent.
pub(crate) type Turn = OwnedSemaphorePermit;

pub(crate) struct Request {
    id: u32,
    method: Method,
    body: Bytes,
    room: Reservation,
}

pub(crate) struct Reply {
    pub(crate) frame: Bytes,
    _room: Option<Reservation>,
}

/// The answer to a request that was not read whole.
pub(crate) struct Refusal {
    pub(crate) reply: Reply,
    /// The bytes to discard before the next frame. `None` if the stream is not worth following.
    pub(crate) skip: Option<u32>,
}

impl Session {
    /// `open` is the transport's gauge of connections.
    pub(crate) fn new(
        gateway: &Arc<Gateway>,
        source: Source,
        ticket: Ticket,
        open: &IntGauge,
    ) -> Arc<Self> {
        Arc::new(Self {
            pushes: Arc::new(PushQueue::new(gateway.metrics.pushes.clone())),
            pace: Pace::new(gateway.config.gateway.idle_timeout),
            gateway: gateway.clone(),
            source,
            nonce: rand::random(),
            rates: gateway.rates.connection(source),
            refusals: ConnectionRefusals::new(source),
            buffers: gateway.buffers.share(source),
            calls: Arc::new(Semaphore::new(CALLS_IN_FLIGHT as usize)),
            in_line: Semaphore::new(CALLS_IN_LINE),
            login: Mutex::default(),
            listing: tokio::sync::Mutex::default(),
            closing: gateway.stop.child_token(),
            _open: matches!(ticket, Ticket::Admitted(_)).then(|| Counted::new(open)),
            ticket,
        })
    }

    pub(crate) async fn turn(&self) -> Turn {
        self.calls.clone().acquire_owned().await.expect("the semaphore is never closed")
    }

    pub(crate) fn has_calls(&self) -> bool {
        self.calls.available_permits() < CALLS_IN_FLIGHT as usize
    }

    pub(crate) async fn calls_ended(&self) {
        drop(self.calls.acquire_many(CALLS_IN_FLIGHT).await);
    }

    /// Ends, with the reason, when the connection should take no more calls.
    pub(crate) async fn closing(&self) -> WireError {
        if let Ticket::Refused { error, .. } = &self.ticket {
            let _ = tokio::time::timeout(REFUSED_LIFETIME, self.closing.cancelled()).await;
            return error.clone();
        }
        self.closing.cancelled().await;
        stopping()
    }

    /// Ends when a new connection has taken this one's place. It must then be dropped at once.
    pub(crate) async fn ousted(&self) -> WireError {
        self.ticket.ousted().cancelled().await;
        WireError::new(
            ErrorCode::Unavailable,
            "this gateway is full, and this connection had no login",
        )
    }

    /// Reads the body that `header` announces, unless the header is enough to refuse it.
    pub(crate) async fn receive(
        &self,
        header: RequestHeader,
        stream: &mut (impl AsyncRead + Unpin),
    ) -> Result<Request, Refusal> {
        let RequestHeader { method: number, id, length } = header;
        let (method, size) = (Method::from_id(number), length as usize);
        let limit = method.map_or(SMALL_REQUEST_BYTES, |method| {
            self.gateway.config.wire_limits().request_bytes(method)
        });
        let method = self.admit(number, size, limit).map_err(|error| Refusal {
            reply: self.error_reply(id, method, &error),
            skip: (size <= limit).then_some(length),
        })?;
        let room = self.buffers.reservation(self.standing());
        match body::read(&mut self.pace.keep(stream), length, room).await {
            Ok((body, room)) => Ok(Request { id, method, body, room }),
            Err((error, skip)) => {
                Err(Refusal { reply: self.error_reply(id, Some(method), &error), skip })
            }
        }
    }

    /// The answer to a header that never came whole. It has the request id 0.
    pub(crate) fn broken_header(&self, error: &FrameError) -> Reply {
        self.error_reply(0, None, &unfinished(error))
    }

    pub(crate) async fn answer(self: &Arc<Self>, request: Request) -> Reply {
        let Request { id, method, .. } = request;
        let span = tracing::info_span!(
            parent: None,
            "call",
            otel.name = method.name(),
            otel.kind = "server",
            qpc.service = "gateway",
            qpc.status = field::Empty
        );
        let started = Instant::now();
        let outcome = self.run(request).instrument(span.clone()).await;
        span.record(
            "qpc.status",
            outcome.as_ref().map_or_else(WireError::status, |_| frame::STATUS_OK),
        );
        let metrics = &self.gateway.metrics;
        metrics
            .call_seconds
            .with_label_values(&[method.name()])
            .observe(started.elapsed().as_secs_f64());
        outcome
            .inspect(|_| metrics.count_call(Some(method), None))
            .unwrap_or_else(|error| self.error_reply(id, Some(method), &error))
    }

    async fn run(self: &Arc<Self>, request: Request) -> Result<Reply, WireError> {
        let Request { id, method, body, room } = request;
        // Held until the response is charged to the buffers, and not while a slow device reads it.
        let _places = if method.is_transfer() {
            let of_account = self.gateway.account_transfers.enter(self.device()?.address).await?;
            Some((None, of_account))
        } else if method.access() == Access::Device && method != Method::CallDomain {
            let in_line = self.in_line.acquire().await;
            let device = self.device()?;
            let of_device = self.gateway.device_calls.enter(device.id).await?;
            Some((
                Some((in_line, of_device)),
                self.gateway.account_calls.enter(device.address).await?,
            ))
        } else {
            None
        };
        let frame = self.dispatch(id, method, body).await?;
        drop(room);
        let room = self.buffers.reservation(self.standing()).grow(frame.len(), frame.len())?;
        Ok(Reply { frame, _room: Some(room) })
    }

    fn admit(&self, number: u16, size: usize, limit: usize) -> Result<Method, WireError> {
        if let Ticket::Refused { error, .. } = &self.ticket {
            self.closing.cancel();
            return Err(error.clone());
        }
        let method = Method::from_id(number).ok_or_else(|| {
            WireError::new(ErrorCode::UnknownMethod, format!("this server has no method {number}"))
        })?;
        if size > limit {
            return Err(WireError::too_large(
                &format!("the {} request", method.name()),
                size,
                limit,
            ));
        }
        self.gateway.rates.check(&self.rates, method)?;
        if method.access() == Access::Device {
            self.require_login()?;
        }
        Ok(method)
    }

    fn error_reply(&self, id: u32, method: Option<Method>, error: &WireError) -> Reply {
        self.gateway.metrics.count_call(method, Some(error));
        Reply { frame: frame::error_response(id, error), _room: None }
    }
}

pub(crate) fn stopping() -> WireError {
    WireError::new(ErrorCode::Unavailable, "this gateway is stopping; connect again")
}
