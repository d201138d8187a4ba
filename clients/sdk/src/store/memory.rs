//! [`Storage`] in memory, for tests of the protocol. It can be copied, fill up and lose power.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
};

use super::{Durability, Row, Storage, StorageError};

/// Each key that a transaction wrote, and what it held before.
type Undo = Vec<(Vec<u8>, Option<Vec<u8>>)>;

#[derive(Clone, Default)]
pub(crate) struct MemoryStorage {
    rows: RefCell<BTreeMap<Vec<u8>, Vec<u8>>>,
    open: RefCell<Undo>,
    syncs: bool,
    /// The transactions that have yet to reach the disk, oldest first.
    unsynced: Vec<Undo>,
    /// After this many more writes, one fails.
    pub(crate) writes_left: Cell<Option<usize>>,
}

impl MemoryStorage {
    /// Undoes up to `count` of the last transactions, as far as they were not synced.
    pub(crate) fn lose_power(&mut self, count: usize) {
        for undo in std::mem::take(&mut self.unsynced).into_iter().rev().take(count) {
            self.undo(undo);
        }
    }

    fn undo(&mut self, undo: Undo) {
        for (key, before) in undo.into_iter().rev() {
            match before {
                Some(value) => self.rows.get_mut().insert(key, value),
                None => self.rows.get_mut().remove(&key),
            };
        }
    }
}

impl Storage for MemoryStorage {
    fn begin(&mut self, durability: Durability) -> Result<(), StorageError> {
        self.syncs = durability == Durability::Synced;
        Ok(())
    }

    /// As in SQLite, a transaction that writes nothing syncs nothing.
    fn commit(&mut self) -> Result<(), StorageError> {
        match self.open.take() {
            undo if undo.is_empty() => {}
            _ if self.syncs => self.unsynced.clear(),
            undo => self.unsynced.push(undo),
        }
        Ok(())
    }

    fn rollback(&mut self) {
        self.undo(self.open.take());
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
        let before = self.rows.borrow_mut().insert(key.into(), value.into());
        self.open.borrow_mut().push((key.into(), before));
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
        let mut rows = self.rows.borrow_mut();
        let gone = rows.extract_if(first.to_vec()..=last.to_vec(), |_, _| true);
        self.open.borrow_mut().extend(gone.map(|(key, value)| (key, Some(value))));
        Ok(())
    }

    fn try_lock(&self) -> Result<Option<Box<dyn Send + Sync>>, StorageError> {
        Ok(Some(Box::new(())))
    }
}
