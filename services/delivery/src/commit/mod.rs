//! Stores a commit in one transaction with its roster, invitations, capability and public state.

mod channel;
mod news;

use std::{collections::BTreeSet, sync::Arc};

use prost::Message;
use qpc_rpc::{AuthServiceClient, CallerDevice};
use qpc_runtime::{
    Config, Fault,
    database::{PgPool, in_time},
    grpc::{Channel, Relay},
};
use qpc_wire::{ChannelId, DeviceId, ErrorCode, WireError, pb};
use tracing::Instrument;

pub(crate) use self::{channel::LockedChannel, news::News};
use crate::{
    deposit,
    follow::Followers,
    forget,
    generation::Generation,
    hub::{Watchers, share},
    inbox, log,
    metrics::DeliveryMetrics,
    note,
    roster::{self, Roster},
};

const MAX_DOMAINS: usize = 100;

#[derive(Clone)]
pub(crate) struct Committer {
    pub(crate) pool: PgPool,
    pub(crate) auth: AuthServiceClient<Channel>,
    pub(crate) config: Arc<Config>,
    pub(crate) followers: Followers,
    pub(crate) watchers: Watchers,
    pub(crate) relay: Relay,
    pub(crate) metrics: DeliveryMetrics,
}

impl Committer {
    /// The commit's position. Sending a stored commit again gives the same answer, which is how a
    /// client that lost the first answer learns where it stands.
    pub(crate) async fn commit(
        &self,
        caller: CallerDevice,
        request: pb::CommitRequest,
    ) -> Result<u64, Fault> {
        let this = self.clone();
        self.detach(async move { this.commit_or_find(&caller, &request).await }).await
    }

    /// Runs `work` in a task of its own, so that a caller who hangs up cannot part a write from its push.
    pub(crate) async fn detach<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T, Fault>> + Send + 'static,
    ) -> Result<T, Fault> {
        let task = tokio::spawn(in_time(self.config.internal.timeout, work).in_current_span());
        task.await.map_err(anyhow::Error::from)?
    }

    /// What auth has for those of `addresses` that are of this domain.
    pub(crate) async fn devices_of<'a>(
        &self,
        addresses: impl IntoIterator<Item = &'a String>,
    ) -> Result<Vec<pb::AccountDevices>, Fault> {
        let addresses = addresses
            .into_iter()
            .filter(|address| self.config.domain.owns(address))
            .cloned()
            .collect();
        Ok(self
            .auth
            .clone()
            .list_devices(pb::ListDevicesRequest { addresses })
            .await?
            .into_inner()
            .accounts)
    }

    async fn commit_or_find(
        &self,
        caller: &CallerDevice,
        request: &pb::CommitRequest,
    ) -> Result<u64, Fault> {
        let refusal = match self.commit_once(caller, request).await {
            Err(Fault::Refused(refusal))
                if matches!(
                    refusal.code(),
                    ErrorCode::Stale | ErrorCode::ChannelExists | ErrorCode::ChannelAccessDenied
                ) =>
            {
                refusal
            }
            outcome => return outcome,
        };
        if refusal.code() == ErrorCode::ChannelExists {
            let pair = Roster::parse(&request.roster, &self.config)?.direct_key();
            forget::take_over(&self.pool, &caller.address, &pair).await?;
        }
        let stored = sqlx::query_scalar!(
            "SELECT position FROM delivery.logs JOIN delivery.entries ON entries.log = logs.id
             WHERE logs.kind = 1 AND name = $1 AND follows = $2 AND body = $3",
            &request.channel[..],
            log::column(request.after_commit),
            &request.commit[..],
        );
        Ok(stored.fetch_optional(&self.pool).await?.ok_or(refusal)?.unsigned_abs())
    }

    async fn commit_once(
        &self,
        caller: &CallerDevice,
        request: &pb::CommitRequest,
    ) -> Result<u64, Fault> {
        let (own, channel) = (&self.config.domain, ChannelId::parse(&request.channel)?);
        let mut roster = Roster::parse(&request.roster, &self.config)?;
        let mut invited = check_parts(request, &roster)?;
        // Asked before any lock is taken.
        let leaver =
            Some(&caller.address).filter(|address| !roster.accounts.contains_key(*address));
        let mut known = self.devices_of(roster.accounts.keys().chain(leaver)).await?;
        let is_local = own.owns(&caller.address);
        if is_local {
            check_listed(caller, &known)?;
        }
        self.check_new_domains(channel, request, &roster).await?;

        let generation = Generation::own(&self.pool, &self.config).await?;
        let mut transaction = self.pool.begin().await?;
        let locked = match &request.create {
            Some(new) => {
                LockedChannel::create(
                    &mut transaction,
                    channel,
                    new,
                    caller,
                    &roster,
                    generation.is_recovering,
                )
                .await?
            }
            None => {
                LockedChannel::open(
                    &mut transaction,
                    channel,
                    request,
                    caller,
                    &mut roster,
                    generation.is_recovering,
                )
                .await?
            }
        };
        roster.drop_burned(&locked.roster, &known);
        let is_repair = request
            .create
            .map_or(request.account_change() != pb::AccountChange::Unspecified, |new| new.again);
        roster.check_known(&locked.roster, &known, own, is_repair && generation.number > 0)?;
        let adder = if is_local { &caller.address } else { roster::domain_of(&caller.address) };
        if let Some((_, refusal)) = roster
            .without_room(&mut transaction, &locked.roster.accounts, adder, &self.config)
            .await?
            .pop()
        {
            return Err(refusal.into());
        }
        let outside = roster.members_outside(own).into_iter();
        known.extend(
            outside
                .map(|pb::Member { address, devices, .. }| pb::AccountDevices { address, devices }),
        );
        let position = locked.store(&mut transaction, request, &roster).await?;
        let peers =
            share::split_off(&mut transaction, &locked, position, (&mut roster, &mut invited), own)
                .await?;
        let removed =
            roster.save(&mut transaction, locked.log, position, &locked.roster, adder).await?;
        let by_admin = locked.roster.accounts.get(&caller.address) == Some(&true);
        note::save(
            &mut transaction,
            locked.log,
            &request.notes,
            (&roster, &known),
            (&caller.address, by_admin),
        )
        .await?;
        if roster.accounts != locked.roster.accounts {
            note::prune(&mut transaction, locked.log).await?;
        }
        if !peers.is_empty() {
            note::prune_outside(&mut transaction, locked.log, &known, own).await?;
        }
        let (accounts, limits) = ((&locked.roster.accounts, &roster.accounts), &self.config.limits);
        deposit::save(
            &mut transaction,
            locked.log,
            &request.deposit,
            &caller.address,
            accounts,
            limits.channel_devices,
        )
        .await?;

        invited.retain(|device| roster.devices.contains_key(device));
        // Messages wait for such a commit, so one member's full inbox must not refuse it.
        if request.account_change() != pb::AccountChange::Unspecified {
            inbox::skip_full(&mut transaction, &mut invited, limits.unread_invitations).await?;
        }
        let position = position.unsigned_abs();
        let invitation =
            pb::Invitation { channel: channel.into(), position }.encode_to_vec().into();
        let invitations =
            inbox::invite(&mut transaction, &invited, invitation, limits.unread_invitations)
                .await?;

        let outcome = transaction.commit().await;
        let entry = pb::Entry {
            position,
            kind: pb::EntryKind::Commit.into(),
            body: request.commit.clone(),
        };
        let news = News {
            removed,
            invitations,
            uninvited: roster::uninvited(&roster, &locked.roster, &invited),
        };
        news.announce(&self.followers, channel, vec![entry], outcome.is_ok());
        self.watchers.announce(channel, peers);
        outcome?;
        self.metrics.enqueued.inc();
        Ok(position)
    }

    /// A domain that is in the channel already is not asked about, so that its absence refuses nothing.
    async fn check_new_domains(
        &self,
        channel: ChannelId,
        request: &pb::CommitRequest,
        roster: &Roster,
    ) -> Result<(), Fault> {
        let mut domains = roster.other_domains(&self.config.domain);
        if domains.len() > MAX_DOMAINS {
            return Err(Fault::refused(
                ErrorCode::LimitReached,
                format!("a channel has members of at most {MAX_DOMAINS} other domains"),
            ));
        } else if domains.is_empty()
            || request.account_change() == pb::AccountChange::Keep && request.create.is_none()
        {
            return Ok(());
        }
        let peers = sqlx::query_scalar!(
            "SELECT peers FROM delivery.logs WHERE kind = 1 AND name = $1",
            channel.as_slice()
        );
        let peers = peers.fetch_optional(&self.pool).await?.unwrap_or_default();
        domains.retain(|domain| !peers.contains(domain));
        Ok(self.relay.check_peers(domains.into_iter().collect()).await?)
    }
}

/// The gateway may take a minute to notice that a device has been revoked.
pub(crate) fn check_listed(
    caller: &CallerDevice,
    known: &[pb::AccountDevices],
) -> Result<(), Fault> {
    let is_listed =
        known.iter().flat_map(|account| &account.devices).any(|id| id == caller.id.as_slice());
    is_listed
        .then_some(())
        .ok_or_else(|| Fault::refused(ErrorCode::UnknownDevice, "this device has been revoked"))
}

/// Returns the invited devices.
fn check_parts(
    request: &pb::CommitRequest,
    roster: &Roster,
) -> Result<BTreeSet<DeviceId>, WireError> {
    if request.commit.is_empty()
        || request.group_info.is_empty()
        || request.capability_hash.len() != 32
    {
        return Err(WireError::bad_request(
            "a commit comes with its GroupInfo and a capability hash of 32 bytes",
        ));
    }
    if request.create.is_some() != (request.after_commit == 0) {
        return Err(WireError::bad_request(
            "the commit that creates a channel, and no other, follows commit 0",
        ));
    }
    note::check(&request.notes)?;
    let invited = request
        .invited
        .iter()
        .map(|device| DeviceId::parse(device))
        .collect::<Result<BTreeSet<_>, _>>()?;
    if invited.is_empty() != request.welcome.is_empty()
        || !invited.iter().all(|device| roster.devices.contains_key(device))
    {
        return Err(WireError::bad_request(
            "a Welcome comes with the devices of the roster that it invites",
        ));
    }
    Ok(invited)
}
