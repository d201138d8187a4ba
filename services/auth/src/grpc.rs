//! The gRPC handlers.

use qpc_rpc::{AuthService, caller, caller_device};
use qpc_runtime::grpc::{Answer, answer};
use qpc_wire::pb;
use tonic::{Request, Response};

use crate::{
    Auth, admission, device,
    key_package::{self, Claimer},
    keys, list, login, password, recovery, restore, sign_up, token, update,
};

#[tonic::async_trait]
impl AuthService for Auth {
    async fn get_challenge(
        &self,
        request: Request<pb::GetChallengeRequest>,
    ) -> Answer<pb::GetChallengeResponse> {
        Ok(Response::new(admission::challenge(self, &request.get_ref().address)?))
    }

    async fn start_registration(
        &self,
        request: Request<pb::StartRegistrationRequest>,
    ) -> Answer<pb::StartRegistrationResponse> {
        answer(async { sign_up::start(self, &caller(&request)?.source, request.get_ref()).await })
            .await
    }

    async fn finish_registration(
        &self,
        request: Request<pb::FinishRegistrationRequest>,
    ) -> Answer<pb::FinishRegistrationResponse> {
        sign_up::finish(self, request.get_ref()).await?;
        Ok(Response::new(pb::FinishRegistrationResponse {}))
    }

    async fn start_login(
        &self,
        request: Request<pb::StartLoginRequest>,
    ) -> Answer<pb::StartLoginResponse> {
        answer(async { login::start(self, &caller(&request)?.source, request.get_ref()).await })
            .await
    }

    async fn finish_login(
        &self,
        request: Request<pb::FinishLoginRequest>,
    ) -> Answer<pb::FinishLoginResponse> {
        answer(login::finish(self, request.get_ref())).await
    }

    async fn add_device(
        &self,
        request: Request<pb::AddDeviceRequest>,
    ) -> Answer<pb::AddDeviceResponse> {
        device::add(self, request.get_ref()).await?;
        Ok(Response::new(pb::AddDeviceResponse {}))
    }

    async fn revoke_device(
        &self,
        request: Request<pb::RevokeDeviceRequest>,
    ) -> Answer<pb::RevokeDeviceResponse> {
        answer(async {
            device::revoke(self, &caller_device(&request)?, &request.get_ref().record).await?;
            Ok(pb::RevokeDeviceResponse {})
        })
        .await
    }

    async fn update_account(
        &self,
        request: Request<pb::UpdateAccountRequest>,
    ) -> Answer<pb::UpdateAccountResponse> {
        update::update(self, request.get_ref()).await?;
        Ok(Response::new(pb::UpdateAccountResponse {}))
    }

    async fn recover(&self, request: Request<pb::RecoverRequest>) -> Answer<pb::RecoverResponse> {
        answer(async { recovery::recover(self, &caller(&request)?.nonce, request.get_ref()).await })
            .await
    }

    async fn republish(
        &self,
        request: Request<pb::RepublishRequest>,
    ) -> Answer<pb::RepublishResponse> {
        restore::republish(self, request.into_inner()).await?;
        Ok(Response::new(pb::RepublishResponse {}))
    }

    async fn start_password_change(
        &self,
        request: Request<pb::StartPasswordChangeRequest>,
    ) -> Answer<pb::StartPasswordChangeResponse> {
        answer(async { password::start(self, &caller_device(&request)?, request.get_ref()).await })
            .await
    }

    async fn finish_password_change(
        &self,
        request: Request<pb::FinishPasswordChangeRequest>,
    ) -> Answer<pb::FinishPasswordChangeResponse> {
        answer(async {
            password::finish(self, &caller_device(&request)?, request.get_ref()).await?;
            Ok(pb::FinishPasswordChangeResponse {})
        })
        .await
    }

    async fn issue_token(
        &self,
        request: Request<pb::IssueTokenRequest>,
    ) -> Answer<pb::IssueTokenResponse> {
        answer(async { token::issue(self, &caller(&request)?.nonce, request.get_ref()).await })
            .await
    }

    async fn check_token(
        &self,
        request: Request<pb::CheckTokenRequest>,
    ) -> Answer<pb::CheckTokenResponse> {
        answer(token::check(self, &request.get_ref().token)).await
    }

    type WatchKeysStream = keys::Watch;

    async fn watch_keys(&self, request: Request<pb::WatchKeysRequest>) -> Answer<keys::Watch> {
        Ok(Response::new(keys::watch(self, request.into_inner())))
    }

    async fn list_devices(
        &self,
        request: Request<pb::ListDevicesRequest>,
    ) -> Answer<pb::ListDevicesResponse> {
        let accounts = device::list(self, &request.get_ref().addresses).await?;
        Ok(Response::new(pb::ListDevicesResponse { accounts }))
    }

    async fn upload_key_packages(
        &self,
        request: Request<pb::UploadKeyPackagesRequest>,
    ) -> Answer<pb::UploadKeyPackagesResponse> {
        answer(async {
            let device = caller_device(&request)?.id;
            let stock = key_package::upload(self, device, request.get_ref()).await?;
            Ok(pb::UploadKeyPackagesResponse { stock: Some(stock) })
        })
        .await
    }

    async fn count_key_packages(
        &self,
        request: Request<pb::CountKeyPackagesRequest>,
    ) -> Answer<pb::CountKeyPackagesResponse> {
        answer(async {
            let stock = key_package::stock(&self.pool, caller_device(&request)?.id).await?;
            Ok(pb::CountKeyPackagesResponse { stock: Some(stock) })
        })
        .await
    }

    async fn claim_key_packages(
        &self,
        request: Request<pb::ClaimKeyPackagesRequest>,
    ) -> Answer<pb::ClaimKeyPackagesResponse> {
        answer(async {
            let peer = caller(&request)?.peer;
            let claimer = match &peer[..] {
                "" => Claimer::Device(caller_device(&request)?.id),
                peer => Claimer::Peer(peer),
            };
            let packages = key_package::claim(self, claimer, &request.get_ref().devices).await?;
            Ok(pb::ClaimKeyPackagesResponse { packages })
        })
        .await
    }

    async fn get_list(&self, request: Request<pb::GetListRequest>) -> Answer<pb::GetListResponse> {
        let known = request.get_ref().known_version;
        answer(async { list::get(&self.pool, caller_device(&request)?.id, known).await }).await
    }

    async fn put_list(&self, request: Request<pb::PutListRequest>) -> Answer<pb::PutListResponse> {
        answer(async {
            list::put(&self.pool, caller_device(&request)?.id, request.get_ref()).await
        })
        .await
    }
}
