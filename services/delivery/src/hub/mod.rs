//! This domain as the hub of channels that other domains have members in.
//!
//! Each such domain copies the log, page by page, and passes its users' writes on to here.

pub(crate) mod backlog;
mod calls;
pub(crate) mod page;
pub(crate) mod pair;
pub(crate) mod share;
mod watch;

pub(crate) use watch::{Hints, Watchers};
