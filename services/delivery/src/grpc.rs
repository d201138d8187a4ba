//! The gRPC handlers.

use qpc_rpc::{DeliveryService, caller_device};
use qpc_runtime::{
    Context,
    database::{PgPool, in_time},
    grpc::{Answer, answer},
};
use qpc_wire::{ChannelId, Log, pb};
use tonic::{Request, Response, Streaming};
use tracing::Instrument;

use crate::{
    append::Appender,
    commit::Committer,
    cursor,
    follow::{Events, Followers},
    forget,
    metrics::DeliveryMetrics,
    note, read,
};

pub(crate) struct Handlers {
    pub(crate) context: Context,
    pub(crate) pool: PgPool,
    pub(crate) appender: Appender,
    pub(crate) committer: Committer,
    pub(crate) followers: Followers,
    pub(crate) metrics: DeliveryMetrics,
}

#[tonic::async_trait]
impl DeliveryService for Handlers {
    type FollowStream = Events;

    async fn append(&self, request: Request<pb::AppendRequest>) -> Answer<pb::AppendResponse> {
        answer(async {
            Ok(pb::AppendResponse { position: self.appender.append(request.into_inner()).await? })
        })
        .await
    }

    async fn commit(&self, request: Request<pb::CommitRequest>) -> Answer<pb::CommitResponse> {
        answer(async {
            let commit =
                self.committer.clone().commit(caller_device(&request)?, request.into_inner());
            // In a task of its own, so that a caller who hangs up cannot part a commit from its push.
            let position = tokio::spawn(
                in_time(self.context.config.internal.timeout, commit).in_current_span(),
            )
            .await
            .map_err(anyhow::Error::from)??;
            Ok(pb::CommitResponse { position })
        })
        .await
    }

    async fn fetch(&self, request: Request<pb::FetchRequest>) -> Answer<pb::FetchResponse> {
        self.metrics.fetches.inc();
        let pb::FetchRequest { log, after } = request.get_ref();
        answer(async {
            read::fetch(&self.pool, &caller_device(&request)?, Log::parse(log.as_ref())?, *after)
                .await
        })
        .await
    }

    async fn save_cursors(
        &self,
        request: Request<pb::SaveCursorsRequest>,
    ) -> Answer<pb::SaveCursorsResponse> {
        answer(async {
            cursor::save(&self.pool, &caller_device(&request)?, &request.get_ref().cursors).await?;
            Ok(pb::SaveCursorsResponse {})
        })
        .await
    }

    async fn list_logs(
        &self,
        request: Request<pb::ListLogsRequest>,
    ) -> Answer<pb::ListLogsResponse> {
        answer(async {
            Ok(pb::ListLogsResponse {
                logs: cursor::list_logs(&self.pool, &caller_device(&request)?).await?,
            })
        })
        .await
    }

    async fn get_welcome(
        &self,
        request: Request<pb::GetWelcomeRequest>,
    ) -> Answer<pb::GetWelcomeResponse> {
        let invitation = request.get_ref().invitation.clone().unwrap_or_default();
        answer(async { read::welcome(&self.pool, &caller_device(&request)?, &invitation).await })
            .await
    }

    async fn get_group_info(
        &self,
        request: Request<pb::GetGroupInfoRequest>,
    ) -> Answer<pb::GetGroupInfoResponse> {
        let channel = &request.get_ref().channel;
        answer(async {
            read::group_info(&self.pool, &caller_device(&request)?, ChannelId::parse(channel)?)
                .await
        })
        .await
    }

    async fn get_notes(
        &self,
        request: Request<pb::GetNotesRequest>,
    ) -> Answer<pb::GetNotesResponse> {
        answer(async {
            let channel = ChannelId::parse(&request.get_ref().channel)?;
            let notes = note::get(&self.pool, &caller_device(&request)?, channel).await?;
            Ok(pb::GetNotesResponse { notes })
        })
        .await
    }

    async fn forget_account(
        &self,
        request: Request<pb::ForgetAccountRequest>,
    ) -> Answer<pb::ForgetAccountResponse> {
        forget::account(&self.pool, request.get_ref()).await?;
        Ok(Response::new(pb::ForgetAccountResponse {}))
    }

    async fn follow(&self, request: Request<Streaming<pb::FollowRequest>>) -> Answer<Events> {
        Ok(Response::new(self.followers.serve(request.into_inner(), self.context.stopping())))
    }
}
