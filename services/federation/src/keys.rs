//! Domain keys: this domain's own, and the lines by which a peer's leads from one to the next.

use std::sync::Arc;

use anyhow::anyhow;
use qpc_identity::{Domain, DomainKey, PublicKey};
use qpc_runtime::{
    Context, Fatal, Fault,
    database::{Keyring, PgPool},
    keys::{FEDERATION, Held},
};
use qpc_wire::pb;
use tokio::sync::watch;

use crate::generation;

/// The most keys in a greeting. A peer that has missed more rotations must be added again.
pub(crate) const MAX_KEYS: usize = 32;

pub(crate) struct Keys(watch::Sender<Arc<OwnKey>>);

pub(crate) type Edition = (u32, u64);

pub(crate) struct OwnKey {
    /// Its version, and this domain's generation. Peers learn either only from a greeting.
    pub(crate) edition: Edition,
    held: Held,
    pub(crate) secret: DomainKey,
    /// It ends in the public half of `secret`.
    pub(crate) line: Vec<pb::DomainKey>,
}

/// How the keys in a greeting stand to those that are known of its domain.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Descent {
    /// The last is the known one, or follows from it by way of these.
    Follows(Vec<PublicKey>),
    /// The last is one that the domain has replaced. A replica of it may be a moment behind.
    Replaced,
    Unrelated,
}

impl Keys {
    pub(crate) async fn load(context: &Context, pool: &PgPool) -> Result<Self, Fatal> {
        Ok(Self(watch::Sender::new(OwnKey::load(context, pool).await?.into())))
    }

    pub(crate) fn current(&self) -> Arc<OwnKey> {
        self.0.borrow().clone()
    }

    /// Ends once another edition than this one is the current.
    pub(crate) async fn replaced(&self, edition: Edition) {
        // `self` holds the sender, so the wait cannot fail.
        let _ = self.0.subscribe().wait_for(|key| key.edition != edition).await;
    }

    /// A replica that went on with a replaced key would be refused by every peer that has met the new one.
    pub(crate) async fn follow(
        &self,
        context: &Context,
        pool: &PgPool,
        stored: &Held,
    ) -> Result<(), Fault> {
        let old = self.current();
        if old.held != *stored || old.edition.1 != generation::own(pool).await? {
            let key = OwnKey::load(context, pool).await.map_err(anyhow::Error::from)?;
            if key.edition.0 != old.edition.0 {
                tracing::info!(version = key.edition.0, "signing with a new domain key");
            }
            self.0.send_replace(key.into());
        }
        context.hold(self.current().held.clone());
        Ok(())
    }
}

impl OwnKey {
    async fn load(context: &Context, pool: &PgPool) -> Result<Self, Fatal> {
        let generate = || DomainKey::generate().expose().to_vec();
        let keyring =
            Keyring::load(context, pool, FEDERATION, generate, DomainKey::from_bytes).await?;
        let (version, secret) = keyring.current();
        let mut before: Option<&DomainKey> = None;
        for number in 1..=version {
            let Some(key) = keyring.version(number) else { continue };
            let succession =
                before.map(|before| before.sign_next_key(&context.config.domain, key.public()));
            let row = sqlx::query!(
                "INSERT INTO federation.keys VALUES ($1, $2, $3) ON CONFLICT DO NOTHING",
                number.cast_signed(),
                &key.public().0,
                succession.as_ref().map_or(&[][..], |signature| signature),
            );
            row.execute(pool).await.map_err(Fault::from)?;
            before = Some(key);
        }
        let rows = sqlx::query!(
            "SELECT key, succession FROM federation.keys WHERE version <= $1 ORDER BY version DESC LIMIT $2",
            version.cast_signed(),
            MAX_KEYS as i64,
        );
        let rows = rows.fetch_all(pool).await.map_err(Fault::from)?;
        if rows.first().is_none_or(|row| row.key != secret.public().0) {
            return Err(anyhow!("version {version} of the federation key is not the one that was published under that number").into());
        }
        let line = rows
            .into_iter()
            .rev()
            .map(|row| pb::DomainKey { key: row.key.into(), succession: row.succession.into() });
        let held = keyring.held(FEDERATION);
        let edition = (version, generation::own(pool).await?);
        Ok(Self { edition, held, secret: secret.clone(), line: line.collect() })
    }
}

/// `known` and `shown` are oldest first. Only the latest known key can name a successor, so whoever
/// steals an earlier one gains nothing.
pub(crate) fn descent(domain: &Domain, known: &[PublicKey], shown: &[pb::DomainKey]) -> Descent {
    let is = |key: &PublicKey, shown: &pb::DomainKey| shown.key == key.0[..];
    let start = known
        .last()
        .and_then(|&pinned| Some((pinned, shown.iter().position(|it| is(&pinned, it))?)));
    let Some((mut current, at)) = start else {
        let is_replaced = shown.last().is_some_and(|last| known.iter().any(|key| is(key, last)));
        return if is_replaced { Descent::Replaced } else { Descent::Unrelated };
    };
    let mut later = Vec::new();
    for next in &shown[at + 1..] {
        match PublicKey::parse(&next.key) {
            Some(key) if current.signed_next_domain_key(domain, key, &next.succession) => {
                current = key
            }
            _ => return Descent::Unrelated,
        }
        later.push(current);
    }
    Descent::Follows(later)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(domain: &str, keys: &[&DomainKey]) -> Vec<pb::DomainKey> {
        let link = |(at, key): (usize, &&DomainKey)| pb::DomainKey {
            key: key.public().0.to_vec().into(),
            succession: keys[at.saturating_sub(1)]
                .sign_next_key(&domain.parse().unwrap(), key.public())
                .to_vec()
                .into(),
        };
        keys.iter().enumerate().map(link).collect()
    }

    #[test]
    fn only_the_latest_known_key_leads_to_a_new_one() {
        let [one, two, three, thief] = &[(); 4].map(|()| DomainKey::generate());
        let judge = |known: &[&DomainKey], shown: &[pb::DomainKey]| {
            descent(
                &"b.example".parse().unwrap(),
                &Vec::from_iter(known.iter().map(|key| key.public())),
                shown,
            )
        };
        let whole = line("b.example", &[one, two, three]);
        assert_eq!(judge(&[one], &whole), Descent::Follows(vec![two.public(), three.public()]));
        assert_eq!(judge(&[one, two, three], &whole), Descent::Follows(Vec::new()));
        assert_eq!(judge(&[one, two], &whole[..1]), Descent::Replaced);

        assert_eq!(judge(&[one, two], &line("b.example", &[one, thief])), Descent::Unrelated);
        assert_eq!(judge(&[one], &line("c.example", &[one, two])), Descent::Unrelated);
        assert_eq!(judge(&[one], &[whole[0].clone(), whole[2].clone()]), Descent::Unrelated);
        assert_eq!(judge(&[], &whole), Descent::Unrelated);
        assert_eq!(judge(&[one], &[]), Descent::Unrelated);
    }
}
