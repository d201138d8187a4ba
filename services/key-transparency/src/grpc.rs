//! The gRPC handlers.

use std::sync::Arc;

use qpc_rpc::KeyTransparencyService;
use qpc_wire::pb;
use sqlx::PgPool;
use tonic::{Request, Response, Status};

use crate::{keys::Keys, lookup, publish::Publisher};

pub(crate) struct Handlers {
    pub(crate) pool: PgPool,
    pub(crate) keys: Arc<Keys>,
    pub(crate) publisher: Publisher,
}

type Answer<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl KeyTransparencyService for Handlers {
    async fn publish(&self, request: Request<pb::PublishRequest>) -> Answer<pb::PublishResponse> {
        self.publisher.publish(&request.get_ref().record).await?;
        Ok(Response::new(pb::PublishResponse {}))
    }

    async fn lookup(&self, request: Request<pb::LookupRequest>) -> Answer<pb::LookupResponse> {
        Ok(Response::new(lookup::lookup(&self.pool, &self.keys, request.get_ref()).await?))
    }
}
