//! Calls another domain, by way of the federation service.

use qpc_identity::Domain;
use qpc_rpc::{FederationServiceClient, Service, from_status};
use qpc_wire::{ErrorCode, WireError, pb};
use tonic::{Response, Status};

use super::{Channel, MESSAGE_BYTES};
use crate::Context;

/// With federation off, it refuses every domain.
#[derive(Clone)]
pub struct Relay {
    own: Domain,
    channel: Option<Channel>,
}

impl Relay {
    pub async fn new(context: &Context) -> Self {
        let channel = if context.config.federates() {
            Some(context.channel(Service::Federation).await)
        } else {
            None
        };
        Self { own: context.config.domain.clone(), channel }
    }

    /// To the federation service, if it is on.
    pub fn channel(&self) -> Option<&Channel> {
        self.channel.as_ref()
    }

    /// The answer may hold that domain's refusal.
    pub async fn call(
        &self,
        domain: &str,
        call: pb::RelayedCall,
    ) -> Result<pb::RelayedAnswer, WireError> {
        let request = pb::RelayRequest { domain: domain.to_owned(), call: Some(call) };
        let answer = self.client(domain)?.relay(request).await;
        Ok(outcome(domain, answer)?.answer.unwrap_or_default())
    }

    /// Fails unless this domain federates with each.
    pub async fn check_peers(&self, domains: Vec<String>) -> Result<(), WireError> {
        let Some(first) = domains.first().cloned() else { return Ok(()) };
        let answer = self.client(&first)?.check_peers(pb::CheckPeersRequest { domains }).await;
        outcome(&first, answer).map(drop)
    }

    fn client(&self, domain: &str) -> Result<FederationServiceClient<Channel>, WireError> {
        let channel = self
            .channel
            .clone()
            .ok_or_else(|| WireError::no_such_domain(self.own.as_str(), domain))?;
        Ok(FederationServiceClient::new(channel).max_decoding_message_size(MESSAGE_BYTES))
    }
}

/// A client that is told its own server is unavailable stops all its work, and this is no cause for that.
fn outcome<T>(domain: &str, answer: Result<Response<T>, Status>) -> Result<T, WireError> {
    answer.map(Response::into_inner).map_err(|status| match from_status(&status) {
        error if matches!(error.code(), ErrorCode::Unavailable | ErrorCode::Internal) => {
            WireError::unreachable(domain, "this server's federation service is not working")
        }
        error => error,
    })
}
