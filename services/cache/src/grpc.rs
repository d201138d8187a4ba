//! The gRPC handlers.

use qpc_rpc::{CacheService, caller_device};
use qpc_runtime::{
    Fault,
    grpc::{Answer, answer},
};
use qpc_wire::{AttachmentId, pb};
use tonic::Request;

use crate::{Cache, attachment, attachment::Upload};

#[tonic::async_trait]
impl CacheService for Cache {
    async fn begin_attachment(
        &self,
        request: Request<pb::BeginAttachmentRequest>,
    ) -> Answer<pb::BeginAttachmentResponse> {
        let pb::BeginAttachmentRequest { id, size } = request.get_ref();
        answer(async {
            let stored_parts = self.upload(&request, id)?.begin(*size).await?;
            Ok(pb::BeginAttachmentResponse { stored_parts })
        })
        .await
    }

    async fn put_attachment_part(
        &self,
        request: Request<pb::PutAttachmentPartRequest>,
    ) -> Answer<pb::PutAttachmentPartResponse> {
        let pb::PutAttachmentPartRequest { id, number, data } = request.get_ref();
        answer(async {
            self.upload(&request, id)?.put(*number, data.clone()).await?;
            Ok(pb::PutAttachmentPartResponse {})
        })
        .await
    }

    async fn finish_attachment(
        &self,
        request: Request<pb::FinishAttachmentRequest>,
    ) -> Answer<pb::FinishAttachmentResponse> {
        answer(async {
            self.upload(&request, &request.get_ref().id)?.finish().await?;
            Ok(pb::FinishAttachmentResponse {})
        })
        .await
    }

    async fn get_attachment_part(
        &self,
        request: Request<pb::GetAttachmentPartRequest>,
    ) -> Answer<pb::GetAttachmentPartResponse> {
        let pb::GetAttachmentPartRequest { id, number } = request.get_ref();
        answer(async {
            let data = attachment::read(self, AttachmentId::parse(id)?, *number).await?;
            Ok(pb::GetAttachmentPartResponse { data })
        })
        .await
    }

    async fn disown_attachments(
        &self,
        request: Request<pb::DisownAttachmentsRequest>,
    ) -> Answer<pb::DisownAttachmentsResponse> {
        answer(async {
            attachment::disown(self, &request.get_ref().address).await?;
            Ok(pb::DisownAttachmentsResponse {})
        })
        .await
    }
}

impl Cache {
    fn upload<T>(&self, request: &Request<T>, id: &[u8]) -> Result<Upload<'_>, Fault> {
        let account = caller_device(request)?.address;
        Ok(Upload { cache: self, account, id: AttachmentId::parse(id)? })
    }
}
