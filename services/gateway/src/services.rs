//! The services behind the gateway.

use futures::future::try_join_all;
use qpc_rpc::{
    AuthServiceClient, CacheServiceClient, DeliveryServiceClient, KeyTransparencyServiceClient,
    ReadinessServiceClient, Service, from_status,
};
use qpc_runtime::{
    Context,
    grpc::{Channel, MESSAGE_BYTES, Relay},
};
use qpc_wire::{ErrorCode, WireError, pb};
use tonic::{Response, Status};

use crate::appends::Appends;

pub(crate) struct Services {
    auth: Channel,
    delivery: Channel,
    directory: Channel,
    cache: Channel,
    pub(crate) relay: Relay,
    pub(crate) appends: Appends,
}

impl Services {
    pub(crate) async fn new(context: &Context, delivery: Channel) -> Self {
        Self {
            auth: context.channel(Service::Auth).await,
            appends: Appends::start(DeliveryServiceClient::new(delivery.clone())),
            delivery,
            directory: context.channel(Service::KeyTransparency).await,
            cache: context.channel(Service::Cache).await,
            relay: Relay::new(context).await,
        }
    }

    pub(crate) fn auth(&self) -> AuthServiceClient<Channel> {
        AuthServiceClient::new(self.auth.clone()).max_decoding_message_size(MESSAGE_BYTES)
    }

    pub(crate) fn delivery(&self) -> DeliveryServiceClient<Channel> {
        DeliveryServiceClient::new(self.delivery.clone()).max_decoding_message_size(MESSAGE_BYTES)
    }

    pub(crate) fn directory(&self) -> KeyTransparencyServiceClient<Channel> {
        KeyTransparencyServiceClient::new(self.directory.clone())
            .max_decoding_message_size(MESSAGE_BYTES)
    }

    pub(crate) fn cache(&self) -> CacheServiceClient<Channel> {
        CacheServiceClient::new(self.cache.clone())
    }

    /// The error names a service that is not ready.
    pub(crate) async fn check_ready(&self) -> Result<(), WireError> {
        let services = [
            (Service::Auth, &self.auth),
            (Service::Delivery, &self.delivery),
            (Service::KeyTransparency, &self.directory),
            (Service::Cache, &self.cache),
        ];
        let federation = self.relay.channel().map(|channel| (Service::Federation, channel));
        let checks = services.into_iter().chain(federation).map(|(service, channel)| async move {
            let mut client = ReadinessServiceClient::new(channel.clone());
            outcome(client.check_ready(pb::CheckReadyRequest {}).await).map_err(|error| {
                let message = format!("{service} is not ready: {}", error.message);
                WireError::new(ErrorCode::Unavailable, message)
            })
        });
        try_join_all(checks).await.map(drop)
    }
}

/// A service's answer, as a client may see it.
pub(crate) fn outcome<T>(answer: Result<Response<T>, Status>) -> Result<T, WireError> {
    answer.map(Response::into_inner).map_err(|status| from_status(&status))
}
