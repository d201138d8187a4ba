//! Typed and encrypted rows within one transaction.
//!
//! A row's key is two keyed hashes of 16 bytes: of its table and scope, and of its own key. Its
//! value is CBOR, sealed with that key as the context. A [`Series`] has a number in place of the
//! second hash.

use std::{
    cell::RefCell,
    collections::{BTreeMap, HashMap},
    marker::PhantomData,
    ops::Range,
    sync::{Mutex, PoisonError},
};

use qpc_keyring::Key;
use serde::{Serialize, de::DeserializeOwned};
use zeroize::Zeroizing;

use super::{Durability, Storage, StorageError};
use crate::Result;

const HALF: usize = 16;
const RECENT_NAMES: usize = 512;

/// The keys that a home's rows are under.
pub(crate) struct Cipher {
    names: Key,
    values: Key,
    /// Each message touches the same few rows, whose names would otherwise be hashed again and again.
    recent: Mutex<HashMap<Name, [u8; HALF]>>,
}

type Name = (&'static str, Vec<u8>);

/// Differs after every write to a row, since each is sealed with a random nonce.
pub(crate) type Stamp = [u8; 32];

/// Rows of one kind: within each scope `S`, a map from `K` to `V`.
pub(crate) struct Table<S, K, V>(&'static str, PhantomData<fn(S, K) -> V>);

/// The rows of one table in one scope.
pub(crate) struct Space<'a, K, V> {
    txn: &'a Txn<'a>,
    prefix: [u8; HALF],
    types: PhantomData<fn(K) -> V>,
}

/// Numbered rows that lie side by side, so that a long run of them costs few pages of the disk.
pub(crate) struct Series<'a, V>(Space<'a, u64, V>);

pub(crate) struct Txn<'a> {
    storage: &'a dyn Storage,
    cipher: &'a Cipher,
    /// openmls reports a failed write as just another error. Remembering it here keeps a full
    /// disk from passing for a message that cannot be read.
    failure: RefCell<Option<StorageError>>,
    /// Rows are sealed and stored at the end, since a page of messages rewrites some for each one.
    unwritten: RefCell<BTreeMap<Vec<u8>, Zeroizing<Vec<u8>>>>,
}

impl Cipher {
    pub(crate) fn new(home_key: &Key) -> Self {
        Self {
            names: Key::derive(home_key.expose(), "qpc row names v1"),
            values: Key::derive(home_key.expose(), "qpc row values v1"),
            recent: Mutex::default(),
        }
    }

    fn hash(&self, table: &'static str, name: &impl Serialize) -> [u8; HALF] {
        let mut recent = self.recent.lock().unwrap_or_else(PoisonError::into_inner);
        if recent.len() >= RECENT_NAMES {
            recent.clear();
        }
        *recent.entry((table, encode(name).to_vec())).or_insert_with_key(|(_, name)| {
            let tag = self.names.tag(&[table.as_bytes(), name]);
            std::array::from_fn(|index| tag[index])
        })
    }
}

impl<S: Serialize, K, V> Table<S, K, V> {
    /// The name is part of the stored format.
    pub(crate) const fn new(name: &'static str) -> Self {
        Self(name, PhantomData)
    }

    pub(crate) fn of<'a>(&self, txn: &'a Txn<'a>, scope: &S) -> Space<'a, K, V> {
        Space { txn, prefix: txn.cipher.hash(self.0, scope), types: PhantomData }
    }
}

impl<K, V> Table<(), K, V> {
    pub(crate) fn all<'a>(&self, txn: &'a Txn<'a>) -> Space<'a, K, V> {
        self.of(txn, &())
    }
}

impl<S: Serialize, V> Table<S, u64, V> {
    pub(crate) fn series<'a>(&self, txn: &'a Txn<'a>, scope: &S) -> Series<'a, V> {
        Series(self.of(txn, scope))
    }
}

impl Txn<'_> {
    /// Keeps all that `work` wrote if it succeeds, and none of it otherwise.
    pub(crate) fn run<T>(
        storage: &mut dyn Storage,
        cipher: &Cipher,
        durability: Durability,
        work: impl FnOnce(&Txn<'_>) -> Result<T>,
    ) -> Result<T> {
        storage.transaction(durability, |storage| Self::within(storage, cipher, work))
    }

    /// Like [`Txn::run`], in a transaction that is open already.
    pub(crate) fn within<T>(
        storage: &dyn Storage,
        cipher: &Cipher,
        work: impl FnOnce(&Txn<'_>) -> Result<T>,
    ) -> Result<T> {
        let txn =
            Txn { storage, cipher, failure: RefCell::default(), unwritten: RefCell::default() };
        let outcome = work(&txn).and_then(|value| Ok(txn.flush().map(|()| value)?));
        txn.failure.take().map_or(outcome, |failure| Err(failure.into()))
    }

    fn flush(&self) -> Result<(), StorageError> {
        let put = |(key, value): (Vec<u8>, Zeroizing<Vec<u8>>)| {
            self.storage.put(&key, &self.cipher.values.seal(&key, &value))
        };
        self.attempt(|| self.unwritten.take().into_iter().try_for_each(put))
    }

    fn delete(&self, first: &[u8], last: &[u8]) -> Result<(), StorageError> {
        self.unwritten
            .borrow_mut()
            .extract_if(first.to_vec()..=last.to_vec(), |_, _| true)
            .for_each(drop);
        self.attempt(|| self.storage.delete(first, last))
    }

    /// After one failure SQLite may have left the transaction, so nothing more is tried.
    pub(crate) fn attempt<T>(
        &self,
        step: impl FnOnce() -> Result<T, StorageError>,
    ) -> Result<T, StorageError> {
        if let Some(failure) = &*self.failure.borrow() {
            return Err(failure.clone());
        }
        step().inspect_err(|failure| drop(self.failure.replace(Some(failure.clone()))))
    }
}

impl dyn Storage + '_ {
    pub(crate) fn transaction<T>(
        &mut self,
        durability: Durability,
        work: impl FnOnce(&dyn Storage) -> Result<T>,
    ) -> Result<T> {
        /// Rolls back on a panic too.
        struct Open<'a, 'b>(Option<&'a mut (dyn Storage + 'b)>);
        impl Drop for Open<'_, '_> {
            fn drop(&mut self) {
                self.0.take().into_iter().for_each(Storage::rollback);
            }
        }
        self.begin(durability)?;
        let mut open = Open(None);
        let storage = open.0.insert(self);
        let value = work(*storage)?;
        storage.commit()?;
        open.0 = None;
        Ok(value)
    }
}

impl<K: Serialize, V: Serialize + DeserializeOwned> Space<'_, K, V> {
    pub(crate) fn get(&self, key: &K) -> Result<Option<V>, StorageError> {
        self.read(&self.row_key(key))
    }

    pub(crate) fn stamp(&self, key: &K) -> Result<Option<Stamp>, StorageError> {
        let key = self.row_key(key);
        self.txn.attempt(|| {
            if self.txn.unwritten.borrow().contains_key(&key) {
                self.txn.flush()?;
            }
            Ok(self.txn.storage.get(&key)?.and_then(|sealed| sealed.first_chunk().copied()))
        })
    }

    pub(crate) fn put(&self, key: &K, value: &V) -> Result<(), StorageError> {
        self.write(self.row_key(key), encode(value))
    }

    pub(crate) fn delete(&self, key: &K) -> Result<(), StorageError> {
        let key = self.row_key(key);
        self.txn.delete(&key, &key)
    }

    /// In no particular order.
    pub(crate) fn values(&self) -> Result<Vec<V>, StorageError> {
        self.txn.attempt(|| {
            self.rows()?.iter().map(|(key, sealed)| decode(&self.open(key, sealed)?)).collect()
        })
    }

    pub(crate) fn clear(&self) -> Result<(), StorageError> {
        self.txn.delete(&self.prefix, &self.last_key())
    }

    pub(crate) fn copy_to(&self, other: &Self) -> Result<(), StorageError> {
        let copy = |(key, sealed): &super::Row| {
            other.write([&other.prefix, &key[HALF..]].concat(), self.open(key, sealed)?)
        };
        self.txn.attempt(|| self.rows()?.iter().try_for_each(copy))
    }

    fn read(&self, key: &[u8]) -> Result<Option<V>, StorageError> {
        self.txn.attempt(|| {
            if let Some(value) = self.txn.unwritten.borrow().get(key) {
                return decode(value).map(Some);
            }
            self.txn.storage.get(key)?.map(|sealed| decode(&self.open(key, &sealed)?)).transpose()
        })
    }

    fn rows(&self) -> Result<Vec<super::Row>, StorageError> {
        self.txn.flush()?;
        self.txn.storage.scan(&self.prefix, &self.last_key())
    }

    fn row_key(&self, key: &K) -> Vec<u8> {
        [self.prefix, self.txn.cipher.hash("", key)].concat()
    }

    fn last_key(&self) -> Vec<u8> {
        [self.prefix, [0xFF; HALF]].concat()
    }

    fn write(&self, key: Vec<u8>, value: Zeroizing<Vec<u8>>) -> Result<(), StorageError> {
        self.txn.attempt(|| {
            self.txn.unwritten.borrow_mut().insert(key, value);
            Ok(())
        })
    }

    fn open(&self, key: &[u8], sealed: &[u8]) -> Result<Zeroizing<Vec<u8>>, StorageError> {
        self.txn
            .cipher
            .values
            .open(key, sealed)
            .map_err(|_| StorageError::Damaged("a row does not decrypt".into()))
    }
}

/// Format 1 kept these rows under hashed keys, where they are still found.
impl<V: Serialize + DeserializeOwned> Series<'_, V> {
    pub(crate) fn get(&self, number: u64) -> Result<Option<V>, StorageError> {
        self.0
            .read(&self.row_key(number))?
            .map_or_else(|| self.0.get(&number), |value| Ok(Some(value)))
    }

    /// The number must be free.
    pub(crate) fn put(&self, number: u64, value: &V) -> Result<(), StorageError> {
        self.0.write(self.row_key(number), encode(value))
    }

    pub(crate) fn delete(&self, numbers: Range<u64>) -> Result<(), StorageError> {
        if numbers.is_empty() {
            return Ok(());
        }
        // The rows of format 1 come before all others.
        if self.0.read(&self.row_key(numbers.start))?.is_none() {
            numbers.clone().try_for_each(|number| self.0.delete(&number))?;
        }
        self.0.txn.delete(&self.row_key(numbers.start), &self.row_key(numbers.end - 1))
    }

    pub(crate) fn clear(&self) -> Result<(), StorageError> {
        self.0.clear()
    }

    fn row_key(&self, number: u64) -> Vec<u8> {
        [self.0.prefix, u128::from(number).to_be_bytes()].concat()
    }
}

pub(crate) fn encode(value: &impl Serialize) -> Zeroizing<Vec<u8>> {
    let mut bytes = Zeroizing::new(Vec::with_capacity(256));
    ciborium::into_writer(value, &mut *bytes)
        .expect("our types serialise, and a Vec takes any length");
    bytes
}

pub(crate) fn decode<V: DeserializeOwned>(bytes: &[u8]) -> Result<V, StorageError> {
    // The default scratch space refuses a string of more than 4 KiB.
    let mut scratch = Zeroizing::new(vec![0; bytes.len()]);
    ciborium::de::from_reader_with_buffer(bytes, &mut scratch)
        .map_err(|error| StorageError::Damaged(format!("a row is malformed: {error}")))
}
