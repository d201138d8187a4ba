//! The device that a connection serves, for as long as its token holds, and the logs it follows.

use std::{
    collections::HashSet,
    sync::{Arc, Weak},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use bytes::Bytes;
use qpc_rpc::{CallerDevice, on_behalf_of};
use qpc_wire::{DeviceId, ErrorCode, Log, WireError, pb};
use rand::Rng;
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use super::Session;
use crate::{lock, push::Subscriber, services::outcome};

/// The mean time between checks of a token. They are spread, so that connections that came
/// together do not all ask together.
const CHECK_PERIOD: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct State {
    /// Set once, and kept when the login ends.
    device: Option<CallerDevice>,
    login: Option<Login>,
    /// Only while there is a login.
    subscriber: Option<Subscriber>,
}

struct Login {
    token: Bytes,
    _watch: AbortOnDropHandle<()>,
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
        // A slice of the request would keep the whole of its buffer.
        let token = Bytes::copy_from_slice(&token);
        let watch = watch(Arc::downgrade(self), token.clone(), checked.expires_at);
        state.login = Some(Login { token, _watch: AbortOnDropHandle::new(tokio::spawn(watch)) });
        Ok(())
    }

    pub(super) fn require_login(&self) -> Result<(), WireError> {
        lock(&self.login).logged_in().map(drop)
    }

    pub(super) fn caller(&self) -> pb::Caller {
        let state = lock(&self.login);
        let device = state.logged_in().ok();
        pb::Caller {
            address: device.map(|device| device.address.clone()).unwrap_or_default(),
            device: device.map(|device| device.id.into()).unwrap_or_default(),
            source: self.source.to_string(),
            nonce: Bytes::copy_from_slice(&self.nonce),
        }
    }

    /// Follows the logs that the device reads now, and says whether any of them is new.
    pub(super) async fn subscribe(&self) -> Result<bool, WireError> {
        let _listing = self.listing.lock().await;
        let request = on_behalf_of(&self.caller(), pb::ListLogsRequest {});
        let listed = outcome(self.gateway.services.delivery().list_logs(request).await)?;
        let read = listed.logs.iter().filter(|status| status.reader);
        let logs: HashSet<_> = read.flat_map(|status| Log::parse(status.log.as_ref())).collect();

        let mut state = lock(&self.login);
        let device = state.logged_in()?.id;
        let join = || self.gateway.subscriptions.subscriber(device, self.pushes.clone());
        Ok(state.subscriber.get_or_insert_with(join).follow(logs))
    }

    async fn check_token(&self, token: &Bytes) -> Result<pb::CheckTokenResponse, WireError> {
        let request = on_behalf_of(&self.caller(), pb::CheckTokenRequest { token: token.clone() });
        outcome(self.gateway.services.auth().check_token(request).await)
    }

    /// Whether the login goes on. Only a definite refusal ends it; an outage of auth does not.
    async fn check_again(&self, token: &Bytes) -> bool {
        use ErrorCode::{BadCredentials, NoSuchAccount, NotAuthenticated, UnknownDevice};
        if let Err(NotAuthenticated | UnknownDevice | BadCredentials | NoSuchAccount) =
            self.check_token(token).await.map_err(|error| error.code())
        {
            return false;
        }
        // Removals arrive with pushes, so one that was missed would leave a log followed for ever.
        if self.replace_doubt(false) {
            match self.subscribe().await {
                Ok(true) => self.pushes.catch_up(None),
                Ok(false) => {}
                Err(_) => drop(self.replace_doubt(true)),
            }
        }
        true
    }

    fn replace_doubt(&self, in_doubt: bool) -> bool {
        let state = lock(&self.login);
        state.subscriber.as_ref().is_some_and(|subscriber| subscriber.replace_doubt(in_doubt))
    }

    fn log_out(&self, token: &Bytes) {
        let mut state = lock(&self.login);
        if state.login.take_if(|login| login.token == token).is_some()
            && state.subscriber.take().is_some()
        {
            // A client that only listens learns of it this way: its catching up is refused.
            self.pushes.catch_up(None);
        }
    }
}

impl State {
    fn logged_in(&self) -> Result<&CallerDevice, WireError> {
        let refused = |message| Err(WireError::new(ErrorCode::NotAuthenticated, message));
        match (&self.device, &self.login) {
            (Some(device), Some(_)) => Ok(device),
            (Some(_), None) => refused("the login token has expired or was revoked"),
            (None, _) => refused("this call needs a login"),
        }
    }
}

/// Ends the login when `token` expires or is refused.
async fn watch(session: Weak<Session>, token: Bytes, expires_at: i64) {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    let lifetime = Duration::from_secs(expires_at.try_into().unwrap_or(0)).saturating_sub(now);
    let refused = async {
        loop {
            let wait = CHECK_PERIOD.mul_f32(rand::thread_rng().gen_range(0.75..1.25));
            sleep(wait).await;
            let Some(session) = session.upgrade() else { return };
            // Boxed, so that an idle connection does not hold the memory of a gRPC call.
            if !Box::pin(session.check_again(&token)).await {
                return;
            }
        }
    };
    let _ = tokio::time::timeout(lifetime, refused).await;
    if let Some(session) = session.upgrade() {
        session.log_out(&token);
    }
}
