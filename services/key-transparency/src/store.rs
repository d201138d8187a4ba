//! akd's storage trait, on one PostgreSQL transaction.

use std::{collections::HashMap, ops::RangeInclusive, slice, sync::Arc};

use akd::{
    AkdLabel, AkdValue, Azks, LEAF_LEN,
    errors::StorageError,
    storage::{
        Database, DbSetState, Storable,
        types::{DbRecord, KeyData, StorageType, ValueState, ValueStateRetrievalFlag as Flag},
    },
    tree_node::{TreeNode, TreeNodeType, TreeNodeWithPreviousValue},
};
use anyhow::anyhow;
use async_trait::async_trait;
use qpc_runtime::Fault;
use sqlx::PgTransaction;
use tokio::sync::Mutex;

use crate::{
    head::Head,
    nodes,
    records::{self, Latest},
};

#[derive(Clone)]
pub(crate) struct Store(Arc<Mutex<State>>);

struct State {
    transaction: PgTransaction<'static>,
    head: Head,
    /// akd proves a history up to its end or not at all, so a page is passed off as the whole.
    versions: RangeInclusive<u64>,
    /// akd turns many a storage error into "not found", so the first is also kept here.
    fault: Option<Fault>,
}

impl Store {
    pub(crate) fn new(transaction: PgTransaction<'static>, head: Head) -> Self {
        Self::with_versions(transaction, head, 1..=u64::MAX)
    }

    /// A store in which each address's history is only these `versions`.
    pub(crate) fn with_versions(
        transaction: PgTransaction<'static>,
        head: Head,
        versions: RangeInclusive<u64>,
    ) -> Self {
        Self(Arc::new(Mutex::new(State { transaction, head, versions, fault: None })))
    }

    /// Gives the transaction back, with the head as akd left it, unless anything in it failed.
    pub(crate) fn close(self) -> Result<(PgTransaction<'static>, Head), Fault> {
        let state = Arc::into_inner(self.0).ok_or_else(|| anyhow!("akd still holds the store"))?;
        let State { transaction, head, fault, .. } = state.into_inner();
        fault.map_or(Ok((transaction, head)), Err)
    }
}

#[async_trait]
impl Database for Store {
    async fn set(&self, record: DbRecord) -> Result<(), StorageError> {
        self.batch_set(vec![record], DbSetState::General).await
    }

    async fn batch_set(&self, records: Vec<DbRecord>, _: DbSetState) -> Result<(), StorageError> {
        let mut state = self.0.lock().await;
        let outcome = state.write(records).await;
        state.note(outcome)
    }

    async fn get<St: Storable>(&self, id: &St::StorageKey) -> Result<DbRecord, StorageError> {
        match self.batch_get::<St>(slice::from_ref(id)).await?.pop() {
            Some(record) => Ok(record),
            // akd asks singly only for nodes that another names, and would hash a missing one as
            // empty. That would sign the damage into the log.
            None if St::data_type() == StorageType::TreeNode => {
                let lost = anyhow!("the directory's tree lacks a node; restore it from a backup");
                self.0.lock().await.note(Err(lost.into()))
            }
            None => Err(not_found()),
        }
    }

    async fn batch_get<St: Storable>(
        &self,
        ids: &[St::StorageKey],
    ) -> Result<Vec<DbRecord>, StorageError> {
        let keys: Vec<_> = ids.iter().map(St::get_full_binary_key_id).collect();
        let mut state = self.0.lock().await;
        let outcome = match St::data_type() {
            StorageType::Azks => Ok(state.summary().into_iter().collect()),
            StorageType::TreeNode => state.nodes(&keys).await,
            StorageType::ValueState => state.states_at_epochs(&keys).await,
        };
        state.note(outcome)
    }

    async fn get_user_data(&self, address: &AkdLabel) -> Result<KeyData, StorageError> {
        let state = &mut *self.0.lock().await;
        let outcome = records::history(&mut state.transaction, address, &state.versions).await;
        let states = state.note(outcome)?;
        if states.is_empty() { Err(not_found()) } else { Ok(KeyData { states }) }
    }

    async fn get_user_state(
        &self,
        address: &AkdLabel,
        flag: Flag,
    ) -> Result<ValueState, StorageError> {
        let mut state = self.0.lock().await;
        let outcome = state.states(slice::from_ref(address), flag).await;
        state.note(outcome)?.pop().ok_or_else(not_found)
    }

    async fn get_user_state_versions(
        &self,
        addresses: &[AkdLabel],
        flag: Flag,
    ) -> Result<HashMap<AkdLabel, (u64, AkdValue)>, StorageError> {
        let mut state = self.0.lock().await;
        let outcome = state.states(addresses, flag).await;
        let states = state.note(outcome)?.into_iter();
        Ok(states.map(|state| (state.username, (state.version, state.value))).collect())
    }
}

impl State {
    fn note<T>(&mut self, outcome: Result<T, Fault>) -> Result<T, StorageError> {
        outcome.map_err(|fault| {
            self.fault.get_or_insert(fault);
            StorageError::Other("the store failed".to_owned())
        })
    }

    /// `None` until the tree has a root, which makes akd create one.
    fn summary(&self) -> Option<DbRecord> {
        (self.head.nodes > 0).then_some(DbRecord::Azks(Azks {
            latest_epoch: self.head.epoch.cast_unsigned(),
            num_nodes: self.head.nodes.cast_unsigned(),
        }))
    }

    async fn nodes(&mut self, keys: &[Vec<u8>]) -> Result<Vec<DbRecord>, Fault> {
        let mut labels = Vec::new();
        for key in keys {
            let key = TreeNodeWithPreviousValue::key_from_full_binary(key);
            let label = key.map_err(anyhow::Error::msg)?.0;
            // To find a path in one query akd asks for all 256 prefixes. Few are short enough to exist.
            if label.label_len <= self.head.depth.cast_unsigned() || label.label_len == LEAF_LEN {
                labels.push(label);
            }
        }
        let nodes = nodes::read(&mut self.transaction, &labels).await?.into_iter();
        // akd keeps a previous value for readers that race a publish. A snapshot does that job.
        let record = |latest_node: TreeNode| {
            let label = latest_node.label;
            DbRecord::TreeNode(TreeNodeWithPreviousValue {
                label,
                latest_node,
                previous_node: None,
            })
        };
        Ok(nodes.map(record).collect())
    }

    async fn states(
        &mut self,
        addresses: &[AkdLabel],
        flag: Flag,
    ) -> Result<Vec<ValueState>, Fault> {
        let (max_version, max_epoch) = match flag {
            Flag::SpecificVersion(version) => (version, u64::MAX),
            Flag::SpecificEpoch(epoch) | Flag::LeqEpoch(epoch) => (u64::MAX, epoch),
            Flag::MaxEpoch => (u64::MAX, u64::MAX),
            Flag::MinEpoch => (1, u64::MAX),
        };
        let wanted: Vec<_> =
            addresses.iter().map(|address| Latest { address, max_version, max_epoch }).collect();
        let mut states = records::latest(&mut self.transaction, &wanted).await?;
        states.retain(|state| match flag {
            Flag::SpecificVersion(version) => state.version == version,
            Flag::SpecificEpoch(epoch) => state.epoch == epoch,
            _ => true,
        });
        Ok(states)
    }

    async fn states_at_epochs(&mut self, keys: &[Vec<u8>]) -> Result<Vec<DbRecord>, Fault> {
        let mut found = Vec::new();
        for key in keys {
            let key = ValueState::key_from_full_binary(key).map_err(anyhow::Error::msg)?;
            found.extend(self.states(&[AkdLabel(key.0)], Flag::SpecificEpoch(key.1)).await?);
        }
        Ok(found.into_iter().map(DbRecord::ValueState).collect())
    }

    async fn write(&mut self, changes: Vec<DbRecord>) -> Result<(), Fault> {
        let (mut nodes, mut states) = (Vec::new(), Vec::new());
        for change in changes {
            match change {
                DbRecord::Azks(summary) => {
                    self.head.epoch = summary.latest_epoch.cast_signed();
                    self.head.nodes = summary.num_nodes.cast_signed();
                }
                DbRecord::TreeNode(node) => nodes.push(node.latest_node),
                DbRecord::ValueState(state) => states.push(state),
            }
        }
        let inner = nodes.iter().filter(|node| node.node_type != TreeNodeType::Leaf);
        self.head.depth =
            inner.map(|node| node.label.label_len.cast_signed()).fold(self.head.depth, i32::max);
        nodes::write(&mut self.transaction, &nodes).await?;
        Ok(records::insert(&mut self.transaction, &states).await?)
    }
}

fn not_found() -> StorageError {
    StorageError::NotFound("no such record".to_owned())
}
