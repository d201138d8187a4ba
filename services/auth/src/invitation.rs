//! Invitations: sign-up tokens that work once.

use std::time::Duration;

use qpc_identity::Address;
use qpc_runtime::{Fault, config::Secret, database::PgPool};
use qpc_wire::ErrorCode;
use sha2::{Digest, Sha256};
use sqlx::{Connection, PgConnection};

const PREFIX: &str = "invite-";

/// One that is spent or has expired is listed for this long after its expiry.
const KEPT: Duration = Duration::from_secs(90 * 86_400);

/// A valid invitation that a sign-up has shown.
pub(crate) struct Invitation {
    digest: Vec<u8>,
    /// The operator has chosen the name, so a pause in sign-up does not hold for it.
    address: Option<String>,
    used_by: Option<String>,
    has_expired: bool,
}

pub struct Listed {
    /// The start of the token's digest.
    pub id: String,
    pub address: Option<String>,
    pub used_by: Option<String>,
    /// In seconds since 1970.
    pub expires_at: i64,
    pub has_expired: bool,
}

/// Gives its id and the token, which nothing can show again.
pub async fn create(
    connection: &mut PgConnection,
    address: Option<&Address>,
    lifetime: Duration,
) -> sqlx::Result<(String, Secret)> {
    let token = Secret::new(format!("{PREFIX}{:.32}", Secret::random().expose()));
    let mut transaction = connection.begin().await?;
    let id = sqlx::query_scalar!(
        r#"WITH old AS (DELETE FROM auth.invitations WHERE expires_at < now() - make_interval(secs => $4))
           INSERT INTO auth.invitations (digest, address, expires_at) VALUES ($1, $2, now() + make_interval(secs => $3))
           RETURNING left(encode(digest, 'hex'), 12) AS "id!""#,
        &Sha256::digest(token.expose())[..],
        address.map(Address::as_str),
        lifetime.as_secs_f64(),
        KEPT.as_secs_f64(),
    )
    .fetch_one(&mut *transaction)
    .await?;
    transaction.commit().await.map(|()| (id, token))
}

pub async fn list(connection: &mut PgConnection) -> sqlx::Result<Vec<Listed>> {
    let mut transaction = connection.begin().await?;
    let all = sqlx::query_as!(
        Listed,
        r#"SELECT left(encode(digest, 'hex'), 12) AS "id!", address, used_by,
                  extract(epoch FROM expires_at)::bigint AS "expires_at!", expires_at <= now() AS "has_expired!"
           FROM auth.invitations ORDER BY created_at"#
    )
    .fetch_all(&mut *transaction)
    .await?;
    transaction.commit().await.map(|()| all)
}

/// Says whether there was such an invitation that had not been used.
pub async fn withdraw(connection: &mut PgConnection, id: &str) -> sqlx::Result<bool> {
    let mut transaction = connection.begin().await?;
    let gone = sqlx::query!(
        "DELETE FROM auth.invitations WHERE left(encode(digest, 'hex'), 12) = $1 AND used_by IS NULL",
        id,
    );
    let count = gone.execute(&mut *transaction).await?.rows_affected();
    transaction.commit().await.map(|()| count > 0)
}

impl Invitation {
    /// `None` if `token` is no invitation.
    pub(crate) async fn find(pool: &PgPool, token: &str) -> sqlx::Result<Option<Self>> {
        if !token.starts_with(PREFIX) {
            return Ok(None);
        }
        sqlx::query_as!(
            Self,
            r#"SELECT digest, address, used_by, expires_at <= now() AS "has_expired!" FROM auth.invitations WHERE digest = $1"#,
            &Sha256::digest(token)[..],
        )
        .fetch_optional(pool)
        .await
    }

    pub(crate) fn is_named(&self) -> bool {
        self.address.is_some()
    }

    /// One that `address` has used still holds, so that the same sign-up can be sent again.
    pub(crate) fn check(&self, address: &Address) -> Result<(), Fault> {
        let is_other =
            |name: &Option<String>| name.as_ref().is_some_and(|it| it != address.as_str());
        if is_other(&self.used_by) {
            Err(refused("has been used"))
        } else if self.has_expired {
            Err(refused("has expired"))
        } else if is_other(&self.address) {
            Err(refused("is for another name"))
        } else {
            Ok(())
        }
    }

    /// In the transaction that creates the account. Of two that race, the second waits here and fails.
    pub(crate) async fn spend(
        &self,
        transaction: &mut PgConnection,
        address: &Address,
    ) -> Result<(), Fault> {
        let spent = sqlx::query!(
            "UPDATE auth.invitations SET used_by = $2 WHERE digest = $1 AND used_by IS NULL",
            self.digest,
            address.as_str(),
        );
        match spent.execute(transaction).await?.rows_affected() {
            0 => Err(refused("has been used")),
            _ => Ok(()),
        }
    }
}

fn refused(why: &str) -> Fault {
    Fault::refused(
        ErrorCode::BadSignUpToken,
        format!("the invitation {why}; ask the server's operator for another"),
    )
}
