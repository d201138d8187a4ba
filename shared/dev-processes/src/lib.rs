//! The child processes of a development stack, PostgreSQL among them. `qpc-server dev` runs them,
//! and `qpc-ops` runs a PostgreSQL to restore a backup into.
//!
//! A program that starts any must first of all look for a [`launch::Launch`] in its arguments.

pub mod launch;
pub mod postgres;
pub mod supervisor;

use std::time::Duration;

/// How often a wait on another process looks again.
const POLL: Duration = Duration::from_millis(10);
