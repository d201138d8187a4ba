//! Whole-system tests: the real binaries, over real sockets, against a real PostgreSQL.

#![allow(clippy::unwrap_used)]

mod auth;
mod gateway;
mod directory;
mod runtime;
mod server;
mod chat;
mod delivery;
mod mistakes;
mod network;
mod promises;
mod sdk;
