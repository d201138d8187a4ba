//! The gRPC handlers.

use qpc_rpc::KeyTransparencyService;
use qpc_runtime::grpc::{Answer, answer};
use qpc_wire::pb;
use tonic::{Request, Response};

use crate::{
    audit, checkpoints, cosignature::Witnesses, lookup::Reader, notice, publish::Publisher,
};

pub(crate) struct Handlers {
    pub(crate) reader: Reader,
    pub(crate) publisher: Publisher,
    pub(crate) witnesses: Witnesses,
}

#[tonic::async_trait]
impl KeyTransparencyService for Handlers {
    async fn publish(&self, request: Request<pb::PublishRequest>) -> Answer<pb::PublishResponse> {
        self.publisher.publish(&request.get_ref().record).await?;
        Ok(Response::new(pb::PublishResponse {}))
    }

    async fn check_lost_proof(
        &self,
        request: Request<pb::CheckLostProofRequest>,
    ) -> Answer<pb::CheckLostProofResponse> {
        let head = self.reader.snapshots.take().await?.1;
        notice::check_lost_proof(&head, &self.reader.keys, request.get_ref())?;
        Ok(Response::new(pb::CheckLostProofResponse {}))
    }

    async fn lookup(&self, request: Request<pb::LookupRequest>) -> Answer<pb::LookupResponse> {
        Ok(Response::new(self.reader.lookup(request.into_inner()).await?))
    }

    async fn lookup_many(
        &self,
        request: Request<pb::LookupManyRequest>,
    ) -> Answer<pb::LookupManyResponse> {
        Ok(Response::new(self.reader.lookup_many(request.get_ref()).await?))
    }

    async fn get_history(
        &self,
        request: Request<pb::GetHistoryRequest>,
    ) -> Answer<pb::GetHistoryResponse> {
        Ok(Response::new(self.reader.history(request.get_ref()).await?))
    }

    async fn get_epochs(
        &self,
        request: Request<pb::GetEpochsRequest>,
    ) -> Answer<pb::GetEpochsResponse> {
        answer(async {
            let (mut snapshot, _, _turn) = self.reader.snapshots.take().await?;
            Ok(audit::page(&mut snapshot, request.get_ref().first).await?)
        })
        .await
    }

    async fn get_checkpoints(
        &self,
        request: Request<pb::GetCheckpointsRequest>,
    ) -> Answer<pb::GetCheckpointsResponse> {
        Ok(Response::new(
            checkpoints::link(&self.reader, &self.witnesses, request.get_ref()).await?,
        ))
    }
}
