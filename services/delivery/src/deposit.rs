//! Deposits: who is in a group, in signed form, where a plain member's commit cannot overwrite it.
//!
//! Any member can spoil the GroupInfo. A device that has been away would then rebuild the group
//! from what it last knew, and the others would have to refuse that.

use sqlx::PgConnection;

use crate::roster::Accounts;

const FAREWELL_BYTES: usize = 1024;

/// Keeps `deposit` if a commit by `committer` from the accounts `before` to those `after` may make
/// one. A channel holds at most `limit` farewells.
pub(crate) async fn save(
    connection: &mut PgConnection,
    log: i64,
    deposit: &[u8],
    committer: &str,
    (before, after): (&Accounts, &Accounts),
    limit: u32,
) -> sqlx::Result<()> {
    // Only a channel's creator is not among the accounts before.
    let by_admin = before.get(committer) != Some(&false);
    if after.is_empty() || by_admin && !deposit.is_empty() {
        let clear = sqlx::query!("DELETE FROM delivery.deposits WHERE log = $1", log);
        clear.execute(&mut *connection).await?;
    }
    let is_farewell = !after.contains_key(committer) && deposit.len() <= FAREWELL_BYTES;
    if deposit.is_empty() || after.is_empty() || !(by_admin || is_farewell) {
        return Ok(());
    }
    sqlx::query!(
        "INSERT INTO delivery.deposits (log, address, body)
         SELECT $1, $2, $3 WHERE (SELECT count(*) FROM delivery.deposits WHERE log = $1 AND address <> '') < $4
         ON CONFLICT (log, address) DO UPDATE SET body = excluded.body",
        log,
        if by_admin { "" } else { committer },
        deposit,
        i64::from(limit),
    )
    .execute(connection)
    .await
    .map(drop)
}
