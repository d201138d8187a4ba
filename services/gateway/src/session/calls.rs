//! What each method does: the gateway answers a few itself, and passes the rest to a service.

use std::sync::Arc;

use bytes::Bytes;
use qpc_identity::Domain;
use qpc_rpc::on_behalf_of;
use qpc_wire::{
    Method, WireError,
    fields::{check_fields, decode},
    frame, pb,
};

use super::Session;
use crate::services::outcome;

impl Session {
    /// Returns the frame of the response.
    pub(super) async fn dispatch(
        self: &Arc<Self>,
        id: u32,
        method: Method,
        body: Bytes,
    ) -> Result<Bytes, WireError> {
        check_fields(method, &body, self.gateway.config.limits.channel_devices)?;
        if method == Method::Append {
            self.append(id, body).await
        } else {
            // Boxed, so that every send does not carry the memory of a call over gRPC.
            Box::pin(self.dispatch_any(id, method, body)).await
        }
    }

    /// Sealed sender: delivery must learn nothing of the connection that a message came by.
    async fn append(&self, id: u32, body: Bytes) -> Result<Bytes, WireError> {
        let append = |request| self.gateway.services.appends.append(self.source, request);
        let guarded =
            self.gateway.refusals.guard(&self.refusals, self.standing(), decode(body)?, append);
        Ok(frame::response(id, &guarded.await?))
    }

    async fn dispatch_any(
        self: &Arc<Self>,
        id: u32,
        method: Method,
        body: Bytes,
    ) -> Result<Bytes, WireError> {
        let services = &self.gateway.services;
        macro_rules! forward {
            ($service:ident.$call:ident) => {{
                let request = on_behalf_of(&self.caller(), decode(body)?);
                frame::response(id, &outcome(services.$service().$call(request).await)?)
            }};
        }

        Ok(match method {
            Method::Hello => frame::response(id, &self.hello()),
            Method::Ping => frame::response(id, &pb::PingResponse {}),
            Method::Health => {
                services.check_ready().await?;
                frame::response(id, &pb::HealthResponse {})
            }
            Method::Authenticate => {
                self.authenticate(decode::<pb::AuthenticateRequest>(body)?.token).await?;
                frame::response(id, &pb::AuthenticateResponse {})
            }
            Method::Subscribe => {
                self.subscribe().await?;
                frame::response(id, &pb::SubscribeResponse {})
            }

            Method::GetChallenge => forward!(auth.get_challenge),
            Method::StartRegistration => forward!(auth.start_registration),
            Method::FinishRegistration => forward!(auth.finish_registration),
            Method::StartLogin => forward!(auth.start_login),
            Method::FinishLogin => forward!(auth.finish_login),
            Method::AddDevice => forward!(auth.add_device),
            Method::RevokeDevice => forward!(auth.revoke_device),
            Method::UpdateAccount => forward!(auth.update_account),
            Method::Recover => forward!(auth.recover),
            Method::Republish => forward!(auth.republish),
            Method::StartPasswordChange => forward!(auth.start_password_change),
            Method::FinishPasswordChange => forward!(auth.finish_password_change),
            Method::IssueToken => forward!(auth.issue_token),
            Method::UploadKeyPackages => forward!(auth.upload_key_packages),
            Method::CountKeyPackages => forward!(auth.count_key_packages),
            Method::ClaimKeyPackages => forward!(auth.claim_key_packages),
            Method::GetList => forward!(auth.get_list),
            Method::PutList => forward!(auth.put_list),

            Method::Append => self.append(id, body).await?,
            Method::Commit => forward!(delivery.commit),
            Method::Fetch => forward!(delivery.fetch),
            Method::SaveCursors => forward!(delivery.save_cursors),
            Method::ListLogs => forward!(delivery.list_logs),
            Method::GetWelcome => forward!(delivery.get_welcome),
            Method::GetGroupInfo => forward!(delivery.get_group_info),
            Method::GetNotes => forward!(delivery.get_notes),

            Method::Lookup => forward!(directory.lookup),
            Method::LookupMany => forward!(directory.lookup_many),
            Method::GetHistory => forward!(directory.get_history),
            Method::GetCheckpoints => forward!(directory.get_checkpoints),
            Method::GetEpochs => forward!(directory.get_epochs),

            Method::BeginAttachment => forward!(cache.begin_attachment),
            Method::PutAttachmentPart => forward!(cache.put_attachment_part),
            Method::FinishAttachment => forward!(cache.finish_attachment),
            // The cache has no need to know who reads a file.
            Method::GetAttachmentPart => {
                let request = decode::<pb::GetAttachmentPartRequest>(body)?;
                frame::response(id, &outcome(services.cache().get_attachment_part(request).await)?)
            }

            Method::CallDomain => frame::response(id, &self.call_domain(decode(body)?).await?),
        })
    }

    /// The other domain learns only that someone here asks.
    async fn call_domain(
        &self,
        request: pb::CallDomainRequest,
    ) -> Result<pb::CallDomainResponse, WireError> {
        let pb::CallDomainRequest { domain, method: id, body } = request;
        let method = Method::from_relayed(id).filter(|method| method.is_for_any_domain());
        let method = method.ok_or_else(|| {
            WireError::bad_request(format!("another domain answers no method {id}"))
        })?;
        let domain: Domain = domain.parse()?;
        let lane = (self.device()?.address, domain.clone(), method.is_transfer());
        let _place = self.gateway.account_relays.enter(lane).await?;
        let call = pb::RelayedCall { method: id, body, ..Default::default() };
        let pb::RelayedAnswer { body, error, .. } =
            self.gateway.services.relay.call(domain.as_str(), call).await?;
        error.map_or(Ok(pb::CallDomainResponse { body }), Err)
    }

    fn hello(&self) -> pb::HelloResponse {
        let config = &self.gateway.config;
        pb::HelloResponse {
            domain: config.domain.to_string(),
            nonce: Bytes::copy_from_slice(&self.nonce),
            limits: Some(config.wire_limits()),
        }
    }
}
