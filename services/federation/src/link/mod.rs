//! The link that this replica dials to one peer, supervised by the state machine of `qpc-link`.

mod dial;

use std::{
    future::pending,
    sync::Arc,
    time::{Duration, Instant},
};

use futures::future::{BoxFuture, FutureExt};
use prost::Message;
use qpc_link::{Action, Event, State, Timing};
use qpc_wire::{WireError, pb};
use tokio::{
    sync::{Notify, watch},
    time::{sleep, sleep_until, timeout, timeout_at},
};
use tonic::Status;

pub(crate) use self::dial::{Connection, SMALL_ANSWER_BYTES};
use crate::{Federation, discovery, handshake::Doubt, keys::Edition, peer::Peer, quoted};

const TIMING: Timing = Timing {
    first_backoff: Duration::from_millis(100),
    max_backoff: Duration::from_secs(10),
    ..Timing::DEFAULT
};

/// However often a link is wanted, it dials no sooner than this after its last try.
const SHORTEST_PAUSE: Duration = Duration::from_millis(200);

/// While a link is failing, a caller waits for no more than this much of a handshake.
const PATIENCE: Duration = Duration::from_secs(1);

pub(crate) const STATES: [State; 7] = [
    State::Idle,
    State::HandshakeInitiated,
    State::Established,
    State::Degraded,
    State::Rotating,
    State::Suspended,
    State::Failed,
];

pub(crate) struct Link {
    status: watch::Sender<LinkStatus>,
    wanted: Notify,
}

#[derive(Clone)]
pub(crate) struct LinkStatus {
    pub(crate) state: State,
    /// Why it is down. It stays through the next handshake.
    pub(crate) error: Option<String>,
    /// Only while it carries traffic.
    connection: Option<Arc<Connection>>,
    dialled_at: Instant,
    is_quarantined: bool,
}

impl Default for Link {
    fn default() -> Self {
        let status = LinkStatus {
            state: State::Idle,
            error: None,
            connection: None,
            dialled_at: Instant::now(),
            is_quarantined: false,
        };
        Self { status: watch::Sender::new(status), wanted: Notify::new() }
    }
}

impl Link {
    pub(crate) fn status(&self) -> LinkStatus {
        self.status.borrow().clone()
    }

    /// Cuts a backoff short: a user is waiting, or the peer has shown that it is back.
    pub(crate) fn want(&self) {
        self.wanted.notify_one();
    }

    /// Waits for as long as it takes.
    pub(crate) async fn up(&self) -> Arc<Connection> {
        let mut status = self.status.subscribe();
        loop {
            if let Some(connection) = status.borrow_and_update().usable() {
                return connection;
            }
            // `self` holds the sender, so the wait cannot fail.
            let _ = status.changed().await;
        }
    }

    /// The connection, or the outcome of one handshake from now. The error is fit for any user.
    pub(crate) async fn soon(&self) -> Result<Arc<Connection>, &'static str> {
        let (asked_at, mut changes) = (Instant::now(), self.status.subscribe());
        loop {
            let status = changes.borrow_and_update().clone();
            if let Some(connection) = status.usable() {
                return Ok(connection);
            }
            let give_up = match status.state {
                _ if status.is_quarantined => return Err("it has failed to prove who it is"),
                State::Degraded => return Err("it has stopped answering"),
                State::HandshakeInitiated if status.error.is_some() => status.dialled_at + PATIENCE,
                State::HandshakeInitiated => status.dialled_at + TIMING.handshake,
                State::Failed | State::Suspended if status.dialled_at >= asked_at => {
                    return Err(DOWN);
                }
                _ => {
                    self.want();
                    asked_at + PATIENCE
                }
            };
            timeout_at(give_up.into(), changes.changed()).await.map(drop).map_err(|_| DOWN)?;
        }
    }
}

const DOWN: &str =
    "the link to it is down; this server's operator will find why in `qpc-ops peer list`";

impl LinkStatus {
    fn usable(&self) -> Option<Arc<Connection>> {
        self.connection.clone().filter(|connection| !connection.broken.is_cancelled())
    }
}

struct Supervisor {
    federation: Arc<Federation>,
    peer: Arc<Peer>,
    machine: qpc_link::Link<()>,
    connection: Option<Arc<Connection>>,
    handshake: Option<BoxFuture<'static, Result<Connection, Doubt>>>,
    heartbeat: Option<BoxFuture<'static, bool>>,
    /// Only beside a connection.
    renewal: Option<BoxFuture<'static, (Connection, Edition)>>,
    /// The edition of this domain's key when the last handshake began.
    dialled_with: Edition,
    error: Option<String>,
    dialled_at: Instant,
    is_quarantined: bool,
    discovered_at: Option<Instant>,
}

/// Runs until it is dropped.
pub(crate) async fn supervise(federation: Arc<Federation>, peer: Arc<Peer>) {
    let mut this = Supervisor {
        federation,
        peer,
        machine: qpc_link::Link::new(TIMING),
        connection: None,
        handshake: None,
        heartbeat: None,
        renewal: None,
        dialled_with: (0, 0),
        error: None,
        dialled_at: Instant::now(),
        is_quarantined: false,
        discovered_at: None,
    };
    this.handle(Event::Open);
    loop {
        while let Some(action) = this.machine.poll(Instant::now(), rand::random()) {
            this.act(action);
        }
        this.publish();
        this.next_event().await;
    }
}

impl Supervisor {
    async fn next_event(&mut self) {
        let is_waiting = matches!(self.machine.state(), State::Failed | State::Suspended)
            && !self.is_quarantined;
        let (peer, deadline, dialled_at) =
            (self.peer.clone(), self.machine.deadline(), self.dialled_at);
        let wanted = async {
            sleep_until((dialled_at + SHORTEST_PAUSE).into()).await;
            peer.link.wanted.notified().await;
        };
        let broken =
            self.connection.as_ref().map(|connection| connection.broken.clone().cancelled_owned());
        tokio::select! {
            outcome = if_any(self.handshake.as_mut()) => {
                self.handshake = None;
                self.end_handshake(outcome);
            }
            is_answered = if_any(self.heartbeat.as_mut()) => {
                self.heartbeat = None;
                if is_answered {
                    self.error = None;
                    self.handle(Event::Heard);
                }
            }
            (connection, edition) = if_any(self.renewal.as_mut()) => self.adopt(connection, edition),
            () = if_any(broken) => {
                self.fail(format!("the connection to {} broke", peer.address));
                self.handle(Event::Broken);
            }
            () = wanted, if is_waiting => {
                self.handle(Event::Close);
                self.handle(Event::Open);
            }
            () = if_any(deadline.map(|at| sleep_until(at.into()))) => {}
        }
    }

    fn end_handshake(&mut self, outcome: Result<Connection, Doubt>) {
        let (event, error) = match outcome {
            Ok(connection) => {
                tracing::info!(peer = %self.peer.domain, "a link is up");
                self.error = None;
                self.adopt(connection, self.dialled_with);
                return self.handle(Event::HandshakeDone);
            }
            Err(Doubt::Passing(error)) => (Event::HandshakeFailed, error),
            Err(Doubt::Impostor(error)) => (Event::AuthenticationFailed, error),
        };
        self.is_quarantined = event == Event::AuthenticationFailed;
        self.fail(error);
        self.handle(event);
    }

    /// `edition` is that of the key which greeted on it. A peer learns of the next only from a
    /// greeting, and accepts this one until then, so a new key gets a new connection at once.
    fn adopt(&mut self, connection: Connection, edition: Edition) {
        let (federation, peer) = (self.federation.clone(), self.peer.clone());
        let renewal = async move {
            federation.keys.replaced(edition).await;
            loop {
                let edition = federation.keys.current().edition;
                match timeout(TIMING.handshake, dial::dial(&federation, &peer)).await {
                    Ok(Ok(connection)) => return (connection, edition),
                    _ => sleep(TIMING.max_backoff).await,
                }
            }
        };
        (self.connection, self.renewal) = (Some(connection.into()), Some(renewal.boxed()));
    }

    fn fail(&mut self, error: String) {
        if self.error.as_ref() != Some(&error) {
            tracing::warn!(peer = %self.peer.domain, error, "a link failed");
        }
        self.error = Some(error);
        if self.peer.is_discovered
            && self.discovered_at.is_none_or(|at| at.elapsed() > discovery::LIFETIME)
        {
            self.discovered_at = Some(Instant::now());
            // It may have moved, or have a new key that its web server vouches for.
            let (federation, domain) = (self.federation.clone(), self.peer.domain.clone());
            self.federation.context.spawn(async move {
                if let Ok(_place) = federation.discovery.for_strangers.try_acquire() {
                    let _ = federation.discover(&domain).await;
                }
            });
        }
    }

    fn handle(&mut self, event: Event) {
        if let Some(action) = self.machine.handle(event, Instant::now(), rand::random()) {
            self.act(action);
        }
    }

    fn act(&mut self, action: Action) {
        match action {
            Action::Dial => {
                self.dialled_with = self.federation.keys.current().edition;
                let (federation, peer) = (self.federation.clone(), self.peer.clone());
                self.handshake = Some(async move { dial::dial(&federation, &peer).await }.boxed());
                (self.dialled_at, self.is_quarantined) = (Instant::now(), false);
            }
            Action::Abandon => {
                self.handshake = None;
                self.fail(format!(
                    "{} does not answer within 5 s; check the address, and any firewall in between",
                    self.peer.address
                ));
            }
            Action::Heartbeat => {
                let ask = async |connection: Arc<Connection>| {
                    connection.client().heartbeat(pb::HeartbeatRequest {}).await.is_ok()
                };
                self.heartbeat = self.connection.clone().map(|connection| ask(connection).boxed());
                if self.machine.state() == State::Degraded {
                    self.fail(format!(
                        "{} is connected, but has stopped answering",
                        self.peer.address
                    ));
                }
            }
            Action::HangUp => {
                (self.connection, self.handshake, self.heartbeat) = (None, None, None);
                self.renewal = None;
            }
            // The connection is in place already, and the peer's own handshakes are not this link's.
            Action::Adopt | Action::Accept => {}
        }
    }

    fn publish(&self) {
        let state = self.machine.state();
        self.peer.link.status.send_replace(LinkStatus {
            state,
            error: self.error.clone(),
            connection: self.connection.clone().filter(|_| state.is_up()),
            dialled_at: self.dialled_at,
            is_quarantined: self.is_quarantined,
        });
    }
}

impl Drop for Supervisor {
    fn drop(&mut self) {
        self.peer
            .link
            .status
            .send_modify(|status| (status.state, status.connection) = (State::Idle, None));
    }
}

async fn if_any<F: Future>(future: Option<F>) -> F::Output {
    match future {
        Some(future) => future.await,
        None => pending().await,
    }
}

pub(crate) fn name(state: State) -> &'static str {
    match state {
        State::Idle => "idle",
        State::HandshakeInitiated => "handshake_initiated",
        State::HandshakeReceived => "handshake_received",
        State::Established => "established",
        State::Degraded => "degraded",
        State::Rotating => "rotating",
        State::Suspended => "suspended",
        State::Failed => "failed",
    }
}

/// The peer's own refusal, unless the status comes from the transport.
pub(crate) fn refusal(status: &Status) -> Option<WireError> {
    WireError::decode(status.details()).ok().filter(|error| error.code != 0)
}

pub(crate) fn words(status: &Status) -> String {
    quoted(&refusal(status).map_or_else(|| status.message().to_owned(), |error| error.message))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peer_that_has_been_down_for_a_day_is_still_dialled_several_times_a_minute() {
        let (mut machine, start) = (qpc_link::Link::<()>::new(TIMING), Instant::now());
        machine.handle(Event::Open, start, 0);
        let (mut now, mut dialled_at, mut dials) = (start, start, 0);
        while now < start + Duration::from_secs(86_400) {
            // No handshake is ever answered, and 0 draws the longest wait.
            while let Some(action) = machine.poll(now, 0) {
                if action == Action::Dial {
                    assert!(now - dialled_at <= Duration::from_secs(15));
                    (dialled_at, dials) = (now, dials + 1);
                }
            }
            now = machine.deadline().unwrap();
        }
        assert!((5000..6000).contains(&dials), "{dials}");
    }
}
