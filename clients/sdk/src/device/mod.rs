//! The protocol, as changes to one device's state.
//!
//! Nothing here does I/O or reads a clock. Each method runs within one transaction, and checks
//! its input against the stored state, so several processes can drive one device at once. MLS
//! state, cursors, history and the outbox therefore always change together.

mod alarms;
mod audit;
mod channel;
mod contact;
mod content;
mod directory;
mod draft;
#[cfg(test)]
mod fuzz;
mod gossip;
mod history;
#[cfg(test)]
mod inspect;
mod intent;
mod join;
mod key_packages;
mod known;
mod leap;
mod list;
mod list_key;
mod membership;
mod monitor;
mod names;
mod outbox;
mod pending;
mod plan;
mod profile;
mod proofs;
mod read;
mod replace;
mod resend;
mod restore;
mod review;
#[cfg(test)]
mod tests;
mod trouble;
mod uploads;
mod vet;

pub(crate) use audit::Progress;
pub(crate) use channel::Standing;
pub(crate) use contact::{LOOKUP_LIFETIME, PROOF_LIFETIME, proved_record};
pub(crate) use content::size_class;
pub(crate) use directory::{Found, Lookup, Wanted, verify_head};
pub(crate) use gossip::Heard;
pub(crate) use history::Page;
pub(crate) use intent::Intent;
pub(crate) use list_key::ListKey;
pub use membership::{Group, Member};
pub(crate) use monitor::Inspection;
pub(crate) use outbox::{Batch, Fate, Receipt};
pub(crate) use plan::Step;
pub(crate) use profile::Profile;
pub(crate) use review::Absence;

use crate::{
    Timestamp,
    mls::{GroupCache, Identity},
    store::Txn,
};

pub(crate) struct Device<'a> {
    pub(crate) txn: &'a Txn<'a>,
    pub(crate) me: &'a Identity,
    pub(crate) groups: &'a GroupCache,
    pub(crate) now: Timestamp,
}
