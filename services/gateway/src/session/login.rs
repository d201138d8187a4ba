//! The device that a connection serves, for as long as its token holds.

use std::{
    sync::{Arc, Weak},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use bytes::Bytes;
use qpc_rpc::{CallerDevice, on_behalf_of};
use qpc_wire::{DeviceId, ErrorCode, WireError, pb};
use rand::Rng;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::{Session, listing::Subscription};
use crate::{limits::Standing, lock, services::outcome};

/// The mean time between checks of a token. They are spread, so that connections that came
/// together do not all ask together.
const CHECK_PERIOD: Duration = Duration::from_secs(60);

const ENDED: &str = "the login token has expired or was revoked";

#[derive(Default)]
pub(super) struct State {
    /// Set once, and kept when the login ends.
    device: Option<CallerDevice>,
    login: Option<Login>,
    /// Only while there is a login.
    pub(super) subscription: Option<Subscription>,
}

struct Login {
    token: Bytes,
    key_version: u32,
    _expiry: AbortOnDropHandle<()>,
    /// Passes from token to token, so that a client cannot put the next check off.
    checks: AbortOnDropHandle<()>,
}

impl Session {
    /// A newer token of the same device replaces the old one, and pushes go on.
    pub(super) async fn authenticate(self: &Arc<Self>, token: Bytes) -> Result<(), WireError> {
        let checked = self.check_token(&token).await?;
        let device =
            CallerDevice { id: DeviceId::parse(&checked.device)?, address: checked.address };
        let mut state = lock(&self.login);
        if *state.device.get_or_insert_with(|| device.clone()) != device {
            return Err(WireError::bad_request(
                "this connection serves another device; open a new one",
            ));
        }
        self.ticket.logged_in();
        self.buffers.serve(&device.address);
        // A slice of the request would keep the whole of its buffer.
        let token = Bytes::copy_from_slice(&token);
        // An auth of an earlier release names no version.
        let key_version = if checked.key_version == 0 { u32::MAX } else { checked.key_version };
        let mut oldest = self.gateway.oldest_session_key.subscribe();
        let retired = async move { drop(oldest.wait_for(|&oldest| oldest > key_version).await) };
        let expiry = expire(Arc::downgrade(self), token.clone(), checked.expires_at, retired);
        let checks = match state.login.take() {
            Some(login) => login.checks,
            None => AbortOnDropHandle::new(tokio::spawn(keep_checking(Arc::downgrade(self)))),
        };
        let _expiry = AbortOnDropHandle::new(tokio::spawn(expiry));
        state.login = Some(Login { token, key_version, _expiry, checks });
        Ok(())
    }

    pub(super) fn require_login(&self) -> Result<(), WireError> {
        // With many connections, this one's turn to be logged out may be a moment away.
        let oldest = *self.gateway.oldest_session_key.borrow();
        let state = lock(&self.login);
        if state.login.as_ref().is_some_and(|login| login.key_version < oldest) {
            return Err(WireError::new(ErrorCode::NotAuthenticated, ENDED));
        }
        state.logged_in().map(drop)
    }

    pub(super) fn standing(&self) -> Standing {
        if lock(&self.login).login.is_some() { Standing::LoggedIn } else { Standing::Anonymous }
    }

    pub(super) fn device(&self) -> Result<CallerDevice, WireError> {
        lock(&self.login).logged_in().cloned()
    }

    pub(super) fn caller(&self) -> pb::Caller {
        let state = lock(&self.login);
        let device = state.logged_in().ok();
        pb::Caller {
            address: device.map(|device| device.address.clone()).unwrap_or_default(),
            device: device.map(|device| device.id.into()).unwrap_or_default(),
            source: self.source.to_string(),
            nonce: Bytes::copy_from_slice(&self.nonce),
            peer: String::new(),
        }
    }

    async fn check_token(&self, token: &Bytes) -> Result<pb::CheckTokenResponse, WireError> {
        let request = on_behalf_of(&self.caller(), pb::CheckTokenRequest { token: token.clone() });
        outcome(self.gateway.services.auth().check_token(request).await)
    }

    /// Only a definite refusal ends the login; an outage of auth does not.
    async fn check_again(&self) {
        use ErrorCode::{
            BadCredentials, NoSuchAccount, NotAuthenticated, Suspended, UnknownDevice,
        };
        let token = lock(&self.login).login.as_ref().map(|login| login.token.clone());
        if let Some(token) = token
            && let Err(
                NotAuthenticated | UnknownDevice | BadCredentials | NoSuchAccount | Suspended,
            ) = self.check_token(&token).await.map_err(|error| error.code())
        {
            self.log_out(&token);
        }
    }

    fn log_out(&self, token: &Bytes) {
        let mut state = lock(&self.login);
        if state.login.take_if(|login| login.token == token).is_some()
            && state.subscription.take().is_some()
        {
            // A client that only listens learns of it this way: its catching up is refused.
            self.pushes.catch_up(None);
        }
    }
}

impl State {
    pub(super) fn logged_in(&self) -> Result<&CallerDevice, WireError> {
        let refused = |message| Err(WireError::new(ErrorCode::NotAuthenticated, message));
        match (&self.device, &self.login) {
            (Some(device), Some(_)) => Ok(device),
            (Some(_), None) => refused(ENDED),
            (None, _) => refused("this call needs a login"),
        }
    }
}

async fn expire(session: Weak<Session>, token: Bytes, expires_at: i64, retired: impl Future) {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    let left = Duration::from_secs(expires_at.try_into().unwrap_or(0)).saturating_sub(now);
    let _ = timeout(left, retired).await;
    if let Some(session) = session.upgrade() {
        session.log_out(&token);
    }
}

async fn keep_checking(session: Weak<Session>) {
    loop {
        let wait = CHECK_PERIOD.mul_f32(rand::thread_rng().gen_range(0.75..1.25));
        sleep(wait).await;
        let Some(session) = session.upgrade() else { return };
        // Boxed, so that an idle connection does not hold the memory of a gRPC call.
        Box::pin(session.check_again()).await;
    }
}
