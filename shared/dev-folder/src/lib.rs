//! The data folder of a development stack, as `qpc-server dev` and `qpc-ops` see it.
//!
//! | Path | Holds |
//! | --- | --- |
//! | `state.json` | The format version, the domain, the ports and the generated secrets. |
//! | `env` | What points a client at the stack. |
//! | `tls/`, `internal/` | The certificates for clients and between services, each with its CA. |
//! | `postgres/data`, `postgres.log` | The database and its log. |
//! | `cache/` | The blobs of attachments and artifacts. |
//! | `run/` | A pid file and a lock for each child process, the secrets as the services read them, and `addresses.json` when split. |

pub mod certificates;
pub mod env;
pub mod folder;
pub mod live;
mod state;

pub use folder::Folder;
pub use state::{KeptPorts, State};
