//! HTTP with parties outside the deployment, bounded in time and in size.

mod client;
mod connections;
mod sendfile;
mod server;

pub use client::{Client, Reply};
pub use connections::{Peer, Terms};
pub use sendfile::Sendfile;
pub use server::{Refusal, serve};
