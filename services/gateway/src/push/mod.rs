//! Tells clients what delivery has stored.
//!
//! Once a connection follows a log, every entry stored in it is announced: by the entry itself or,
//! wherever one may have been missed, by a later `CatchUpPush`.

mod doubt;
mod queue;
mod replicas;
mod subscriptions;
#[cfg(test)]
mod tests;

pub(crate) use doubt::Doubt;
pub(crate) use queue::PushQueue;
pub(crate) use replicas::follow_replicas;
pub(crate) use subscriptions::{Subscriber, Subscriptions};
