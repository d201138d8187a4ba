//! The channel that a commit goes into.

use qpc_rpc::CallerDevice;
use qpc_runtime::Fault;
use qpc_wire::{ChannelId, pb};
use sqlx::PgConnection;

use crate::{
    generation, log,
    roster::{Roster, Stored},
};

/// A channel whose log row this transaction has locked.
pub(crate) struct LockedChannel {
    pub(crate) log: i64,
    pub(crate) suite: u16,
    pub(crate) is_direct: bool,
    /// The other domains that have a member.
    pub(crate) peers: Vec<String>,
    head: i64,
    pub(super) roster: Stored,
}

impl LockedChannel {
    pub(super) async fn create(
        connection: &mut PgConnection,
        channel: ChannelId,
        new: &pb::NewChannel,
        caller: &CallerDevice,
        roster: &Roster,
        is_recovering: bool,
    ) -> Result<Self, Fault> {
        roster.check_first(&caller.address, new)?;
        let (suite, direct_key) = (log::suite(new.suite)?, new.direct.then(|| roster.direct_key()));
        let log =
            log::create_channel(connection, channel, None, suite, direct_key.as_deref()).await?;
        // A creator who never heard that its first commit was stored cannot know that it was lost.
        let may_be_lost = new.again || is_recovering;
        Ok(Self {
            log,
            suite,
            is_direct: new.direct,
            peers: Vec::new(),
            head: if may_be_lost { generation::start_again(connection, log).await? } else { 0 },
            roster: Stored::default(),
        })
    }

    pub(super) async fn open(
        connection: &mut PgConnection,
        channel: ChannelId,
        request: &pb::CommitRequest,
        caller: &CallerDevice,
        roster: &mut Roster,
        is_recovering: bool,
    ) -> Result<Self, Fault> {
        let row = sqlx::query!(
            r#"SELECT id, head, last_commit, peers, suite, direct_key IS NOT NULL AS "direct!"
               FROM delivery.logs JOIN delivery.channels ON channels.log = logs.id
               WHERE kind = 1 AND name = $1 AND hub IS NULL FOR NO KEY UPDATE OF logs"#,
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
        let mut allowed = stored.accounts.clone();
        if keeps_accounts {
            // Members put back whoever a restore has lost. Rights and removals wait for an admin.
            for address in roster.accounts.keys().filter(|_| is_recovering && !row.direct) {
                allowed.entry(address.clone()).or_default();
            }
            roster.keep_accounts(&allowed, &caller.address);
        }
        roster.check_change(&allowed, &caller.address, row.direct)?;
        let suite = log::suite(row.suite.unsigned_abs())?;
        Ok(Self {
            log: row.id,
            suite,
            is_direct: row.direct,
            peers: row.peers,
            head: row.head,
            roster: stored,
        })
    }

    pub(super) async fn store(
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
