//! What a peer's calls do.

use std::{
    collections::BTreeSet,
    sync::{Arc, atomic::Ordering},
};

use bytes::Bytes;
use prost::Message;
use qpc_identity::Domain;
use qpc_rpc::{
    AuthServiceClient, CacheServiceClient, KeyTransparencyServiceClient, PeerService, on_behalf_of,
};
use qpc_runtime::{
    Fault,
    grpc::{Answer, MESSAGE_BYTES, answer},
};
use qpc_wire::{
    CHOOSE_HUB, ErrorCode, Method, WireError,
    fields::{check_fields, decode},
    limits::{PAGES_PER_COPY, PART_BYTES, SMALL_REQUEST_BYTES},
    pb,
};
use tokio::sync::OwnedSemaphorePermit;
use tonic::{Request, Response};

use super::{Caller, quota::Lane};
use crate::{generation, handshake::Doubt, peer::Peer};

#[tonic::async_trait]
impl PeerService for Caller {
    async fn greet(&self, request: Request<pb::GreetRequest>) -> Answer<pb::GreetResponse> {
        let outcome = self.admit(&request.into_inner().greeting.unwrap_or_default()).await;
        let greeting = outcome.inspect_err(|_| self.federation.metrics.refused_greetings.inc())?;
        Ok(Response::new(pb::GreetResponse { greeting: Some(greeting) }))
    }

    async fn heartbeat(&self, _: Request<pb::HeartbeatRequest>) -> Answer<pb::HeartbeatResponse> {
        Ok(Response::new(pb::HeartbeatResponse {}))
    }

    async fn serve(&self, request: Request<pb::ServeRequest>) -> Answer<pb::ServeResponse> {
        let call = request.into_inner().call.unwrap_or_default();
        answer(async {
            Ok(pb::ServeResponse { answer: Some(self.answer_call(self.peer()?, call).await?) })
        })
        .await
    }

    async fn copy(&self, request: Request<pb::CopyRequest>) -> Answer<pb::CopyResponse> {
        let pages = request.into_inner().pages;
        answer(async {
            let peer = self.peer()?;
            if pages.len() > PAGES_PER_COPY {
                return Err(Fault::refused(
                    ErrorCode::TooLarge,
                    format!("a batch has at most {PAGES_PER_COPY} pages"),
                ));
            }
            if BTreeSet::from_iter(pages.iter().map(|page| &page.channel)).len() < pages.len() {
                return Err(WireError::bad_request("a batch has one page of each channel").into());
            }
            let _place = self.enter(peer, Lane::Copy).await?;
            let request = pb::StorePagesRequest { hub: peer.domain.to_string(), pages };
            Ok(pb::CopyResponse {
                receipts: self
                    .federation
                    .delivery()
                    .store_pages(request)
                    .await?
                    .into_inner()
                    .receipts,
            })
        })
        .await
    }
}

impl Caller {
    /// True once for each connection, so that each try to pass for a peer costs a handshake.
    pub(super) fn may_greet(&self) -> bool {
        !self.has_greeted.swap(true, Ordering::Relaxed)
    }

    pub(super) fn peer(&self) -> Result<&Arc<Peer>, WireError> {
        let peer = self.proved.get().map(|(peer, _)| peer).filter(|peer| !peer.gone.is_cancelled());
        peer.ok_or_else(|| {
            WireError::new(
                ErrorCode::NotAuthenticated,
                "this connection has proved no domain that is a peer",
            )
        })
    }

    /// A failure here costs the domain nothing, since anyone can claim its name.
    async fn admit(&self, greeting: &pb::Greeting) -> Result<pb::Greeting, Fault> {
        let (federation, own) = (&self.federation, &self.federation.config.domain);
        let refused = |text| Fault::refused(ErrorCode::NotAuthenticated, text);
        let from: Domain = greeting.from.parse().map_err(WireError::from)?;
        if greeting.to != own.as_str() {
            return Err(refused(format!("this is {own}; check the address")));
        }
        let place = federation
            .registry
            .get(&from)
            .is_none()
            .then(|| federation.discovery.for_strangers.try_acquire());
        let _place = place.transpose().map_err(|_| {
            Fault::refused(
                ErrorCode::Unavailable,
                format!("{own} is looking up too many new domains at once"),
            )
        })?;
        let peer = federation.peer(&from).await.map_err(|fault| match fault {
            Fault::Refused(_) => refused(format!("{own} does not federate with {from}; its operator must `peer add` the `peer export` of {from}")),
            fault => fault,
        })?;
        federation
            .believe(&peer, greeting, true, &self.secured)
            .await
            .map_err(|(Doubt::Passing(text) | Doubt::Impostor(text))| refused(text))?;
        let place = peer.quota.connections.clone().try_acquire_owned();
        let place = place.map_err(|_| {
            Fault::refused(ErrorCode::LimitReached, format!("{from} has too many connections here"))
        })?;
        generation::note(federation, &from, greeting.generation).await?;
        peer.link.want();
        *qpc_runtime::lock(&self.key_replaced) = Some(Box::pin(peer.key_replaced()));
        let _ = self.proved.set((peer, place));
        Ok(federation.greeting(&from, false, &self.secured))
    }

    async fn answer_call(
        &self,
        peer: &Peer,
        call: pb::RelayedCall,
    ) -> Result<pb::RelayedAnswer, Fault> {
        let (federation, method) = (&self.federation, Method::from_relayed(call.method));
        let limits = federation.config.wire_limits();
        let limit = method.map_or(SMALL_REQUEST_BYTES, |method| limits.request_bytes(method));
        if call.body.len() > limit {
            return Err(WireError::too_large("the request", call.body.len(), limit).into());
        }
        check_fields(method.unwrap_or(Method::Ping), &call.body, limits.channel_devices)?;
        let lane = match method {
            Some(Method::Append) => Lane::Append,
            Some(Method::GetAttachmentPart) => Lane::Transfer,
            _ => Lane::Other,
        };
        let _place = self.enter(peer, lane).await?;

        let caller = pb::Caller { peer: peer.domain.to_string(), ..Default::default() };
        macro_rules! ask {
            ($client:ident, $channel:ident.$call:ident) => {{
                let mut client = $client::new(federation.$channel.clone())
                    .max_decoding_message_size(MESSAGE_BYTES);
                Bytes::from(
                    client
                        .$call(on_behalf_of(&caller, decode(call.body)?))
                        .await?
                        .into_inner()
                        .encode_to_vec(),
                )
            }};
        }
        let body = match method {
            Some(Method::LookupMany) => ask!(KeyTransparencyServiceClient, directory.lookup_many),
            Some(Method::GetHistory) => ask!(KeyTransparencyServiceClient, directory.get_history),
            Some(Method::GetCheckpoints) => {
                ask!(KeyTransparencyServiceClient, directory.get_checkpoints)
            }
            Some(Method::ClaimKeyPackages) => ask!(AuthServiceClient, auth.claim_key_packages),
            Some(Method::Republish) => ask!(AuthServiceClient, auth.republish),
            Some(Method::GetAttachmentPart) => {
                peer.quota
                    .charge_transfer(PART_BYTES as usize)
                    .inspect_err(|_| federation.metrics.quota_hits.inc())?;
                ask!(CacheServiceClient, cache.get_attachment_part)
            }
            Some(Method::Append | Method::Commit | Method::GetGroupInfo | Method::GetNotes) => {
                return self.ask_hub(peer, call).await;
            }
            None if call.method == CHOOSE_HUB => return self.ask_hub(peer, call).await,
            _ => {
                return Err(Fault::refused(
                    ErrorCode::UnknownMethod,
                    format!("this server answers no method {} for another domain", call.method),
                ));
            }
        };
        Ok(pb::RelayedAnswer { body, ..Default::default() })
    }

    async fn ask_hub(
        &self,
        peer: &Peer,
        call: pb::RelayedCall,
    ) -> Result<pb::RelayedAnswer, Fault> {
        let request = pb::HostRequest { peer: peer.domain.to_string(), call: Some(call) };
        Ok(self.federation.delivery().host(request).await?.into_inner().answer.unwrap_or_default())
    }

    async fn enter(&self, peer: &Peer, lane: Lane) -> Result<OwnedSemaphorePermit, WireError> {
        peer.quota.enter(lane).await.inspect_err(|_| self.federation.metrics.quota_hits.inc())
    }
}
