//! Configuration. Flags override `QPC_*` variables, which override the file.
//!
//! `settings` declares each setting once; its key, variable, flag and help all follow from that.

mod checks;
mod file;
#[cfg(test)]
mod fuzz;
mod peers;
mod secret;
mod settings;
mod sources;
mod value;

pub use checks::DEV_TOKEN;
pub use peers::{DomainPattern, HostPort, ListedPeer};
pub use secret::Secret;
pub use settings::{Cache, Config, Federation, Gateway, SETTINGS, Setting};
pub use sources::{Sources, flags};
pub use value::{Addresses, ByteSize, LogFormat, Party, StoreLocation, Threads};

#[cfg(test)]
mod tests;
