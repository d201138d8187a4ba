//! The gRPC handlers.

use qpc_rpc::KeyTransparencyService;
use qpc_runtime::grpc::Answer;
use qpc_wire::pb;
use tonic::{Request, Response};

use crate::{lookup::Reader, publish::Publisher};

pub(crate) struct Handlers {
    pub(crate) reader: Reader,
    pub(crate) publisher: Publisher,
}

#[tonic::async_trait]
impl KeyTransparencyService for Handlers {
    async fn publish(&self, request: Request<pb::PublishRequest>) -> Answer<pb::PublishResponse> {
        self.publisher.publish(&request.get_ref().record).await?;
        Ok(Response::new(pb::PublishResponse {}))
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
}
