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

pub use address::{Address, AddressError, Domain};
pub use keys::{AccountKey, DeviceKey, PublicKey};
pub use password::{Password, PasswordError};
pub use record::{Record, RecordError};
