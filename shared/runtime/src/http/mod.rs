//! HTTP with parties outside the deployment, bounded in time and in size.

mod client;
mod server;

pub use client::{Client, Reply};
pub use server::{Refusal, serve};
