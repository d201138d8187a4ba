//! Keeps the logs that a connection follows in step with the rosters.

use std::{
    collections::HashSet,
    sync::{Arc, Weak},
    time::Duration,
};

use qpc_rpc::on_behalf_of;
use qpc_wire::{DeviceId, Log, WireError, pb};
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use super::Session;
use crate::{
    Gateway, lock,
    push::{Doubt, Subscriber},
    services::outcome,
};

/// Over the whole gateway, since the loss of a delivery replica puts every connection in doubt.
pub(crate) const RELISTINGS_IN_FLIGHT: usize = 4;

/// Following a log raises a doubt for each delivery replica. This lets one listing settle all.
const SETTLING_TIME: Duration = Duration::from_millis(200);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(2);

pub(super) struct Subscription {
    subscriber: Subscriber,
    _relisting: AbortOnDropHandle<()>,
}

impl Session {
    /// Follows the logs that the device reads now, and says whether any of them is new.
    pub(super) async fn subscribe(self: &Arc<Self>) -> Result<bool, WireError> {
        let _listing = self.listing.lock().await;
        let request = on_behalf_of(&self.caller(), pb::ListLogsRequest {});
        let listed = outcome(self.gateway.services.delivery().list_logs(request).await)?;
        let read = listed.logs.iter().filter(|status| status.reader);
        let logs: HashSet<_> = read.flat_map(|status| Log::parse(status.log.as_ref())).collect();

        let mut state = lock(&self.login);
        let device = state.logged_in()?.id;
        let subscription = state.subscription.get_or_insert_with(|| self.subscription(device));
        Ok(subscription.subscriber.follow(logs))
    }

    fn subscription(self: &Arc<Self>, device: DeviceId) -> Subscription {
        let subscriber = self.gateway.subscriptions.subscriber(device, self.pushes.clone());
        let relisting = relist(self.gateway.clone(), Arc::downgrade(self), subscriber.doubt());
        Subscription { subscriber, _relisting: AbortOnDropHandle::new(tokio::spawn(relisting)) }
    }
}

/// Removals arrive with pushes, so one that was missed would leave a log followed for ever. This
/// takes no place among the account's calls, which the client could keep full.
async fn relist(gateway: Arc<Gateway>, session: Weak<Session>, doubt: Arc<Doubt>) {
    loop {
        doubt.raised().await;
        sleep(SETTLING_TIME).await;
        let listed = {
            let _place = gateway.relistings.acquire().await;
            let Some(session) = session.upgrade() else { return };
            doubt.take();
            // Boxed, so that an idle connection does not hold the memory of a gRPC call.
            let listed = Box::pin(session.subscribe()).await;
            if let Ok(true) = listed {
                session.pushes.catch_up(None);
            }
            listed
        };
        if listed.is_err() {
            doubt.raise();
            sleep(PAUSE_AFTER_FAILURE).await;
        }
    }
}
