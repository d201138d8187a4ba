//! A model of the services, as `docs/protocol.md` describes them.

use std::collections::BTreeMap;

use bytes::Bytes;
use prost::Message;
use qpc_identity::{Address, Record};
use qpc_wire::{Call, ChannelId, DeviceId, ErrorCode, Log as LogId, Method, WireError, pb};

use super::channel::{Log, Reader, refusal};
use crate::{Timestamp, mls::Leaf};

/// Said to be in stock besides the real ones, so that a device makes few and the last resort is used.
const PHANTOM_PACKAGES: u32 = 30;

type Answer<T> = Result<T, WireError>;

#[derive(Default)]
pub(super) struct Server {
    pub(super) now: Timestamp,
    /// In percent.
    pub(super) fault_rate: usize,
    pub(super) has_written: bool,
    /// Requests that the network will deliver a second time.
    pub(super) copies: Vec<(Leaf, Method, Vec<u8>)>,
    /// The next commit is stored with its last byte wrong, which only secrets reveal.
    pub(super) damages_next_commit: bool,
    pub(super) records: BTreeMap<Address, Record>,
    /// How many records have been proved.
    pub(super) proofs: usize,
    pub(super) logs: BTreeMap<LogId, Log>,
    /// Devices that a commit has taken out of a channel, and where.
    pub(super) removals: Vec<(DeviceId, ChannelId, u64)>,
    pub(super) trace: Vec<String>,
    /// How often it has been restored.
    pub(super) generation: u64,
    /// Whether the last restore is within retention.
    pub(super) is_recovering: bool,
    pub(super) packages: BTreeMap<DeviceId, pb::UploadKeyPackagesRequest>,
    lists: BTreeMap<Address, (u64, Bytes)>,
    handovers: BTreeMap<Bytes, Bytes>,
}

pub(super) fn revoked() -> WireError {
    WireError::new(ErrorCode::UnknownDevice, "the device is revoked")
}

fn serve<C: Call>(body: &[u8], handler: impl FnOnce(C) -> Answer<C::Response>) -> Answer<Vec<u8>> {
    handler(C::decode(body).unwrap()).map(|response| response.encode_to_vec())
}

impl Server {
    pub(super) fn lists(&self, leaf: &Leaf) -> bool {
        self.records[&leaf.address].devices().contains(&leaf.key)
    }

    pub(super) fn rotate(&mut self, record: Record, handovers: Vec<pb::Handover>) {
        self.handovers.extend(handovers.into_iter().map(|one| (one.device, one.sealed)));
        let list = self.lists.entry(record.address().clone()).or_default();
        *list = (list.0 + 1, Bytes::new());
        self.records.insert(record.address().clone(), record);
    }

    pub(super) fn channels(&self) -> impl Iterator<Item = (ChannelId, &Log)> {
        self.logs.iter().filter_map(|(id, log)| {
            if let LogId::Channel(id) = id { Some((*id, log)) } else { None }
        })
    }

    pub(super) fn answer(&mut self, caller: &Leaf, method: Method, body: &[u8]) -> Answer<Vec<u8>> {
        if method != Method::Append && !self.lists(caller) {
            return Err(revoked());
        }
        let device = caller.id();
        let answer = match method {
            Method::Append => serve(body, |request: pb::AppendRequest| {
                Ok(pb::AppendResponse { position: self.append(request)? })
            }),
            Method::Commit => serve(body, |request: pb::CommitRequest| {
                Ok(pb::CommitResponse { position: self.commit(caller, request)?, is_copy: false })
            }),
            Method::Fetch => serve(body, |request: pb::FetchRequest| {
                let id = LogId::parse(request.log.as_ref())?;
                match self.logs.get(&id) {
                    Some(log) => log.fetch(device, request.after),
                    None if id == LogId::Inbox(device) => Ok(Default::default()),
                    None => refusal(ErrorCode::NoSuchChannel),
                }
            }),
            Method::SaveCursors => serve(body, |_: pb::SaveCursorsRequest| Ok(Default::default())),
            Method::ListLogs => serve(body, |_: pb::ListLogsRequest| Ok(self.list_logs(caller))),
            Method::GetWelcome => {
                serve(body, |request: pb::GetWelcomeRequest| self.welcome(device, request))
            }
            Method::GetGroupInfo => serve(body, |request: pb::GetGroupInfoRequest| {
                let (no_channel, no_member) = if self.is_recovering {
                    (ErrorCode::ChannelLost, ErrorCode::MemberLost)
                } else {
                    (ErrorCode::NoSuchChannel, ErrorCode::ChannelAccessDenied)
                };
                let log = self.channel(&request.channel).or(refusal(no_channel))?;
                if !log.members.contains_key(caller.address.as_str()) {
                    return refusal(no_member);
                }
                Ok(pb::GetGroupInfoResponse {
                    group_info: log.group_info.clone(),
                    last_commit: log.last_commit,
                    deposited_state: log.deposited_state.clone(),
                    farewells: log.farewells.clone(),
                })
            }),
            Method::GetNotes => serve(body, |request: pb::GetNotesRequest| {
                let notes = &self.channel(&request.channel)?.notes;
                let note = |device| notes.get(&(caller.address.to_string(), device)).cloned();
                Ok(pb::GetNotesResponse {
                    notes: [Bytes::new(), device.into()].into_iter().filter_map(note).collect(),
                })
            }),
            _ => self.answer_as_auth(caller, method, body),
        };
        if matches!(method, Method::Append | Method::Commit) {
            self.has_written = true;
            let channel =
                pb::GetNotesRequest::decode(body).map(|any| ChannelId::parse(&any.channel));
            let stored =
                answer.as_ref().map(|body| pb::AppendResponse::decode(&body[..]).unwrap().position);
            let channel = channel.unwrap()?.to_string();
            self.trace.push(format!(
                "    {method:?} in {channel:.4} by {:.4}: {:?}",
                device.to_string(),
                stored.map_err(WireError::code)
            ));
        }
        answer
    }

    fn answer_as_auth(&mut self, caller: &Leaf, method: Method, body: &[u8]) -> Answer<Vec<u8>> {
        for held in self.packages.values_mut() {
            held.single_use.retain(|package| package.expires_at > self.now.seconds());
        }
        let stock = |held: &pb::UploadKeyPackagesRequest| {
            Some(pb::KeyPackageStock {
                single_use: held.single_use.len() as u32 + PHANTOM_PACKAGES,
                last_resort_expires_at: held.last_resort.as_ref().map_or(0, |last| last.expires_at),
            })
        };
        let (held, list) = (
            self.packages.entry(caller.id()).or_default(),
            self.lists.entry(caller.address.clone()).or_default(),
        );
        let handover = self.handovers.get(caller.id().as_slice()).cloned();
        match method {
            Method::CountKeyPackages => serve(body, |_: pb::CountKeyPackagesRequest| {
                Ok(pb::CountKeyPackagesResponse { stock: stock(held) })
            }),
            Method::UploadKeyPackages => serve(body, |request: pb::UploadKeyPackagesRequest| {
                held.single_use.extend(request.single_use);
                held.last_resort = request.last_resort.or(held.last_resort.take());
                Ok(pb::UploadKeyPackagesResponse { stock: stock(held) })
            }),
            Method::ClaimKeyPackages => serve(body, |request: pb::ClaimKeyPackagesRequest| {
                let claim = |device: Bytes| {
                    let held = self.packages.get_mut(&DeviceId::parse(&device).ok()?)?;
                    let body = held.single_use.pop().or(held.last_resort.clone())?.body;
                    Some(pb::ClaimedKeyPackage { device, body })
                };
                Ok(pb::ClaimKeyPackagesResponse {
                    packages: request.devices.into_iter().filter_map(claim).collect(),
                })
            }),
            Method::GetList => serve(body, |_: pb::GetListRequest| {
                Ok(pb::GetListResponse {
                    version: list.0,
                    sealed: list.1.clone(),
                    handover: handover.unwrap_or_default(),
                    is_password_lost: false,
                })
            }),
            Method::PutList => serve(body, |request: pb::PutListRequest| {
                if request.after_version != list.0 {
                    return refusal(ErrorCode::Stale);
                }
                *list = (list.0 + 1, request.sealed);
                Ok(pb::PutListResponse { version: list.0 })
            }),
            _ => panic!("the model has no {method:?}"),
        }
    }

    pub(super) fn channel(&mut self, id: &[u8]) -> Answer<&mut Log> {
        self.logs
            .get_mut(&LogId::Channel(ChannelId::parse(id)?))
            .map_or(refusal(ErrorCode::NoSuchChannel), Ok)
    }

    fn append(&mut self, request: pb::AppendRequest) -> Answer<u64> {
        let records = self.records.clone();
        let log = self.channel(&request.channel)?;
        let position = log.append(request)?;
        let mut devices = log.devices();
        for (address, record) in
            records.iter().filter(|(it, _)| log.members.contains_key(it.as_str()))
        {
            devices.extend(record.devices().iter().map(|key| key.device_id(address)));
        }
        log.entitled.resize(log.messages.len(), devices);
        Ok(position)
    }

    fn commit(&mut self, caller: &Leaf, request: pb::CommitRequest) -> Answer<u64> {
        let id = ChannelId::parse(&request.channel)?;
        if let Some(log) = self.logs.get(&LogId::Channel(id))
            && let Some((&position, _)) =
                log.commits.range(log.expired + 1..).find(|(_, stored)| **stored == request)
        {
            return Ok(position);
        }
        if let Some(new) = &request.create {
            let accounts = || request.roster.iter().map(|member| &member.address);
            let is_rival =
                |log: &Log| new.direct && log.is_direct && log.members.keys().eq(accounts());
            if self.channels().any(|(other, log)| other == id || is_rival(log)) {
                return refusal(ErrorCode::ChannelExists);
            }
            let leaps = Vec::from_iter((new.again || self.is_recovering).then(|| pb::Leap {
                kept: 0,
                start: 0,
                end: self.floor(),
            }));
            self.logs
                .insert(LogId::Channel(id), Log { is_direct: new.direct, leaps, ..Log::default() });
        }
        let (floor, is_recovering) = (self.floor(), self.is_recovering);
        let damages = std::mem::take(&mut self.damages_next_commit);
        let log = self.channel(&request.channel)?;
        let removed = log.commit(caller.address.as_str(), &request, is_recovering)?;
        let (position, readers) = (log.head(), log.devices());
        if let Some(entry) = log.entries.last_mut().filter(|_| damages) {
            let (last, rest) = entry.body.split_last().unwrap();
            entry.body = [rest, &[last ^ 1]].concat().into();
            (log.group_info, log.is_damaged) = ("damaged".into(), true);
        }
        self.removals.extend(removed.into_iter().map(|device| (device, id, position)));
        let invitation = pb::Invitation { channel: id.into(), position }.encode_to_vec();
        for device in
            readers.into_iter().filter(|device| request.invited.contains(&(*device).into()))
        {
            let inbox = self
                .logs
                .entry(LogId::Inbox(device))
                .or_insert_with(|| Log { expired: floor, ..Log::default() });
            inbox.readers.entry(device).or_insert(Reader { cursor: floor, ..Reader::default() });
            inbox.push(pb::EntryKind::Invitation, invitation.clone().into());
        }
        Ok(position)
    }

    fn list_logs(&self, caller: &Leaf) -> pb::ListLogsResponse {
        let status = |(&id, log): (&LogId, &Log)| {
            let (reader, member) =
                (log.readers.get(&caller.id()), log.members.contains_key(caller.address.as_str()));
            let peer = log.members.keys().find(|address| *address != caller.address.as_str());
            (reader.is_some() || member).then(|| pb::LogStatus {
                log: Some(id.into()),
                head: reader.and_then(|reader| reader.until).unwrap_or(log.head()),
                reader: reader.is_some_and(|reader| reader.until.is_none()),
                cursor: reader.map_or(0, |reader| reader.cursor),
                direct_peer: peer.filter(|_| log.is_direct).cloned().unwrap_or_default(),
                member,
                leaps: log.leaps.clone(),
                ..Default::default()
            })
        };
        pb::ListLogsResponse {
            logs: self.logs.iter().filter_map(status).collect(),
            generation: self.generation,
            is_recovering: self.is_recovering,
        }
    }

    fn welcome(
        &mut self,
        device: DeviceId,
        request: pb::GetWelcomeRequest,
    ) -> Answer<pb::GetWelcomeResponse> {
        let pb::Invitation { channel, position } = request.invitation.unwrap_or_default();
        let log = self.channel(&channel)?;
        match log.readers.get(&device) {
            Some(reader)
                if (reader.since..=reader.until.unwrap_or(u64::MAX)).contains(&position) =>
            {
                let commit = log.commits.get(&position).filter(|_| position > log.expired);
                commit.map_or(refusal(ErrorCode::Expired), |commit| {
                    Ok(pb::GetWelcomeResponse { welcome: commit.welcome.clone() })
                })
            }
            _ => refusal(ErrorCode::ChannelAccessDenied),
        }
    }
}
