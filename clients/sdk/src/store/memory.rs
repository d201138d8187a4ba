//! [`Storage`] in memory, for tests of the protocol. It can be copied, and made to run out of room.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
};

use super::{Durability, Row, Storage, StorageError};

#[derive(Clone, Default)]
pub(crate) struct MemoryStorage {
    committed: BTreeMap<Vec<u8>, Vec<u8>>,
    rows: RefCell<BTreeMap<Vec<u8>, Vec<u8>>>,
    /// After this many more writes, one fails.
    pub(crate) writes_left: Cell<Option<usize>>,
}

impl Storage for MemoryStorage {
    fn begin(&mut self, _: Durability) -> Result<(), StorageError> {
        Ok(())
    }

    fn commit(&mut self) -> Result<(), StorageError> {
        self.committed = self.rows.borrow().clone();
        Ok(())
    }

    fn rollback(&mut self) {
        self.rows.replace(self.committed.clone());
    }

    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, StorageError> {
        Ok(self.rows.borrow().get(key).cloned())
    }

    fn put(&self, key: &[u8], value: &[u8]) -> Result<(), StorageError> {
        if self.writes_left.replace(self.writes_left.get().and_then(|left| left.checked_sub(1)))
            == Some(0)
        {
            return Err(StorageError::Full);
        }
        self.rows.borrow_mut().insert(key.into(), value.into());
        Ok(())
    }

    fn scan(&self, first: &[u8], last: &[u8]) -> Result<Vec<Row>, StorageError> {
        Ok(self
            .rows
            .borrow()
            .range(first.to_vec()..=last.to_vec())
            .map(|(key, value)| (key.clone(), value.clone()))
            .collect())
    }

    fn delete(&self, first: &[u8], last: &[u8]) -> Result<(), StorageError> {
        self.rows.borrow_mut().retain(|key, _| !(first..=last).contains(&&key[..]));
        Ok(())
    }

    fn try_lock(&self) -> Result<Option<Box<dyn Send + Sync>>, StorageError> {
        Ok(Some(Box::new(())))
    }
}
