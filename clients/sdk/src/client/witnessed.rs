//! Holds the directory's answers to what the required witnesses have cosigned.
//!
//! Witnesses are a moment behind the log, so an answer is checked from both sides. Before it is asked
//! for, recent cosignatures give a size that it must reach; that makes it fresh. Afterwards,
//! cosignatures of its checkpoint or a later one show that it is of the history which everyone sees.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use qpc_identity::Domain;
use qpc_proof::{Checkpoint, LogKey, Pin};
use qpc_wire::{limits::WITNESSES, pb};

use super::{Client, lock};
use crate::{Alarm, Error, Result, Timestamp, Witnesses};

/// How far a witness's clock may be ahead of this device's.
const CLOCK_SLACK: Duration = Duration::from_secs(300);

/// The pauses before each look at whether the witnesses have caught up, in milliseconds.
const PAUSES: [u64; 10] = [0, 20, 40, 80, 160, 300, 600, 1200, 2400, 3200];

/// The latest of each witness, by its place among the required ones.
pub(super) type Cosignatures = BTreeMap<usize, Cosigned>;

#[derive(Clone)]
pub(super) struct Cosigned {
    name: String,
    checkpoint: Checkpoint,
    at: Timestamp,
}

/// Recent cosignatures from before a question.
pub(super) struct Floor(Vec<Cosigned>);

impl Floor {
    pub(super) fn check(&self, answer: &Pin) -> Result<()> {
        let shown = (answer.generation(), answer.size());
        let is_ahead =
            |one: &&Cosigned| (one.checkpoint.generation(), one.checkpoint.size()) > shown;
        let Some(ahead) = self.0.iter().find(is_ahead) else {
            return Ok(());
        };
        Err(ahead.against(answer)?.into())
    }
}

impl Cosigned {
    fn against(&self, pin: &Pin) -> Result<Alarm> {
        let who = format!("the witness {}", self.name);
        Ok(Alarm::of_rival(&pin.log_key()?, &pin.to_checkpoint(), &self.checkpoint, &who))
    }
}

impl Client {
    pub(super) async fn witnesses_floor(&self, domain: &Domain) -> Result<Floor> {
        let Some(required) = self.witnesses_of(domain) else { return Ok(Floor(Vec::new())) };
        let fresh = || {
            let now = self.0.now();
            let is_fresh = |one: &&Cosigned| {
                one.at.plus(required.max_age()) >= now && one.at <= now.plus(CLOCK_SLACK)
            };
            lock(&self.0.cosignatures).values().filter(is_fresh).cloned().collect::<Vec<_>>()
        };
        let mut pauses = PAUSES.into_iter();
        while fresh().len() < required.quorum() {
            // Only a witness that has never cosigned is waited for, as after the log's first epoch.
            let is_stale = pauses.len() < PAUSES.len()
                && lock(&self.0.cosignatures).len() >= required.quorum();
            let Some(pause) = pauses.next().filter(|_| !is_stale) else {
                let what = format!(
                    "the key directory in the last {}",
                    humantime::format_duration(required.max_age())
                );
                let advice = "they are down, or it is frozen and may be hiding changes; check this device's clock, and that this age is well over the server's `cosign_period`, and then tell its operator";
                return Err(too_few(required, fresh().len(), &what, advice));
            };
            self.pause(Duration::from_millis(pause)).await;
            let pin = self.with(|device| device.directory_pin()).await?;
            self.fetch_cosignatures(required, pin.as_ref()).await?;
        }
        Ok(Floor(fresh()))
    }

    pub(super) async fn await_witnesses(&self, domain: &Domain, pin: &Pin) -> Result<()> {
        let Some(required) = self.witnesses_of(domain) else { return Ok(()) };
        let own = pin.to_checkpoint();
        let is_own = |one: &Cosigned| {
            let place = |it: &Checkpoint| (it.generation(), it.size(), it.root());
            place(&one.checkpoint) == place(&own)
        };
        let mut vouching: BTreeSet<_> = lock(&self.0.cosignatures)
            .iter()
            .filter_map(|(&index, one)| is_own(one).then_some(index))
            .collect();
        let mut pauses = PAUSES.into_iter();
        while vouching.len() < required.quorum() {
            let Some(pause) = pauses.next() else {
                let what = format!("the key directory's epoch {}", own.size());
                let advice = "they are down, or have refused it as false; try again, and then tell the server's operator";
                return Err(too_few(required, vouching.len(), &what, advice));
            };
            self.pause(Duration::from_millis(pause)).await;
            for (index, one, proof) in self.fetch_cosignatures(required, Some(pin)).await? {
                // The witness's operator has yet to accept a restore.
                if one.checkpoint.generation() < own.generation() {
                    continue;
                }
                let is_as_far = one.checkpoint.size() >= own.size();
                let (earlier, later) =
                    if is_as_far { (&own, &one.checkpoint) } else { (&one.checkpoint, &own) };
                if later.check_extends(earlier, &proof).is_err() {
                    return Err(one.against(pin)?.into());
                }
                vouching.extend(is_as_far.then_some(index));
            }
        }
        Ok(())
    }

    /// Another domain's directory is held to witnesses by its own users.
    fn witnesses_of(&self, domain: &Domain) -> Option<&Witnesses> {
        self.0.server.witnesses().filter(|_| domain.owns(self.address().as_str()))
    }

    /// The required witnesses' latest cosignatures, each with its proof to or from `pin`.
    async fn fetch_cosignatures(
        &self,
        required: &Witnesses,
        pin: Option<&Pin>,
    ) -> Result<Vec<(usize, Cosigned, Vec<bytes::Bytes>)>> {
        let request = pb::GetCheckpointsRequest {
            size: pin.map_or(0, Pin::size),
            wants_cosigned: true,
            ..Default::default()
        };
        let response = self.call(&request).await?;
        // A cosignature covers the origin, so it holds whichever key the log has by now.
        let shown = response.keys.as_ref().map(|keys| &keys.checkpoint_key[..]);
        let origin = qpc_proof::origin(self.address().domain().as_str());
        let keys = pin.map(Pin::checkpoint_key).into_iter().chain(shown).filter_map(LogKey::parse);
        let keys: Vec<_> = keys.filter(|key| key.origin() == origin).collect();
        if keys.is_empty() {
            return Err(Error::protocol("the key directory's key is not this domain's"));
        }

        let mut found = Vec::new();
        for linked in response.cosigned.into_iter().take(WITNESSES) {
            let opened = keys.iter().find_map(|key| key.open(&linked.checkpoint).ok());
            let Some(checkpoint) = opened else { continue };
            for (index, witness) in required.keys().iter().enumerate() {
                let Some(time) = witness.cosigned_at(&checkpoint) else { continue };
                let (name, at) =
                    (witness.name().to_owned(), Timestamp::from_seconds(time.cast_signed()));
                let one = Cosigned { name, checkpoint: checkpoint.clone(), at };
                lock(&self.0.cosignatures).insert(index, one.clone());
                found.push((index, one, linked.consistency_proof.clone()));
            }
        }
        Ok(found)
    }
}

fn too_few(required: &Witnesses, count: usize, what: &str, advice: &str) -> Error {
    let (quorum, all) = (required.quorum(), required.keys().len());
    Error::Unwitnessed(format!(
        "{count} of {all} witnesses have cosigned {what}, and {quorum} must; {advice}"
    ))
}
