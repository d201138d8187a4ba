//! A simulated client's network, clock and disk.

use std::{
    any::Any,
    sync::{Arc, Mutex, MutexGuard},
    task::Poll,
};

use prost::Message;
use qpc_wire::{Call, Method, pb};

use super::{
    percent,
    server::{Server, revoked},
};
use crate::{
    Durability, Error, Result, Row, Storage, StorageError, Timestamp,
    device::{Found, Lookup, Wanted},
    mls::Leaf,
    store::memory::MemoryStorage,
};

pub(crate) struct Port {
    pub(super) server: Shared<Server>,
    pub(super) caller: Leaf,
    pub(super) connection: Mutex<Arc<()>>,
}

#[derive(Default)]
pub(super) struct Shared<T>(Arc<Mutex<T>>);

impl Port {
    pub(crate) fn now(&self) -> Timestamp {
        self.server.lock().now
    }

    pub(crate) fn connect(&self) -> Result<(Arc<dyn Any + Send + Sync>, pb::Limits)> {
        Ok((self.connection.lock().unwrap().clone(), pb::Limits::DEFAULT))
    }

    pub(crate) async fn call<C: Call>(&self, call: &C) -> Result<C::Response> {
        self.travel().await?;
        let response = {
            let (mut server, body) = (self.server.lock(), call.encode_to_vec());
            let is_write = matches!(C::METHOD, Method::Append | Method::Commit | Method::PutList);
            if is_write && percent(server.fault_rate) {
                server.copies.push((self.caller.clone(), C::METHOD, body.clone()));
            }
            server.answer(&self.caller, C::METHOD, &body)
        };
        self.travel().await?;
        Ok(Message::decode(&response?[..]).unwrap())
    }

    /// The directory is honest here, so its proofs are left out.
    pub(crate) async fn look_up(&self, lookup: &Lookup) -> Result<Found> {
        self.travel().await?;
        let records = {
            let mut server = self.server.lock();
            if !server.lists(&self.caller) {
                return Err(revoked().into());
            }
            let prove = |(wanted, known): &(Wanted, u64)| {
                let record = Some(server.records[&wanted.address].clone());
                let record = record.filter(|record| record.version() != *known);
                server.proofs += usize::from(record.is_some());
                Ok(record)
            };
            lookup.accounts.iter().map(prove).collect()
        };
        self.travel().await.map(|()| Found { records, ..Found::default() })
    }

    /// Lets any other task run.
    pub(crate) async fn pause(&self) {
        let mut has_waited = false;
        std::future::poll_fn(|context| {
            context.waker().wake_by_ref();
            if std::mem::replace(&mut has_waited, true) { Poll::Ready(()) } else { Poll::Pending }
        })
        .await
    }

    async fn travel(&self) -> Result<()> {
        self.pause().await;
        // Most calls only read, and losing each as often would let little get as far as a write.
        let mut server = self.server.lock();
        let rate = if std::mem::take(&mut server.has_written) {
            3 * server.fault_rate
        } else {
            server.fault_rate / 3
        };
        if percent(rate) {
            *self.connection.lock().unwrap() = Arc::new(());
            return Err(Error::Unreachable("the connection broke".into()));
        }
        Ok(())
    }
}

impl<T> Shared<T> {
    pub(super) fn new(value: T) -> Self {
        Self(Arc::new(Mutex::new(value)))
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap()
    }
}

impl<T> Clone for Shared<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

/// No transaction spans a pause, so several processes can share one disk this way.
impl Storage for Shared<MemoryStorage> {
    fn begin(&mut self, durability: Durability) -> Result<(), StorageError> {
        self.lock().begin(durability)
    }

    fn commit(&mut self) -> Result<(), StorageError> {
        self.lock().commit()
    }

    fn rollback(&mut self) {
        self.lock().rollback()
    }

    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, StorageError> {
        self.lock().get(key)
    }

    fn put(&self, key: &[u8], value: &[u8]) -> Result<(), StorageError> {
        self.lock().put(key, value)
    }

    fn scan(&self, first: &[u8], last: &[u8]) -> Result<Vec<Row>, StorageError> {
        self.lock().scan(first, last)
    }

    fn delete(&self, first: &[u8], last: &[u8]) -> Result<(), StorageError> {
        self.lock().delete(first, last)
    }

    fn try_lock(&self) -> Result<Option<Box<dyn Send + Sync>>, StorageError> {
        self.lock().try_lock()
    }
}
