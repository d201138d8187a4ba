//! The gRPC handlers that this domain's own services call.

use std::sync::Arc;

use futures::future::try_join_all;
use qpc_rpc::FederationService;
use qpc_runtime::{
    Fault,
    grpc::{Answer, answer},
};
use qpc_wire::{WireError, pb};
use tonic::Request;

use crate::{Federation, peer::Peer, relay::relay};

pub(crate) struct Handlers(pub(crate) Arc<Federation>);

#[tonic::async_trait]
impl FederationService for Handlers {
    async fn relay(&self, request: Request<pb::RelayRequest>) -> Answer<pb::RelayResponse> {
        let pb::RelayRequest { domain, call } = request.into_inner();
        answer(async {
            let answer =
                relay(&self.0, self.peer(&domain).await?, call.unwrap_or_default()).await?;
            Ok(pb::RelayResponse { answer: Some(answer) })
        })
        .await
    }

    async fn check_peers(
        &self,
        request: Request<pb::CheckPeersRequest>,
    ) -> Answer<pb::CheckPeersResponse> {
        answer(async {
            try_join_all(request.get_ref().domains.iter().map(|domain| self.peer(domain))).await?;
            Ok(pb::CheckPeersResponse {})
        })
        .await
    }
}

impl Handlers {
    async fn peer(&self, domain: &str) -> Result<Arc<Peer>, Fault> {
        self.0.peer(&domain.parse().map_err(WireError::from)?).await
    }
}
