//! Tells the federation service which shared channels have grown.
//!
//! These are hints. A replica that falls behind loses its stream, and goes by the cursors.

use std::sync::{Arc, Mutex};

use futures::{StreamExt, stream::BoxStream};
use qpc_runtime::lock;
use qpc_wire::{ChannelId, pb};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

const QUEUE_HINTS: usize = 4096;

pub(crate) type Hints = BoxStream<'static, Result<pb::WatchSharedResponse, Status>>;

#[derive(Clone, Default)]
pub(crate) struct Watchers(Arc<Mutex<Vec<mpsc::Sender<pb::WatchSharedResponse>>>>);

impl Watchers {
    pub(crate) fn serve(&self, stop: impl Future<Output = ()> + Send + 'static) -> Hints {
        let (watcher, hints) = mpsc::channel(QUEUE_HINTS);
        let mut watchers = lock(&self.0);
        watchers.retain(|watcher| !watcher.is_closed());
        watchers.push(watcher);
        ReceiverStream::new(hints).map(Ok).take_until(stop).boxed()
    }

    /// Call only once the transaction has ended.
    pub(crate) fn announce(&self, channel: ChannelId, peers: Vec<String>) {
        if !peers.is_empty() {
            let hint = pb::WatchSharedResponse { channel: channel.into(), peers };
            lock(&self.0).retain(|watcher| watcher.try_send(hint.clone()).is_ok());
        }
    }
}
