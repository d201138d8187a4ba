//! Answers what a peer asks of a hub. It may speak only for its own accounts, and only in channels
//! that have had one.

use bytes::Bytes;
use prost::Message;
use qpc_identity::{Address, Domain};
use qpc_rpc::CallerDevice;
use qpc_runtime::Fault;
use qpc_wire::{CHOOSE_HUB, ChannelId, DeviceId, ErrorCode, Method, WireError, fields::decode, pb};

use super::pair;
use crate::{append::Placed, generation, grpc::Handlers, log, note, read, roster};

/// Where a peer stands in a channel.
struct Standing {
    is_member: bool,
    /// The last that it may read.
    last_commit: i64,
}

impl Handlers {
    /// A refusal is part of the answer, since it comes with the last commit.
    pub(crate) async fn answer_peer(
        &self,
        peer: &Domain,
        call: pb::RelayedCall,
    ) -> Result<pb::RelayedAnswer, Fault> {
        let plain = |body: Vec<u8>| pb::RelayedAnswer { body: body.into(), ..Default::default() };
        let (channel, outcome) = match Method::from_relayed(call.method) {
            Some(Method::Append) => {
                let request: pb::AppendRequest = decode(call.body)?;
                let channel = ChannelId::parse(&request.channel)?;
                match self.append_for(peer, channel, &request).await {
                    Ok(body) => return Ok(plain(body)),
                    refusal => (channel, refusal),
                }
            }
            Some(Method::Commit) => {
                let (caller, request) =
                    (vouched(peer, &call)?, decode::<pb::CommitRequest>(call.body)?);
                let channel = ChannelId::parse(&request.channel)?;
                (channel, self.commit_for(peer, channel, caller, request).await)
            }
            Some(Method::GetGroupInfo) => {
                let (caller, request) =
                    (vouched(peer, &call)?, decode::<pb::GetGroupInfoRequest>(call.body)?);
                let channel = ChannelId::parse(&request.channel)?;
                let info = match self.standing(peer, channel).await? {
                    Some(_) => read::group_info(&self.pool, &caller, channel).await,
                    None => Err(stranger().into()),
                };
                let info = generation::explain(&self.pool, &self.context.config, channel, info);
                (channel, info.await.map(|info| info.encode_to_vec()))
            }
            Some(Method::GetNotes) => {
                let (caller, request) =
                    (vouched(peer, &call)?, decode::<pb::GetNotesRequest>(call.body)?);
                let notes =
                    note::get(&self.pool, &caller, ChannelId::parse(&request.channel)?).await?;
                return Ok(plain(pb::GetNotesResponse { notes }.encode_to_vec()));
            }
            None if call.method == CHOOSE_HUB => {
                return self.choose_hub_for(peer, call.body).await.map(plain);
            }
            _ => {
                return Err(Fault::refused(ErrorCode::UnknownMethod, "a hub answers no such call"));
            }
        };
        let answer = match outcome {
            Ok(body) => plain(body),
            Err(Fault::Refused(error)) => {
                pb::RelayedAnswer { error: Some(error), ..Default::default() }
            }
            Err(fault) => return Err(fault),
        };
        let last_commit =
            self.standing(peer, channel).await?.map_or(0, |it| it.last_commit.unsigned_abs());
        Ok(pb::RelayedAnswer { last_commit, ..answer })
    }

    async fn append_for(
        &self,
        peer: &Domain,
        channel: ChannelId,
        request: &pb::AppendRequest,
    ) -> Result<Vec<u8>, Fault> {
        if !self.standing(peer, channel).await?.ok_or_else(stranger)?.is_member {
            // The commit that took its last member out is what the sender has yet to read.
            return Err(log::stale().into());
        }
        match self.appender.append(request).await? {
            Placed::At(position) => Ok(pb::AppendResponse { position }.encode_to_vec()),
            Placed::Elsewhere(_) => Err(stranger().into()),
        }
    }

    async fn commit_for(
        &self,
        peer: &Domain,
        channel: ChannelId,
        caller: CallerDevice,
        request: pb::CommitRequest,
    ) -> Result<Vec<u8>, Fault> {
        let own = &self.context.config.domain;
        match &request.create {
            None => self.standing(peer, channel).await?.map(drop).ok_or_else(stranger)?,
            Some(new)
                if new.direct && request.roster.iter().any(|member| own.owns(&member.address)) => {}
            Some(_) => {
                return Err(log::denied(
                    "another domain creates only direct chats with an account here",
                )
                .into());
            }
        }
        let position = self.committer.commit(caller, request).await?;
        Ok(pb::CommitResponse { position, is_copy: true }.encode_to_vec())
    }

    async fn choose_hub_for(&self, peer: &Domain, body: Bytes) -> Result<Vec<u8>, Fault> {
        let own = &self.context.config.domain;
        let mut addresses = pb::ChooseHubRequest::decode(body).unwrap_or_default().addresses;
        addresses.sort_by_key(|address| peer.owns(address));
        match &addresses[..] {
            [here, there] if own.owns(here) && peer.owns(there) => {
                if self.committer.devices_of([here]).await?.is_empty() {
                    return Err(roster::no_account(here).into());
                }
            }
            _ => {
                return Err(
                    WireError::bad_request("a direct chat has one account of each domain").into()
                );
            }
        }
        addresses.sort();
        let hub = pair::choose_hub(&self.pool, &roster::direct_key(&addresses), peer, own).await?;
        Ok(pb::ChooseHubResponse { hub }.encode_to_vec())
    }

    async fn standing(&self, peer: &Domain, channel: ChannelId) -> sqlx::Result<Option<Standing>> {
        sqlx::query_as!(
            Standing,
            r#"SELECT until IS NULL AS "is_member!", least(last_commit, until) AS "last_commit!"
               FROM delivery.logs JOIN delivery.copies ON log = id WHERE kind = 1 AND name = $1 AND peer = $2"#,
            channel.as_slice(),
            peer.as_str(),
        )
        .fetch_optional(&self.pool)
        .await
    }
}

fn vouched(peer: &Domain, call: &pb::RelayedCall) -> Result<CallerDevice, WireError> {
    if Address::from_canonical(&call.address)?.domain() != *peer {
        return Err(log::denied(&format!("{peer} may speak only for its own accounts")));
    }
    Ok(CallerDevice { address: call.address.clone(), id: DeviceId::parse(&call.device)? })
}

/// The same whether the channel exists or not.
fn stranger() -> WireError {
    log::denied("this domain has no member there")
}
