//! The gRPC handlers.

use futures::future::OptionFuture;
use qpc_identity::Domain;
use qpc_rpc::{DeliveryService, caller_device};
use qpc_runtime::{
    Context,
    database::PgPool,
    grpc::{Answer, answer},
};
use qpc_wire::{
    ChannelId, Log, WireError,
    pb::{self, append_outcome::Outcome},
};
use tonic::{Request, Response, Streaming};

use crate::{
    append::{Appender, Placed},
    commit::{Committer, check_listed},
    copy::{Copies, Forwarder},
    cursor,
    follow::Events,
    forget, generation,
    hub::{Hints, backlog, page},
    note, read,
};

pub(crate) struct Handlers {
    pub(crate) context: Context,
    pub(crate) pool: PgPool,
    pub(crate) appender: Appender,
    pub(crate) committer: Committer,
    pub(crate) forwarder: Forwarder,
    pub(crate) copies: Copies,
}

#[tonic::async_trait]
impl DeliveryService for Handlers {
    type FollowStream = Events;
    type WatchSharedStream = Hints;

    async fn append(&self, request: Request<pb::AppendRequest>) -> Answer<pb::AppendResponse> {
        let request = request.get_ref();
        answer(async {
            let channel = ChannelId::parse(&request.channel)?;
            let placed = match self.forwarder.known_hub(channel) {
                Some(hub) => Placed::Elsewhere(hub),
                None => self.appender.append(request).await?,
            };
            let position = match placed {
                Placed::At(position) => position,
                Placed::Elsewhere(hub) => self.forwarder.append(hub, channel, request).await?,
            };
            Ok(pb::AppendResponse { position })
        })
        .await
    }

    async fn append_many(
        &self,
        request: Request<pb::AppendManyRequest>,
    ) -> Answer<pb::AppendManyResponse> {
        let is_copy = |append: &pb::AppendRequest| {
            ChannelId::parse(&append.channel).is_ok_and(|id| self.forwarder.known_hub(id).is_some())
        };
        let queue = |append: pb::AppendRequest| {
            (!is_copy(&append)).then(|| self.appender.try_append(append))
        };
        let queued: Vec<_> = request.into_inner().appends.into_iter().map(queue).collect();
        let mut outcomes = Vec::with_capacity(queued.len());
        for append in queued {
            let outcome = match OptionFuture::from(append).await {
                Some(Ok(Some(Placed::At(position)))) => {
                    Some(Outcome::Stored(pb::AppendResponse { position }))
                }
                Some(Err(refusal)) => Some(Outcome::Refused(refusal)),
                _ => None,
            };
            outcomes.push(pb::AppendOutcome { outcome });
        }
        Ok(Response::new(pb::AppendManyResponse { outcomes }))
    }

    async fn commit(&self, request: Request<pb::CommitRequest>) -> Answer<pb::CommitResponse> {
        answer(async {
            let (caller, request) = (caller_device(&request)?, request.into_inner());
            let hub = self.forwarder.hub_of_commit(&caller, &request).await?;
            let position = match &hub {
                None => self.committer.commit(caller, request).await?,
                Some(hub) => {
                    check_listed(&caller, &self.committer.devices_of([&caller.address]).await?)?;
                    self.forwarder.commit(hub, &caller, &request).await?
                }
            };
            Ok(pb::CommitResponse { position, is_copy: hub.is_some() })
        })
        .await
    }

    async fn fetch(&self, request: Request<pb::FetchRequest>) -> Answer<pb::FetchResponse> {
        self.committer.metrics.fetches.inc();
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
            Ok(cursor::list_logs(&self.pool, &self.context.config, &caller_device(&request)?)
                .await?)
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
            let (caller, channel) = (caller_device(&request)?, ChannelId::parse(channel)?);
            match self.forwarder.hub(channel).await? {
                None => {
                    let info = read::group_info(&self.pool, &caller, channel).await;
                    generation::explain(&self.pool, &self.context.config, channel, info).await
                }
                Some(hub) => self.forwarder.group_info(&hub, &caller, channel).await,
            }
        })
        .await
    }

    async fn get_notes(
        &self,
        request: Request<pb::GetNotesRequest>,
    ) -> Answer<pb::GetNotesResponse> {
        answer(async {
            let (caller, channel) =
                (caller_device(&request)?, ChannelId::parse(&request.get_ref().channel)?);
            match self.forwarder.hub(channel).await? {
                None => Ok(pb::GetNotesResponse {
                    notes: note::get(&self.pool, &caller, channel).await?,
                }),
                Some(hub) => self.forwarder.notes(&hub, &caller, channel).await,
            }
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
        Ok(Response::new(
            self.committer.followers.serve(request.into_inner(), self.context.stopping()),
        ))
    }

    async fn host(&self, request: Request<pb::HostRequest>) -> Answer<pb::HostResponse> {
        let pb::HostRequest { peer, call } = request.into_inner();
        answer(async {
            let answer = self.answer_peer(&domain(&peer)?, call.unwrap_or_default()).await?;
            Ok(pb::HostResponse { answer: Some(answer) })
        })
        .await
    }

    async fn watch_shared(&self, _: Request<pb::WatchSharedRequest>) -> Answer<Hints> {
        Ok(Response::new(self.committer.watchers.serve(self.context.stopping())))
    }

    async fn list_backlogs(
        &self,
        _: Request<pb::ListBacklogsRequest>,
    ) -> Answer<pb::ListBacklogsResponse> {
        answer(async {
            Ok(pb::ListBacklogsResponse { backlogs: backlog::list(&self.pool).await? })
        })
        .await
    }

    async fn read_pages(
        &self,
        request: Request<pb::ReadPagesRequest>,
    ) -> Answer<pb::ReadPagesResponse> {
        answer(page::read(&self.pool, request.get_ref())).await
    }

    async fn save_copy_cursors(
        &self,
        request: Request<pb::SaveCopyCursorsRequest>,
    ) -> Answer<pb::SaveCopyCursorsResponse> {
        answer(async {
            backlog::save(&self.pool, request.get_ref()).await?;
            Ok(pb::SaveCopyCursorsResponse {})
        })
        .await
    }

    async fn note_generation(
        &self,
        request: Request<pb::NoteGenerationRequest>,
    ) -> Answer<pb::NoteGenerationResponse> {
        let pb::NoteGenerationRequest { peer, generation } = request.into_inner();
        answer(async {
            generation::note_peer(&self.pool, domain(&peer)?.as_str(), generation).await?;
            Ok(pb::NoteGenerationResponse {})
        })
        .await
    }

    async fn store_pages(
        &self,
        request: Request<pb::StorePagesRequest>,
    ) -> Answer<pb::StorePagesResponse> {
        let pb::StorePagesRequest { hub, pages } = request.into_inner();
        answer(async {
            let store = self.copies.clone().store(domain(&hub)?, pages);
            let receipts = self.committer.detach(async { Ok(store.await) }).await?;
            Ok(pb::StorePagesResponse { receipts })
        })
        .await
    }
}

fn domain(text: &str) -> Result<Domain, WireError> {
    Ok(text.parse()?)
}
