//! The model of one log in the delivery service. It also remembers what the checks need.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use qpc_wire::{DeviceId, ErrorCode, WireError, limits::ENTRIES_PER_CALL, pb};
use sha2::{Digest, Sha256};

use super::{below, text_of};

#[derive(Clone, Default)]
pub(super) struct Log {
    /// Expired ones too.
    pub(super) entries: Vec<pb::Entry>,
    pub(super) expired: u64,
    pub(super) leaps: Vec<pb::Leap>,
    pub(super) readers: BTreeMap<DeviceId, Reader>,
    pub(super) is_direct: bool,
    /// Whether each account is an admin.
    pub(super) members: BTreeMap<String, bool>,
    pub(super) last_commit: u64,
    pub(super) capability_hash: Bytes,
    pub(super) group_info: Bytes,
    pub(super) commits: BTreeMap<u64, pb::CommitRequest>,
    pub(super) notes: BTreeMap<(String, Bytes), pb::Note>,
    pub(super) deposited_state: Bytes,
    pub(super) farewells: Vec<Bytes>,
    /// Each message as it was first stored, with the devices that were readers then.
    pub(super) messages: Vec<(String, BTreeSet<DeviceId>)>,
    /// For each, the devices that its members had then. One that could not be added yet may get a later copy.
    pub(super) entitled: Vec<BTreeSet<DeviceId>>,
    /// Whether anything but a crash or a lost call has happened here.
    pub(super) is_damaged: bool,
}

#[derive(Clone, Default)]
pub(super) struct Reader {
    pub(super) since: u64,
    pub(super) until: Option<u64>,
    pub(super) cursor: u64,
}

pub(super) fn refusal<T>(code: ErrorCode) -> Result<T, WireError> {
    Err(WireError::new(code, code.as_str_name()))
}

impl Log {
    pub(super) fn head(&self) -> u64 {
        let last = self.entries.last().map_or(0, |entry| entry.position);
        self.leaps.last().map_or(0, |leap| leap.end).max(last).max(self.expired)
    }

    pub(super) fn devices(&self) -> BTreeSet<DeviceId> {
        self.readers
            .iter()
            .filter(|(_, reader)| reader.until.is_none())
            .map(|(&id, _)| id)
            .collect()
    }

    pub(super) fn push(&mut self, kind: pb::EntryKind, body: Bytes) -> u64 {
        self.entries.push(pb::Entry { position: self.head() + 1, kind: kind.into(), body });
        if kind == pb::EntryKind::Commit {
            self.last_commit = self.head();
        }
        self.head()
    }

    pub(super) fn append(&mut self, request: pb::AppendRequest) -> Result<u64, WireError> {
        if request.after_commit != self.last_commit {
            return refusal(ErrorCode::Stale);
        } else if Sha256::digest(&request.capability)[..] != self.capability_hash {
            return refusal(ErrorCode::ChannelAccessDenied);
        }
        let first = self.head() + 1;
        for body in request.messages {
            let text =
                text_of(&body).filter(|text| self.messages.iter().all(|(known, _)| known != text));
            self.messages.extend(text.map(|text| (text, self.devices())));
            self.push(pb::EntryKind::Message, body);
        }
        Ok(first)
    }

    /// Stores the commit, and gives the devices that it takes out.
    pub(super) fn commit(
        &mut self,
        committer: &str,
        request: &pb::CommitRequest,
        is_recovering: bool,
    ) -> Result<Vec<DeviceId>, WireError> {
        let mut members: BTreeMap<_, _> =
            request.roster.iter().map(|one| (one.address.clone(), one.admin)).collect();
        let is_admin = self.members.get(committer) == Some(&true);
        if request.create.is_none() {
            if !self.members.contains_key(committer) {
                return refusal(ErrorCode::ChannelAccessDenied);
            } else if request.after_commit != self.last_commit {
                return refusal(ErrorCode::Stale);
            }
            let mut kept = self.members.clone();
            kept.retain(|address, _| address != committer || members.contains_key(committer));
            let mut put_back = kept.clone();
            for address in members.keys().filter(|_| is_recovering && !self.is_direct) {
                put_back.entry(address.clone()).or_default();
            }
            match request.account_change() {
                pb::AccountChange::Keep => members = put_back,
                pb::AccountChange::Restore if !is_admin => members = put_back,
                _ if members != kept && !is_admin => {
                    return refusal(ErrorCode::ChannelAccessDenied);
                }
                _ => {}
            }
        }
        let position = self.push(pb::EntryKind::Commit, request.commit.clone());
        let staying = request.roster.iter().filter(|member| members.contains_key(&member.address));
        let devices: BTreeSet<_> = staying
            .flat_map(|member| &member.devices)
            .map(|id| DeviceId::parse(id).unwrap())
            .collect();
        let removed: Vec<_> = self.devices().difference(&devices).copied().collect();
        for device in &removed {
            self.readers.entry(*device).and_modify(|reader| reader.until = Some(position));
        }
        for device in devices {
            self.readers
                .entry(device)
                .or_insert(Reader { since: position, until: None, cursor: position })
                .until = None;
        }
        for note in request.notes.iter().filter(|note| members.contains_key(&note.address)) {
            let key = (note.address.clone(), note.device.clone());
            if is_admin || !note.device.is_empty() || !self.notes.contains_key(&key) {
                self.notes.insert(key, note.clone());
            }
        }
        self.notes
            .retain(|(address, device), _| members.contains_key(address) || !device.is_empty());
        if (is_admin || request.create.is_some()) && !request.deposit.is_empty() {
            (self.deposited_state, self.farewells) = (request.deposit.clone(), Vec::new());
        } else if !members.contains_key(committer) {
            self.farewells.push(request.deposit.clone());
        }
        self.members = members;
        (self.capability_hash, self.group_info) =
            (request.capability_hash.clone(), request.group_info.clone());
        self.commits.insert(position, request.clone());
        Ok(removed)
    }

    /// Pages are short, so that reading is often cut off part way.
    pub(super) fn fetch(
        &self,
        device: DeviceId,
        after: u64,
    ) -> Result<pb::FetchResponse, WireError> {
        let Some(reader) = self.readers.get(&device).filter(|reader| reader.since <= after) else {
            return refusal(ErrorCode::ChannelAccessDenied);
        };
        let head = reader.until.unwrap_or(self.head());
        let (expired, kept) = self
            .entries
            .split_at(self.entries.partition_point(|entry| entry.position <= self.expired));
        let is_commit = |entry: &&pb::Entry| entry.kind() == pb::EntryKind::Commit;
        let last = head.min(after.max(self.expired) + ENTRIES_PER_CALL as u64);
        let unread = kept.iter().filter(|entry| (after + 1..=last).contains(&entry.position));
        let entries: Vec<_> = unread.take(1 + below(8)).cloned().collect();
        Ok(pb::FetchResponse {
            leaps: if entries.is_empty() && after < head { self.leaps.clone() } else { Vec::new() },
            entries,
            head,
            expired: self.expired.min(head),
            expired_commit: expired.iter().rfind(is_commit).map_or(0, |entry| entry.position),
        })
    }

    pub(super) fn expire(&mut self) {
        self.expired = self.head();
        self.readers.retain(|_, reader| reader.until.is_none());
        // Nothing is left to tell a former reader what it missed, even if it is added again.
        for (_, readers) in &mut self.messages {
            readers.retain(|device| self.readers.contains_key(device));
        }
        self.is_damaged = true;
    }
}
