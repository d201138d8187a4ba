//! The user's files. Everything here blocks.

mod destination;
mod partial;
mod source;

use std::{io, path::Path};

pub(crate) use destination::Destination;
pub use destination::Overwrite;
pub(crate) use partial::Partial;
pub(crate) use source::Source;

use crate::Error;

/// `action` is a verb, such as "read".
fn failed(action: &str, path: &Path, error: &io::Error) -> Error {
    let advice = match error.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
            "; free some space and try again"
        }
        _ => "",
    };
    Error::File(format!("cannot {action} {}: {error}{advice}", path.display()))
}
