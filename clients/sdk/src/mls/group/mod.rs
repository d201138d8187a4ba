//! One MLS group in one slot of the store.

use std::collections::BTreeSet;

use bytes::Bytes;
use openmls::prelude::{
    ContentType, GroupId, LeafNodeParameters, Member, MlsGroup, MlsGroupJoinConfig,
    MlsMessageBodyIn, MlsMessageIn, MlsMessageOut, PURE_PLAINTEXT_WIRE_FORMAT_POLICY,
    PastEpochDeletion, ProcessedMessageContent, ProtocolMessage, RatchetTreeIn, Sender,
    SenderRatchetConfiguration, StagedWelcome,
    tls_codec::{Deserialize, Serialize, VLBytes},
};
use prost::Message;

use qpc_wire::{ChannelId, pb};
use zeroize::Zeroizing;

use super::{
    GroupCache, GroupState, Identity, Leaf, Ruling, Slot, capabilities,
    key_package::Checked,
    provider::{CRYPTO, Provider},
    rules, suite, unbounded,
};
use crate::{Error, Result, StorageError, store::Txn};

/// How many of one sender's messages may be missing, as after retention, with the next still read.
/// Any member can make a reader derive this many keys for one junk entry.
const MAX_SKIPPED_MESSAGES: u32 = 1000;

/// No real group gets near it, and openmls does not check its counter for overflow.
const MAX_EPOCH: u64 = 1 << 48;

pub(crate) struct Group<'a> {
    mls: MlsGroup,
    provider: Provider<'a>,
    /// Whether the slot still holds keys that messages have used up.
    has_spent_keys: bool,
}

/// What a member's commit does, besides giving its sender fresh keys.
pub(crate) struct Change {
    pub(crate) add: Vec<Checked>,
    pub(crate) remove: BTreeSet<Leaf>,
    pub(crate) state: GroupState,
    pub(crate) evidence: pb::CommitEvidence,
}

/// A commit, and the group as it will be once the server has stored it.
pub(crate) struct Commit<'a> {
    pub(crate) group: Group<'a>,
    pub(crate) message: Bytes,
    pub(crate) welcome: Bytes,
    pub(crate) invited: Vec<Leaf>,
}

pub(crate) enum Incoming {
    Message {
        sender: Leaf,
        plaintext: Vec<u8>,
    },
    /// It claims to be from this very leaf, which cannot decrypt what it sent, and so cannot check.
    Own,
    Unreadable,
}

pub(crate) enum Verdict {
    Applied(Ruling),
    /// Every member skips it. It may say which commit it builds on.
    Invalid {
        violation: rules::Violation,
        base: Option<u64>,
    },
    /// It is valid, but it removes this device, or this device cannot follow it.
    ShutOut(Ruling),
}

impl<'a> Group<'a> {
    fn new(mls: MlsGroup, provider: Provider<'a>) -> Self {
        Self { mls, provider, has_spent_keys: false }
    }

    fn load(txn: &'a Txn<'a>, slot: Slot, channel: ChannelId) -> Result<Self> {
        let provider = Provider::new(txn, slot);
        let mls = MlsGroup::load(&provider, &GroupId::from_slice(channel.as_slice()))?;
        let missing = || StorageError::Damaged("a group's state is missing".into());
        Ok(Self::new(mls.ok_or_else(missing)?, provider))
    }

    /// Like [`Group::load`], but from `cache` if what it holds is current.
    pub(crate) fn resume(
        txn: &'a Txn<'a>,
        slot: Slot,
        channel: ChannelId,
        cache: &GroupCache,
    ) -> Result<Self> {
        let provider = Provider::new(txn, slot);
        match provider.stamp()?.and_then(|stamp| cache.take(slot, stamp)) {
            Some(mls) => Ok(Self::new(mls, provider)),
            None => Self::load(txn, slot, channel),
        }
    }

    /// Only for a group in which nothing has failed, and which is therefore what its slot holds.
    pub(crate) fn keep(mut self, cache: &GroupCache) -> Result<()> {
        self.drop_spent_keys()?;
        if let Some(stamp) = self.provider.stamp()? {
            cache.put(self.provider.slot, stamp, self.mls);
        }
        Ok(())
    }

    /// A new group, and its first commit.
    pub(crate) fn create(
        txn: &'a Txn<'a>,
        me: &Identity,
        channel: ChannelId,
        change: Change,
    ) -> Result<Commit<'a>> {
        let provider = Provider::empty(txn);
        let mut mls = MlsGroup::builder()
            .with_group_id(GroupId::from_slice(channel.as_slice()))
            .ciphersuite(suite())
            .lifetime(unbounded())
            .with_capabilities(capabilities())
            .with_group_context_extensions(change.state.extensions())
            .build(&provider, me, me.credential())
            .map_err(Error::group)?;
        mls.set_configuration(&provider, &config())?;
        Self::new(mls, provider).apply_own(me, change)
    }

    /// The caller must check the group's state and leaves against the directory.
    pub(crate) fn from_welcome(
        txn: &'a Txn<'a>,
        channel: ChannelId,
        welcome: &[u8],
    ) -> Result<Self> {
        let mut tree = welcome;
        let Ok(MlsMessageBodyIn::Welcome(welcome)) =
            MlsMessageIn::tls_deserialize(&mut tree).map(MlsMessageIn::extract)
        else {
            return Err(Error::group("the invitation holds no Welcome"));
        };
        let provider = Provider::empty(txn);
        let staged = StagedWelcome::new_from_welcome(
            &provider,
            &config(),
            welcome,
            RatchetTreeIn::tls_deserialize_exact(tree).ok(),
        )
        .map_err(Error::group)?;
        Self::new(staged.into_group(&provider).map_err(Error::group)?, provider).of_channel(channel)
    }

    /// An external commit, which replaces any earlier leaf of this device. The caller must check
    /// the group's state and leaves against the directory.
    pub(crate) fn join(
        txn: &'a Txn<'a>,
        me: &Identity,
        channel: ChannelId,
        group_info: &[u8],
        evidence: &pb::CommitEvidence,
    ) -> Result<Commit<'a>> {
        let Some(MlsMessageBodyIn::GroupInfo(info)) = parse(group_info).map(MlsMessageIn::extract)
        else {
            return Err(Error::group("the server holds no GroupInfo for it"));
        };
        if info.epoch().as_u64() > MAX_EPOCH {
            return Err(Error::group("its GroupInfo has an impossible epoch"));
        }
        let provider = Provider::empty(txn);
        let (mls, bundle) = MlsGroup::external_commit_builder()
            .with_config(config())
            .with_aad(evidence.encode_to_vec())
            .build_group(&provider, info, me.credential())
            .map_err(Error::group)?
            .leaf_node_parameters(
                LeafNodeParameters::builder().with_capabilities(capabilities()).build(),
            )
            .load_psks(&provider)
            .and_then(|builder| builder.build(&*CRYPTO, &*CRYPTO, me, |_| true))
            .map_err(Error::group)?
            .finalize(&provider)
            .map_err(Error::group)?;
        let group = Self::new(mls, provider).of_channel(channel)?;
        Ok(Commit {
            group,
            message: serialize(bundle.commit())?,
            welcome: Bytes::new(),
            invited: Vec::new(),
        })
    }

    /// Commits in a copy, and leaves this slot as it is.
    pub(crate) fn commit(self, me: &Identity, change: Change) -> Result<Commit<'a>> {
        Self { provider: self.provider.copy()?, ..self }.apply_own(me, change)
    }

    pub(crate) fn encrypt(&mut self, me: &Identity, plaintext: &[u8]) -> Result<Bytes> {
        serialize(&self.mls.create_message(&self.provider, me, plaintext).map_err(Error::group)?)
    }

    /// Call [`Group::drop_spent_keys`] after the last message of a transaction, and before a commit.
    /// Storing the secrets after each one would cost more than decrypting it, in step with the group's size.
    pub(crate) fn decrypt(&mut self, entry: &[u8]) -> Incoming {
        // A commit that poses as a message has got past the server's ordering, so it must not apply.
        let Some(message) = protocol_message(entry, ContentType::Application) else {
            return Incoming::Unreadable;
        };
        self.provider.holds_back.set(true);
        let processed = self.mls.process_message(&self.provider, message);
        self.provider.holds_back.set(false);
        let Ok(processed) = processed else { return Incoming::Unreadable };
        self.has_spent_keys = true;
        let sender = match processed.sender() {
            Sender::Member(index) => self.mls.public_group().leaf(*index).and_then(Leaf::of_node),
            _ => None,
        };
        match (processed.into_content(), sender) {
            (ProcessedMessageContent::ApplicationMessage(message), Some(sender)) => {
                Incoming::Message { sender, plaintext: message.into_bytes() }
            }
            (ProcessedMessageContent::OwnPrivateMessage, _) => Incoming::Own,
            _ => Incoming::Unreadable,
        }
    }

    pub(crate) fn drop_spent_keys(&mut self) -> Result<()> {
        if std::mem::take(&mut self.has_spent_keys) {
            // No past epoch is kept, so all that this does is store the message secrets.
            let everything = PastEpochDeletion::delete_all();
            self.mls.delete_past_epoch_secrets(&self.provider, everything).map_err(Error::group)?;
        }
        Ok(())
    }

    /// Judges another's commit on public state first, since a failure on secrets can differ from
    /// member to member.
    pub(crate) fn apply(&mut self, entry: &[u8]) -> Verdict {
        let invalid = |violation| Verdict::Invalid { violation, base: claimed_base(entry) };
        let Some(commit) = protocol_message(entry, ContentType::Commit) else {
            return invalid("it is not a commit");
        };
        let ruling = match rules::judge(self.mls.public_group(), commit.clone()) {
            Ok(ruling) => ruling,
            Err(violation) => return invalid(violation),
        };
        let merged = match self
            .mls
            .process_message(&self.provider, commit)
            .map(|processed| processed.into_content())
        {
            Ok(ProcessedMessageContent::StagedCommitMessage(staged)) if !staged.self_removed() => {
                self.mls.merge_staged_commit(&self.provider, *staged).is_ok()
            }
            _ => false,
        };
        if merged { Verdict::Applied(ruling) } else { Verdict::ShutOut(ruling) }
    }

    /// The member that a commit says it is from. Nothing is checked.
    pub(crate) fn committer(&self, entry: &[u8]) -> Option<Leaf> {
        let ProtocolMessage::PublicMessage(commit) = protocol_message(entry, ContentType::Commit)?
        else {
            return None;
        };
        let Sender::Member(index) = commit.sender() else { return None };
        self.mls.public_group().leaf(*index).and_then(Leaf::of_node)
    }

    pub(crate) fn slot(&self) -> Slot {
        self.provider.slot
    }

    pub(crate) fn epoch(&self) -> u64 {
        self.mls.epoch().as_u64()
    }

    pub(crate) fn state(&self) -> Result<GroupState> {
        GroupState::parse(self.mls.public_group().group_context())
            .ok_or_else(|| Error::group("its state is malformed"))
    }

    pub(crate) fn leaves(&self) -> Result<BTreeSet<Leaf>> {
        let leaves = self
            .mls
            .members()
            .map(|member| self.mls.public_group().leaf(member.index).and_then(Leaf::of_node));
        leaves.collect::<Option<_>>().ok_or_else(|| Error::group("it has a malformed leaf"))
    }

    /// The public keys of these leaves.
    pub(crate) fn keys_of(&self, leaves: &BTreeSet<Leaf>) -> BTreeSet<Vec<u8>> {
        let members = self.mls.members().filter(|member| is_among(member, leaves));
        members.flat_map(|member| [member.encryption_key, member.signature_key]).collect()
    }

    /// What authorises an append in this epoch without naming a sender.
    pub(crate) fn capability(&self) -> Result<Zeroizing<Vec<u8>>> {
        self.mls
            .export_secret(&*CRYPTO, "qpc capability v1", &[], 32)
            .map(Zeroizing::new)
            .map_err(Error::group)
    }

    pub(crate) fn group_info(&self, me: &Identity) -> Result<Bytes> {
        serialize(&self.mls.export_group_info(&*CRYPTO, me, true).map_err(Error::group)?)
    }

    fn apply_own(mut self, me: &Identity, change: Change) -> Result<Commit<'a>> {
        let (invited, packages): (Vec<_>, Vec<_>) =
            change.add.into_iter().map(|checked| (checked.leaf, checked.package)).unzip();
        let leaving = |member: &Member| is_among(member, &change.remove);
        let removals: Vec<_> =
            self.mls.members().filter(leaving).map(|member| member.index).collect();
        let state_changed = self.state()? != change.state;

        self.mls.set_aad(change.evidence.encode_to_vec());
        let mut builder = self
            .mls
            .commit_builder()
            .force_self_update(true)
            .propose_adds(packages)
            .propose_removals(removals);
        if state_changed {
            builder = builder
                .propose_group_context_extensions(change.state.extensions())
                .map_err(Error::group)?;
        }
        let bundle = builder
            .load_psks(&self.provider)
            .map(|builder| builder.use_ratchet_tree_extension(false).create_group_info(false))
            .and_then(|builder| builder.build(&*CRYPTO, &*CRYPTO, me, |_| true))
            .map_err(Error::group)?
            .stage_commit(&self.provider)
            .map_err(Error::group)?;
        self.mls.merge_pending_commit(&self.provider).map_err(Error::group)?;
        let mut welcome = Vec::new();
        // The tree follows the Welcome. Inside, it would be hashed once for each device invited.
        if let Some(message) = bundle.to_welcome_msg() {
            message.tls_serialize(&mut welcome).map_err(Error::group)?;
            self.mls.export_ratchet_tree().tls_serialize(&mut welcome).map_err(Error::group)?;
        }
        let welcome = welcome.into();
        Ok(Commit { group: self, message: serialize(bundle.commit())?, welcome, invited })
    }

    fn of_channel(self, channel: ChannelId) -> Result<Self> {
        let fits = self.mls.group_id().as_slice() == channel.as_slice()
            && self.mls.ciphersuite() == suite()
            && self.epoch() <= MAX_EPOCH;
        fits.then_some(self).ok_or_else(|| Error::group("its id, cipher suite or epoch is wrong"))
    }
}

/// Commits are public, so that they can be judged without secrets. The log is ordered and no
/// message follows a commit into the old epoch, so no key is kept for a late message.
fn config() -> MlsGroupJoinConfig {
    MlsGroupJoinConfig::builder()
        .wire_format_policy(PURE_PLAINTEXT_WIRE_FORMAT_POLICY)
        .use_ratchet_tree_extension(true)
        .max_past_epochs(0)
        .sender_ratchet_configuration(SenderRatchetConfiguration::new(0, MAX_SKIPPED_MESSAGES))
        .build()
}

/// openmls shows a commit's authenticated data only once it has verified the commit.
fn claimed_base(mut entry: &[u8]) -> Option<u64> {
    let (_version, _format) = <(u16, u16)>::tls_deserialize(&mut entry).ok()?;
    let (_id, _epoch, _sender) = <(VLBytes, u64, Sender)>::tls_deserialize(&mut entry).ok()?;
    pb::CommitEvidence::decode(VLBytes::tls_deserialize(&mut entry).ok()?.as_slice()).ok()?.base
}

fn is_among(member: &Member, leaves: &BTreeSet<Leaf>) -> bool {
    Leaf::parse(&member.credential, &member.signature_key)
        .is_some_and(|leaf| leaves.contains(&leaf))
}

fn parse(bytes: &[u8]) -> Option<MlsMessageIn> {
    MlsMessageIn::tls_deserialize_exact(bytes).ok()
}

fn protocol_message(bytes: &[u8], kind: ContentType) -> Option<ProtocolMessage> {
    parse(bytes)?.try_into_protocol_message().ok().filter(|message| message.content_type() == kind)
}

fn serialize(message: &MlsMessageOut) -> Result<Bytes> {
    message.to_bytes().map(Bytes::from).map_err(Error::group)
}

#[cfg(test)]
mod tests;
