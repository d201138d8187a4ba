//! Which witnesses must vouch for the key directory.

use std::time::Duration;

use qpc_proof::WitnessKey;
use qpc_wire::limits::WITNESSES;
use serde::{Deserialize, Serialize};

use crate::{Error, Result};

/// No answer of the directory is used unless enough of these have cosigned its history, and have
/// lately seen no longer one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Witnesses {
    keys: Vec<WitnessKey>,
    quorum: usize,
    max_age: Duration,
}

#[derive(PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct RememberedWitnesses {
    keys: Vec<String>,
    quorum: usize,
    max_age: Duration,
}

impl Witnesses {
    pub const DEFAULT_MAX_AGE: Duration = Duration::from_secs(3600);

    /// More than half of `keys` must vouch.
    pub fn new(keys: Vec<WitnessKey>) -> Result<Self> {
        let is_repeated = |(index, key): (usize, &WitnessKey)| {
            keys[..index].iter().any(|other| other.is_same_key(key))
        };
        if !(1..=WITNESSES).contains(&keys.len()) || keys.iter().enumerate().any(is_repeated) {
            return Err(Error::Input(format!("give 1 to {WITNESSES} witnesses, each once")));
        }
        Ok(Self { quorum: keys.len() / 2 + 1, keys, max_age: Self::DEFAULT_MAX_AGE })
    }

    /// With half of them or fewer, two sets of witnesses could each vouch for another history.
    pub fn with_quorum(self, quorum: usize) -> Result<Self> {
        if !(1..=self.keys.len()).contains(&quorum) {
            return Err(Error::Input(format!(
                "the quorum is from 1 to the number of witnesses, which is {}",
                self.keys.len()
            )));
        }
        Ok(Self { quorum, ..self })
    }

    /// How old a cosignature may be, and so for how long the directory can hide a change.
    pub fn with_max_age(self, max_age: Duration) -> Result<Self> {
        if !(1..=86_400).contains(&max_age.as_secs()) {
            return Err(Error::Input("a checkpoint's greatest age is from 1s to 24h".into()));
        }
        Ok(Self { max_age, ..self })
    }

    pub fn keys(&self) -> &[WitnessKey] {
        &self.keys
    }

    pub fn quorum(&self) -> usize {
        self.quorum
    }

    pub fn max_age(&self) -> Duration {
        self.max_age
    }
}

impl From<&Witnesses> for RememberedWitnesses {
    fn from(&Witnesses { ref keys, quorum, max_age }: &Witnesses) -> Self {
        Self { keys: keys.iter().map(WitnessKey::to_string).collect(), quorum, max_age }
    }
}

impl TryFrom<RememberedWitnesses> for Witnesses {
    type Error = Error;

    fn try_from(kept: RememberedWitnesses) -> Result<Self> {
        let keys = kept
            .keys
            .iter()
            .map(|key| key.parse().map_err(|error| Error::Input(format!("{error}"))));
        Self::new(keys.collect::<Result<_>>()?)?
            .with_quorum(kept.quorum)?
            .with_max_age(kept.max_age)
    }
}
