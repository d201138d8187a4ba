//! Shares: each other domain's part of a roster, kept beside the commit that made it.

use std::collections::{BTreeMap, BTreeSet};

use prost::Message;
use qpc_identity::Domain;
use qpc_wire::{DeviceId, pb};
use sqlx::PgConnection;

use crate::{commit::LockedChannel, roster::Roster};

/// Moves other domains' devices out of `roster` and `invited`, into a share for each domain that has
/// a member before the commit at `position` or after it. Returns those domains.
pub(crate) async fn split_off(
    connection: &mut PgConnection,
    channel: &LockedChannel,
    position: i64,
    (roster, invited): (&mut Roster, &mut BTreeSet<DeviceId>),
    own: &Domain,
) -> sqlx::Result<Vec<String>> {
    let staying = Vec::from_iter(roster.other_domains(own));
    if staying.is_empty() && channel.peers.is_empty() {
        return Ok(Vec::new());
    }
    let on_hub = roster.accounts.keys().find(|address| channel.is_direct && own.owns(address));
    let empty = pb::Share {
        position: position.unsigned_abs(),
        suite: channel.suite.into(),
        direct_peer: on_hub.cloned().unwrap_or_default(),
        ..Default::default()
    };
    let mut shares: BTreeMap<_, _> =
        staying.iter().chain(&channel.peers).map(|peer| (peer.clone(), empty.clone())).collect();
    for member in roster.members_outside(own) {
        let Some(share) = shares.get_mut(crate::roster::domain_of(&member.address)) else {
            continue;
        };
        let is_invited =
            |id: &&bytes::Bytes| DeviceId::parse(id).is_ok_and(|id| invited.contains(&id));
        share.invited.extend(member.devices.iter().filter(is_invited).cloned());
        share.members.push(member);
    }
    roster.devices.retain(|_, address| own.owns(address));
    invited.retain(|device| roster.devices.contains_key(device));

    let invites: Vec<_> = shares.values().map(|share| !share.invited.is_empty()).collect();
    let bodies: Vec<_> = shares.values().map(Message::encode_to_vec).collect();
    let peers: Vec<_> = shares.into_keys().collect();
    sqlx::query!(
        "WITH gone AS (
             UPDATE delivery.copies SET until = $2 WHERE log = $1 AND until IS NULL AND peer <> ALL($3)
         ), joined AS (
             INSERT INTO delivery.copies (log, peer, since, cursor) SELECT $1, unnest($3::text[]), $2, $2::bigint - 1
             ON CONFLICT (log, peer) DO UPDATE SET until = NULL WHERE copies.until IS NOT NULL
         ), marked AS (
             UPDATE delivery.logs SET peers = $3 WHERE id = $1 AND peers <> $3
         )
         INSERT INTO delivery.shares (log, position, peer, invites, body)
         SELECT $1, $2, * FROM unnest($4::text[], $5::boolean[], $6::bytea[])",
        channel.log,
        position,
        &staying,
        &peers,
        &invites,
        &bodies,
    )
    .execute(connection)
    .await?;
    Ok(peers)
}
