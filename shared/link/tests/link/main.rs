//! The link state machine, on a simulated clock.
#![allow(clippy::unwrap_used)]

mod owner;
mod search;
mod stories;
