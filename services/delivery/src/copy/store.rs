//! Adds a hub's pages to the copies.
//!
//! A page is stored only where it continues its copy, so one that comes twice, late or from several
//! replicas at once changes nothing.

use std::sync::Arc;

use futures::{StreamExt, stream};
use prost::Message;
use qpc_identity::Domain;
use qpc_runtime::Fault;
use qpc_wire::{ErrorCode, Log, pb};
use sqlx::{PgConnection, PgExecutor};
use tokio::sync::Semaphore;

use super::page::{Page, Share};
use crate::{
    commit::{Committer, News},
    generation::{self, Generation},
    inbox, log,
    roster::{self, Stored},
};

/// Of one hub. Their commits share a write to the disk.
const PAGES_AT_ONCE: usize = 4;

#[derive(Clone)]
pub(crate) struct Copies {
    committer: Committer,
    /// All hubs together leave half of the pool to the users here.
    places: Arc<Semaphore>,
}

/// A copy whose log row this transaction has locked.
struct LockedCopy {
    log: i64,
    head: i64,
    direct_key: Option<Vec<u8>>,
}

impl Copies {
    pub(crate) fn new(committer: Committer) -> Self {
        let places = Semaphore::new((committer.config.database.pool_size as usize / 2).max(1));
        Self { committer, places: places.into() }
    }

    pub(crate) async fn store(self, hub: Domain, pages: Vec<pb::Page>) -> Vec<pb::Receipt> {
        let receipt = async |page| match self.store_page(&hub, page).await {
            Ok(head) => pb::Receipt { head: head.unsigned_abs(), error: None },
            Err(fault) => pb::Receipt { head: 0, error: Some(fault.into_wire()) },
        };
        let receipts: Vec<_> = pages.into_iter().map(receipt).collect();
        stream::iter(receipts).buffered(PAGES_AT_ONCE).collect().await
    }

    /// Gives the copy's head.
    async fn store_page(&self, hub: &Domain, page: pb::Page) -> Result<i64, Fault> {
        let Committer { pool, config, followers, .. } = &self.committer;
        let mut page = Page::parse(page, hub, config)?;
        let _place = self.places.acquire().await;
        let (channel, mut news) = (page.channel, News::default());
        // After an error the page may be stored all the same, so readers are sent to look.
        let unsure = |_: &sqlx::Error| followers.announce(Log::Channel(channel), Vec::new(), &[]);
        if page.shares.is_empty() && extend(pool, hub, &page).await.inspect_err(unsure)? {
            followers.announce(Log::Channel(channel), page.entries(), &[]);
            self.committer.metrics.copied.inc_by(page.end().abs_diff(page.after));
            return Ok(page.end());
        }

        // Asked before any lock is taken.
        let mut known = Vec::new();
        for share in &page.shares {
            known.extend(self.committer.devices_of(share.roster.accounts.keys()).await?);
        }
        // The accounts and devices that a restore has lost here may yet come back.
        let is_recovering = Generation::own(pool, config).await?.is_recovering;
        let mut transaction = pool.begin().await?;
        let found = LockedCopy::find(&mut transaction, hub, &page).await?;
        // A group's later pages may add someone else, so nobody's lack of room may hold them up.
        let is_direct = page.shares.iter().any(|share| share.direct_key.is_some());
        let needs_member = found.is_none() && (page.is_last || is_direct);
        let copy = match (found, page.shares.first()) {
            (Some(copy), _) => copy,
            (None, _) if page.floor.is_none() && page.after > 0 => return Ok(0),
            // This domain has come and gone, and all of that has expired.
            (None, _)
                if page.is_last && page.shares.iter().all(|it| it.roster.accounts.is_empty()) =>
            {
                return Ok(page.end());
            }
            (None, Some(share)) if !known.is_empty() || !needs_member || is_recovering => {
                LockedCopy::create(&mut transaction, hub, &page, share).await?
            }
            (None, _) => {
                return Err(Fault::refused(
                    ErrorCode::NoSuchAccount,
                    "the channel has no account of this domain",
                ));
            }
        };
        let mut head = copy.head;
        if let Some(leap) = page.leap_from(head) {
            generation::leap(&mut transaction, copy.log, leap).await?;
            head = leap.end.cast_signed();
        }
        match page.floor {
            Some(expired_commit) if head < page.after => {
                copy.skip(&mut transaction, page.after, expired_commit).await?
            }
            _ if head != page.after => return Ok(copy.head),
            _ => {}
        }
        extend(&mut *transaction, hub, &page).await?;
        for share in
            std::mem::take(&mut page.shares).into_iter().filter(|it| it.position > copy.head)
        {
            self.apply(
                &mut transaction,
                (&copy, needs_member, is_recovering),
                (hub, channel),
                share,
                &known,
                &mut news,
            )
            .await?;
        }
        let outcome = transaction.commit().await;
        // After a skip, a reader may have been removed before these entries.
        let entries = if copy.head == page.after { page.entries() } else { Vec::new() };
        news.announce(followers, channel, entries, outcome.is_ok());
        outcome?;
        self.committer.metrics.copied.inc_by(page.end().abs_diff(page.after));
        Ok(page.end())
    }

    /// The hub's word is not enough to make anyone a member or a reader: auth must know them.
    async fn apply(
        &self,
        connection: &mut PgConnection,
        (copy, needs_member, is_recovering): (&LockedCopy, bool, bool),
        (hub, channel): (&Domain, qpc_wire::ChannelId),
        Share { position, direct_key, mut roster, mut invited, .. }: Share,
        known: &[pb::AccountDevices],
        news: &mut News,
    ) -> Result<(), Fault> {
        let config = &self.committer.config;
        if direct_key != copy.direct_key {
            return Err(log::denied("the accounts of a direct chat never change").into());
        }
        let before = Stored::load(connection, copy.log).await?;
        roster.drop_burned(&before, known);
        if !is_recovering {
            roster.drop_unknown(&before, known, &config.domain);
        }
        for (address, refusal) in
            roster.without_room(connection, &before.accounts, hub.as_str(), config).await?
        {
            if needs_member
                && roster.accounts.keys().filter(|it| config.domain.owns(it)).count() == 1
            {
                return Err(refusal.into());
            }
            tracing::warn!(%hub, "an account is left out of a channel, since it is in too many");
            roster.remove(&address);
        }
        invited.retain(|device| roster.devices.contains_key(device));
        // Half of an inbox is kept for the users here.
        inbox::skip_full(connection, &mut invited, config.limits.unread_invitations.div_ceil(2))
            .await?;
        news.removed
            .extend(roster.save(connection, copy.log, position, &before, hub.as_str()).await?);
        let invitation =
            pb::Invitation { channel: channel.into(), position: position.unsigned_abs() };
        let limit = config.limits.unread_invitations;
        news.invitations.extend(
            inbox::invite(connection, &invited, invitation.encode_to_vec().into(), limit).await?,
        );
        news.uninvited.extend(roster::uninvited(&roster, &before, &invited));
        Ok(())
    }
}

impl LockedCopy {
    async fn find(
        connection: &mut PgConnection,
        hub: &Domain,
        page: &Page,
    ) -> Result<Option<Self>, Fault> {
        let row = sqlx::query!(
            "SELECT id, head, hub, direct_key FROM delivery.logs JOIN delivery.channels ON log = id
             WHERE kind = 1 AND name = $1 FOR NO KEY UPDATE OF logs",
            page.channel.as_slice(),
        );
        match row.fetch_optional(connection).await? {
            Some(row) if row.hub.as_deref() != Some(hub.as_str()) => {
                Err(log::denied("it has another hub").into())
            }
            row => {
                Ok(row.map(|row| Self { log: row.id, head: row.head, direct_key: row.direct_key }))
            }
        }
    }

    async fn create(
        connection: &mut PgConnection,
        hub: &Domain,
        page: &Page,
        share: &Share,
    ) -> Result<Self, Fault> {
        let log = log::create_channel(
            connection,
            page.channel,
            Some(hub),
            share.suite,
            share.direct_key.as_deref(),
        );
        Ok(Self { log: log.await?, head: 0, direct_key: share.direct_key.clone() })
    }

    /// Retention leaves no holes, so what the copy held goes too. The hub's retention has taken it already.
    async fn skip(
        &self,
        connection: &mut PgConnection,
        head: i64,
        expired_commit: i64,
    ) -> sqlx::Result<()> {
        sqlx::query!(
            "WITH removed AS (DELETE FROM delivery.entries WHERE log = $1)
             UPDATE delivery.logs SET head = $2, expired = $2, expired_commit = greatest(last_commit, $3), oldest_at = NULL WHERE id = $1",
            self.log,
            head,
            expired_commit,
        )
        .execute(connection)
        .await
        .map(drop)
    }
}

/// Stores the page's entries if they continue a copy of this hub's, and says whether they did.
async fn extend(executor: impl PgExecutor<'_>, hub: &Domain, page: &Page) -> sqlx::Result<bool> {
    let (commit, welcome) =
        page.commit.as_ref().map(|(commit, welcome)| (&commit[..], &welcome[..])).unzip();
    let messages: Vec<&[u8]> = page.messages.iter().map(|body| &body[..]).collect();
    sqlx::query_scalar!(
        r#"WITH advanced AS (
               UPDATE delivery.logs SET head = $4, last_commit = CASE WHEN $6::bytea IS NULL THEN last_commit ELSE $4 END,
                   oldest_at = coalesce(oldest_at, CASE WHEN $4 > head THEN now() END)
               WHERE kind = 1 AND name = $1 AND hub = $2 AND head = $3 RETURNING id
           ), stored AS (
               INSERT INTO delivery.entries (log, position, kind, body, welcome)
               SELECT id, $3 + place, 1, body, NULL FROM advanced, unnest($5::bytea[]) WITH ORDINALITY AS message (body, place)
               UNION ALL SELECT id, $4, 2, $6, nullif($7::bytea, '') FROM advanced WHERE $6 IS NOT NULL
           )
           SELECT EXISTS (TABLE advanced) AS "continues!""#,
        page.channel.as_slice(),
        hub.as_str(),
        page.after,
        page.end(),
        &messages as &[&[u8]],
        commit,
        welcome,
    )
    .fetch_one(executor)
    .await
}
