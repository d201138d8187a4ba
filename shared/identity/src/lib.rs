//! Who someone is: addresses, passwords, account records, device keys and the OPAQUE suite.
//!
//! Clients and services apply the same rules, so they are written once, here, with no I/O.

mod address;
#[cfg(test)]
mod fuzz;
mod keys;
pub mod opaque;
mod password;
mod record;
mod recovery;
mod safety;
pub mod stamp;

pub use address::{Address, AddressError, Domain};
pub use keys::{AccountKey, DeviceKey, DomainKey, Greeting, PublicKey, RecoveryKey};
pub use password::{Password, PasswordError};
pub use record::{MAX_SUCCESSIONS, Record, RecordError};
pub use recovery::{RecoveryCode, RecoveryCodeError};
pub use safety::SafetyNumber;
