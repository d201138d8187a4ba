//! Checks a hub's page, as far as that needs no table.

use std::collections::BTreeSet;

use bytes::Bytes;
use qpc_identity::Domain;
use qpc_runtime::Config;
use qpc_wire::{ChannelId, DeviceId, WireError, limits::ENTRIES_PER_CALL, pb};

use super::LAST_POSITION;
use crate::{log, roster::Roster};

pub(super) struct Page {
    pub(super) channel: ChannelId,
    pub(super) after: i64,
    pub(super) messages: Vec<Bytes>,
    /// With its Welcome, which may be empty.
    pub(super) commit: Option<(Bytes, Bytes)>,
    /// The last expired commit, if the hub has nothing before `after`.
    pub(super) floor: Option<i64>,
    /// The hub's last leap, if it ends at `after` or there is a floor.
    pub(super) leap: Option<pb::Leap>,
    /// Oldest first.
    pub(super) shares: Vec<Share>,
    /// Whether the hub has nothing after it.
    pub(super) is_last: bool,
}

pub(super) struct Share {
    pub(super) position: i64,
    pub(super) suite: u16,
    pub(super) direct_key: Option<Vec<u8>>,
    /// This domain's accounts and, in a direct chat, the hub's.
    pub(super) roster: Roster,
    pub(super) invited: BTreeSet<DeviceId>,
}

impl Page {
    pub(super) fn parse(page: pb::Page, hub: &Domain, config: &Config) -> Result<Self, WireError> {
        let commit = (!page.commit.is_empty()).then_some((page.commit, page.welcome));
        let count = page.messages.len() + usize::from(commit.is_some());
        let end = page.after.saturating_add(count as u64);
        let (floor, earlier) = page.floor.map(|floor| (floor.expired_commit, floor.share)).unzip();
        let earlier = earlier.flatten();
        if count > ENTRIES_PER_CALL || page.messages.iter().any(Bytes::is_empty) {
            return Err(WireError::bad_request(format!(
                "a page holds up to {ENTRIES_PER_CALL} entries, none of them empty"
            )));
        } else if end > LAST_POSITION
            || floor > Some(page.after)
            || page.leap.is_some_and(|leap| leap.kept >= leap.end || leap.end > page.after)
            || earlier.as_ref().is_some_and(|share| !(1..=page.after).contains(&share.position))
            || page.share.as_ref().is_some_and(|share| commit.is_none() || share.position != end)
        {
            return Err(WireError::bad_request("a position in the page is out of range"));
        }
        let shares =
            earlier.into_iter().chain(page.share).map(|share| Share::parse(share, hub, config));
        Ok(Self {
            channel: ChannelId::parse(&page.channel)?,
            after: page.after.cast_signed(),
            messages: page.messages,
            commit,
            floor: floor.map(u64::cast_signed),
            leap: page.leap,
            shares: shares.collect::<Result<_, _>>()?,
            is_last: end >= page.head,
        })
    }

    /// The position of its last entry.
    pub(super) fn end(&self) -> i64 {
        self.after + self.messages.len() as i64 + i64::from(self.commit.is_some())
    }

    /// The leap that a copy which ends at `head` is to make first, if it ends within the hub's.
    pub(super) fn leap_from(&self, head: i64) -> Option<pb::Leap> {
        let start = head.unsigned_abs();
        let leap = self.leap.filter(|leap| (leap.kept..leap.end).contains(&start))?;
        // A floor with no share is where this domain was put back in. Nothing before it is owed.
        let is_put_back =
            self.floor.is_some() && self.shares.iter().all(|it| it.position > self.after);
        Some(pb::Leap {
            start,
            end: if is_put_back { self.after.unsigned_abs() } else { leap.end },
            ..leap
        })
    }

    pub(super) fn entries(&self) -> Vec<pb::Entry> {
        let messages = self.messages.iter().map(|body| (pb::EntryKind::Message, body));
        let commit = self.commit.iter().map(|(body, _)| (pb::EntryKind::Commit, body));
        let entry = |(position, (kind, body)): (u64, (pb::EntryKind, &Bytes))| pb::Entry {
            position,
            kind: kind.into(),
            body: body.clone(),
        };
        (self.after.unsigned_abs() + 1..).zip(messages.chain(commit)).map(entry).collect()
    }
}

impl Share {
    fn parse(mut share: pb::Share, hub: &Domain, config: &Config) -> Result<Self, WireError> {
        let is_direct = !share.direct_peer.is_empty();
        if !share.members.iter().all(|member| config.domain.owns(&member.address)) {
            return Err(log::denied("a share names only accounts of the domain that it is for"));
        } else if is_direct && !(hub.owns(&share.direct_peer) && share.members.len() == 1) {
            return Err(log::denied(&format!(
                "a direct chat on {hub} has one account of each domain"
            )));
        } else if is_direct {
            share.members.push(pb::Member { address: share.direct_peer, ..Default::default() });
        }
        let roster = Roster::parse(&share.members, config)?;
        Ok(Self {
            position: share.position.cast_signed(),
            suite: log::suite(share.suite)?,
            direct_key: is_direct.then(|| roster.direct_key()),
            invited: share
                .invited
                .iter()
                .map(|id| DeviceId::parse(id))
                .collect::<Result<_, _>>()?,
            roster,
        })
    }
}

#[cfg(test)]
mod fuzz {
    use prost::Message;

    use super::*;

    #[test]
    fn a_page_stays_in_range_and_names_no_third_domain() {
        let (hub, config) = ("hub.example".parse::<Domain>().unwrap(), Config::default());
        let devices = vec![Bytes::from(DeviceId([1; 16]))];
        let share = |position| pb::Share {
            position,
            suite: 1,
            direct_peer: "a@hub.example".into(),
            members: vec![pb::Member {
                address: "b@localhost".into(),
                admin: false,
                devices: devices.clone(),
            }],
            invited: devices.clone(),
        };
        let sample = pb::Page {
            channel: ChannelId([2; 16]).into(),
            after: 7,
            messages: vec!["one".into(), "two".into()],
            commit: "commit".into(),
            share: Some(share(10)),
            floor: Some(pb::PageFloor { expired_commit: 3, share: Some(share(3)) }),
            ..Default::default()
        };
        qpc_fuzz::fuzz("page", &[sample.encode_to_vec()], |bytes| {
            let Ok(page) = Page::parse(pb::Page::decode(bytes).unwrap_or_default(), &hub, &config)
            else {
                return false;
            };
            let positions = page.entries().into_iter().map(|entry| entry.position.cast_signed());
            assert!(page.after >= 0 && positions.eq(page.after + 1..=page.end()));
            assert!(page.shares.is_sorted_by_key(|share| share.position));
            for Share { position, roster, direct_key, .. } in &page.shares {
                assert!((1..=page.end()).contains(position));
                let others = Vec::from_iter(roster.other_domains(&config.domain));
                assert_eq!(others, Vec::from_iter(direct_key.as_ref().map(|_| hub.to_string())));
                assert!(roster.devices.values().all(|owner| config.domain.owns(owner)));
            }
            true
        });
    }
}
