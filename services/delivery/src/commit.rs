//! Stores a commit in one transaction with its roster, invitations, capability and public state.

use std::{collections::BTreeSet, sync::Arc};

use prost::Message;
use qpc_rpc::{AuthServiceClient, CallerDevice};
use qpc_runtime::{Config, Fault, database::PgPool, grpc::Channel};
use qpc_wire::{ChannelId, DeviceId, ErrorCode, Log, WireError, pb};
use sqlx::PgConnection;

use crate::{
    deposit,
    follow::Followers,
    forget, inbox, log,
    metrics::DeliveryMetrics,
    note,
    roster::{Roster, Stored},
};

#[derive(Clone)]
pub(crate) struct Committer {
    pub(crate) pool: PgPool,
    pub(crate) auth: AuthServiceClient<Channel>,
    pub(crate) config: Arc<Config>,
    pub(crate) followers: Followers,
    pub(crate) metrics: DeliveryMetrics,
}

/// A channel whose log row this transaction has locked.
struct LockedChannel {
    log: i64,
    head: i64,
    roster: Stored,
}

impl Committer {
    /// The commit's position. Sending a stored commit again gives the same answer, which is how a
    /// client that lost the first answer learns where it stands.
    pub(crate) async fn commit(
        mut self,
        caller: CallerDevice,
        request: pb::CommitRequest,
    ) -> Result<u64, Fault> {
        let refusal = match self.commit_once(&caller, &request).await {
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
        &mut self,
        caller: &CallerDevice,
        request: &pb::CommitRequest,
    ) -> Result<u64, Fault> {
        let channel = ChannelId::parse(&request.channel)?;
        let mut roster = Roster::parse(&request.roster, &self.config)?;
        let mut invited = check_parts(request, &roster)?;
        // Asked before any lock is taken.
        let leaver =
            Some(&caller.address).filter(|address| !roster.accounts.contains_key(*address));
        let addresses = roster.accounts.keys().chain(leaver).cloned().collect();
        let known = self
            .auth
            .list_devices(pb::ListDevicesRequest { addresses })
            .await?
            .into_inner()
            .accounts;

        // The gateway may take a minute to notice that a device has been revoked.
        if !known.iter().flat_map(|account| &account.devices).any(|id| id == caller.id.as_slice()) {
            return Err(Fault::refused(ErrorCode::UnknownDevice, "this device has been revoked"));
        }

        let mut transaction = self.pool.begin().await?;
        let locked = match &request.create {
            Some(new) => {
                LockedChannel::create(&mut transaction, channel, new, caller, &roster).await?
            }
            None => {
                LockedChannel::open(&mut transaction, channel, request, caller, &mut roster).await?
            }
        };
        roster.drop_burned(&locked.roster, &known);
        roster.check_known(&locked.roster, &known)?;
        invited.retain(|device| roster.devices.contains_key(device));
        let invitation_limit = self.config.limits.unread_invitations;
        // Messages wait for such a commit, so one member's full inbox must not refuse it.
        if request.account_change() != pb::AccountChange::Unspecified {
            inbox::skip_full(&mut transaction, &mut invited, invitation_limit).await?;
        }
        let position = locked.store(&mut transaction, request, &roster).await?;
        let removed = roster
            .save(
                &mut transaction,
                locked.log,
                position,
                &locked.roster,
                &caller.address,
                &self.config,
            )
            .await?;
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
        let accounts = (&locked.roster.accounts, &roster.accounts);
        deposit::save(
            &mut transaction,
            locked.log,
            &request.deposit,
            &caller.address,
            accounts,
            self.config.limits.channel_devices,
        )
        .await?;
        let position = position.unsigned_abs();
        let invitation =
            pb::Invitation { channel: channel.into(), position }.encode_to_vec().into();
        let invitations =
            inbox::invite(&mut transaction, &invited, invitation, invitation_limit).await?;

        let outcome = transaction.commit().await;
        // After an error the commit may be stored all the same, so readers are sent to look.
        let if_stored = |entry| Vec::from_iter(outcome.is_ok().then_some(entry));
        let entry = pb::Entry {
            position,
            kind: pb::EntryKind::Commit.into(),
            body: request.commit.clone(),
        };
        self.followers.announce(
            Log::Channel(channel),
            if_stored(entry),
            if outcome.is_ok() { &removed } else { &[] },
        );
        for (device, entry) in invitations {
            self.followers.announce(Log::Inbox(device), if_stored(entry), &[]);
        }
        // A device that adds itself, or that a repair puts back, gets no invitation but must subscribe.
        for device in roster
            .devices
            .keys()
            .filter(|device| !locked.roster.devices.contains(device) && !invited.contains(device))
        {
            self.followers.announce(Log::Inbox(*device), Vec::new(), &[]);
        }
        outcome?;
        self.metrics.enqueued.inc();
        Ok(position)
    }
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

impl LockedChannel {
    async fn create(
        connection: &mut PgConnection,
        channel: ChannelId,
        new: &pb::NewChannel,
        caller: &CallerDevice,
        roster: &Roster,
    ) -> Result<Self, Fault> {
        roster.check_first(&caller.address, new.direct)?;
        let suite = u16::try_from(new.suite)
            .map_err(|_| WireError::bad_request("a cipher suite has 16 bits"))?;
        // When two people write to each other first at once, the second waits here and then loses.
        let log = sqlx::query_scalar!(
            "WITH log AS (INSERT INTO delivery.logs (kind, name) VALUES (1, $1) ON CONFLICT DO NOTHING RETURNING id)
             INSERT INTO delivery.channels (log, suite, direct_key, group_info) SELECT id, $2, $3, '' FROM log
             ON CONFLICT DO NOTHING RETURNING log",
            channel.as_slice(),
            i32::from(suite),
            new.direct.then(|| roster.direct_key()),
        )
        .fetch_optional(connection)
        .await?;
        let log = log.ok_or_else(|| {
            Fault::refused(ErrorCode::ChannelExists, "the channel exists already; join it instead")
        })?;
        Ok(Self { log, head: 0, roster: Stored::default() })
    }

    async fn open(
        connection: &mut PgConnection,
        channel: ChannelId,
        request: &pb::CommitRequest,
        caller: &CallerDevice,
        roster: &mut Roster,
    ) -> Result<Self, Fault> {
        let row = sqlx::query!(
            r#"SELECT id, head, last_commit, direct_key IS NOT NULL AS "direct!"
               FROM delivery.logs JOIN delivery.channels ON channels.log = logs.id
               WHERE kind = 1 AND name = $1 FOR NO KEY UPDATE OF logs"#,
            channel.as_slice(),
        )
        .fetch_optional(&mut *connection)
        .await?
        .ok_or_else(log::no_such_channel)?;
        let stored = Stored::load(connection, row.id).await?;
        // The account, not the device: a device that the roster lacks joins by a commit of its own.
        if !stored.accounts.contains_key(&caller.address) {
            return Err(log::denied("this account is not a member").into());
        }
        if row.last_commit != log::column(request.after_commit) {
            return Err(log::stale().into());
        }
        let keeps_accounts = match request.account_change() {
            pb::AccountChange::Unspecified => false,
            pb::AccountChange::Keep => true,
            pb::AccountChange::Restore => !stored.accounts[&caller.address],
        };
        if keeps_accounts {
            roster.keep_accounts(&stored.accounts, &caller.address);
        }
        roster.check_change(&stored.accounts, &caller.address, row.direct)?;
        Ok(Self { log: row.id, head: row.head, roster: stored })
    }

    async fn store(
        &self,
        connection: &mut PgConnection,
        request: &pb::CommitRequest,
        roster: &Roster,
    ) -> sqlx::Result<i64> {
        let position = self.head + 1;
        sqlx::query!(
            "WITH advanced AS (
                 UPDATE delivery.logs SET head = $2, last_commit = $2, capability_hash = $3, oldest_at = coalesce(oldest_at, now())
                 WHERE id = $1
             ), published AS (
                 UPDATE delivery.channels SET group_info = $4 WHERE log = $1
             )
             INSERT INTO delivery.entries (log, position, kind, body, welcome, follows)
             VALUES ($1, $2, 2, $5, nullif($6::bytea, ''), $7)",
            self.log,
            position,
            &request.capability_hash[..],
            // Nobody can join a channel that all have left.
            if roster.accounts.is_empty() { &[] } else { &request.group_info[..] },
            &request.commit[..],
            &request.welcome[..],
            log::column(request.after_commit),
        )
        .execute(connection)
        .await?;
        Ok(position)
    }
}
