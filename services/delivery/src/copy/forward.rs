//! Passes calls about a copy on to its hub.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use prost::Message;
use qpc_identity::Domain;
use qpc_rpc::CallerDevice;
use qpc_runtime::{Config, Fault, database::PgPool, grpc::Relay, lock};
use qpc_wire::{CHOOSE_HUB, Call, ChannelId, ErrorCode, WireError, fields::Shape, pb};

use super::LAST_POSITION;
use crate::{hub::pair, roster::Roster};

const MAX_KNOWN_HUBS: usize = 65_536;

/// No answer of a hub has more repeated items than a channel has farewells.
const ANSWER_FIELDS: usize = 100_000;

/// The pauses between looks at whether a copy has caught up.
const FIRST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

pub(crate) struct Forwarder {
    pool: PgPool,
    config: Arc<Config>,
    relay: Relay,
    /// A channel's hub never changes.
    known_hubs: Mutex<HashMap<ChannelId, String>>,
}

impl Forwarder {
    pub(crate) fn new(pool: PgPool, config: Arc<Config>, relay: Relay) -> Self {
        Self { pool, config, relay, known_hubs: Mutex::default() }
    }

    pub(crate) fn known_hub(&self, channel: ChannelId) -> Option<String> {
        lock(&self.known_hubs).get(&channel).cloned()
    }

    /// `None` unless the channel is a copy.
    pub(crate) async fn hub(&self, channel: ChannelId) -> sqlx::Result<Option<String>> {
        let hub = sqlx::query_scalar!(
            "SELECT hub FROM delivery.logs WHERE kind = 1 AND name = $1",
            channel.as_slice()
        );
        Ok(hub.fetch_optional(&self.pool).await?.flatten())
    }

    /// The other domain that must store a commit, if any.
    pub(crate) async fn hub_of_commit(
        &self,
        caller: &CallerDevice,
        request: &pb::CommitRequest,
    ) -> Result<Option<String>, Fault> {
        let (own, channel) = (&self.config.domain, ChannelId::parse(&request.channel)?);
        let Some(new) = &request.create else { return Ok(self.hub(channel).await?) };
        let roster = Roster::parse(&request.roster, &self.config)?;
        roster.check_first(&caller.address, new)?;
        let Some(other) = roster.other_domains(own).pop_first().filter(|_| new.direct) else {
            return Ok(None);
        };
        if let Some((existing, hub)) = self.direct_chat(&roster).await? {
            return Ok(hub.filter(|_| existing == channel.as_slice()));
        }
        let other: Domain = other.parse().map_err(WireError::from)?;
        let hub = if *own < other {
            self.relay.check_peers(vec![other.to_string()]).await?;
            pair::choose_hub(&self.pool, &roster.direct_key(), own, own).await?
        } else {
            let body = pb::ChooseHubRequest { addresses: roster.accounts.into_keys().collect() };
            let call = pb::RelayedCall {
                method: CHOOSE_HUB,
                body: body.encode_to_vec().into(),
                ..Default::default()
            };
            open::<pb::ChooseHubResponse>(
                other.as_str(),
                self.relay.call(other.as_str(), call).await?,
            )?
            .hub
        };
        Ok((hub != own.as_str()).then(|| other.to_string()))
    }

    /// It names no sender, here as anywhere.
    pub(crate) async fn append(
        &self,
        hub: String,
        channel: ChannelId,
        request: &pb::AppendRequest,
    ) -> Result<u64, Fault> {
        {
            let mut known = lock(&self.known_hubs);
            if known.len() >= MAX_KNOWN_HUBS {
                known.clear();
            }
            known.entry(channel).or_insert_with(|| hub.clone());
        }
        Ok(in_range(&hub, self.call(&hub, channel, None, request).await?.position)?)
    }

    pub(crate) async fn commit(
        &self,
        hub: &str,
        caller: &CallerDevice,
        request: &pb::CommitRequest,
    ) -> Result<u64, Fault> {
        match self.call(hub, ChannelId::parse(&request.channel)?, Some(caller), request).await {
            Ok(stored) => Ok(in_range(hub, stored.position)?),
            // The caller will look for the chat that exists among its logs.
            Err(Fault::Refused(refusal)) if refusal.code() == ErrorCode::ChannelExists => {
                let roster = Roster::parse(&request.roster, &self.config)?;
                self.wait(hub, || async { Ok(self.direct_chat(&roster).await?.is_some()) }).await?;
                Err(refusal.into())
            }
            Err(fault) => Err(fault),
        }
    }

    pub(crate) async fn group_info(
        &self,
        hub: &str,
        caller: &CallerDevice,
        channel: ChannelId,
    ) -> Result<pb::GetGroupInfoResponse, Fault> {
        let info = self
            .call(hub, channel, Some(caller), &pb::GetGroupInfoRequest { channel: channel.into() })
            .await?;
        in_range(hub, info.last_commit)?;
        Ok(info)
    }

    pub(crate) async fn notes(
        &self,
        hub: &str,
        caller: &CallerDevice,
        channel: ChannelId,
    ) -> Result<pb::GetNotesResponse, Fault> {
        match self
            .call(hub, channel, Some(caller), &pb::GetNotesRequest { channel: channel.into() })
            .await
        {
            // A device that will get no note reads on without the group's name.
            Err(Fault::Refused(refusal)) if refusal.code() == ErrorCode::NoSuchDomain => {
                Ok(Default::default())
            }
            outcome => outcome,
        }
    }

    /// The hub's answer, once the copy has every commit that the answer may rest on. A client that
    /// is told of a later commit, and then finds none, takes itself to be shut out.
    async fn call<C: Call>(
        &self,
        hub: &str,
        channel: ChannelId,
        caller: Option<&CallerDevice>,
        request: &C,
    ) -> Result<C::Response, Fault> {
        let call = pb::RelayedCall {
            method: C::METHOD as u32,
            body: request.encode_to_vec().into(),
            address: caller.map(|caller| caller.address.clone()).unwrap_or_default(),
            device: caller.map(|caller| caller.id.into()).unwrap_or_default(),
        };
        let answer = self.relay.call(hub, call).await?;
        if answer.last_commit > 0 {
            let goal = crate::log::column(answer.last_commit);
            let has_it = || {
                sqlx::query_scalar!(
                    r#"SELECT EXISTS (SELECT FROM delivery.logs WHERE kind = 1 AND name = $1 AND hub = $2 AND head >= $3) AS "has_it!""#,
                    channel.as_slice(),
                    hub,
                    goal,
                )
                .fetch_one(&self.pool)
            };
            self.wait(hub, has_it).await?;
        }
        Ok(open(hub, answer)?)
    }

    /// The relay before it takes up to 0.6 of the caller's deadline.
    async fn wait<F: Future<Output = sqlx::Result<bool>>>(
        &self,
        hub: &str,
        is_there: impl Fn() -> F,
    ) -> Result<(), Fault> {
        let (give_up, mut pause) =
            (Instant::now() + self.config.internal.timeout.mul_f32(0.3), FIRST_PAUSE);
        while !is_there().await? {
            if Instant::now() > give_up {
                let text = format!(
                    "this server's copy of the conversation has yet to catch up with {hub}"
                );
                return Err(Fault::refused(ErrorCode::DomainUnreachable, text));
            }
            tokio::time::sleep(pause).await;
            pause = LONGEST_PAUSE.min(2 * pause);
        }
        Ok(())
    }

    /// The id and the hub of the chat between the roster's accounts, if it has a log here.
    async fn direct_chat(
        &self,
        roster: &Roster,
    ) -> sqlx::Result<Option<(Vec<u8>, Option<String>)>> {
        let row = sqlx::query!(
            "SELECT name, hub FROM delivery.channels JOIN delivery.logs ON id = log WHERE direct_key = $1",
            roster.direct_key(),
        );
        Ok(row.fetch_optional(&self.pool).await?.map(|row| (row.name, row.hub)))
    }
}

fn open<M: Message + Default>(hub: &str, answer: pb::RelayedAnswer) -> Result<M, WireError> {
    if let Some(refusal) = answer.error {
        return Err(refusal);
    }
    let is_bounded = Shape::FLAT.check(&answer.body, ANSWER_FIELDS) == Some(Ok(()));
    is_bounded.then(|| M::decode(answer.body).ok()).flatten().ok_or_else(|| malformed(hub))
}

/// A client takes a position that cannot be for its own server's fault.
fn in_range(hub: &str, position: u64) -> Result<u64, WireError> {
    if (1..=LAST_POSITION).contains(&position) { Ok(position) } else { Err(malformed(hub)) }
}

fn malformed(hub: &str) -> WireError {
    WireError::unreachable(hub, "its answer is malformed")
}
