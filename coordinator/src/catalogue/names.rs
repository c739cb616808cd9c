//! The names of coordinators and nodes. These messages are a file format: a tag never changes its meaning.

use std::collections::BTreeMap;

use prost::Message;

use super::tables::NAMES;
use crate::consensus::kv::{KvError, Txn, View};

#[derive(Clone, PartialEq, Message)]
pub(crate) struct SetNames {
    /// By the id of a coordinator or a node. An empty name is forgotten.
    #[prost(btree_map = "fixed64, string", tag = 1)]
    pub(crate) names: BTreeMap<u64, String>,
}

impl SetNames {
    pub(super) fn apply(&self, txn: &mut dyn Txn) {
        for (&id, name) in &self.names {
            if name.is_empty() { NAMES.delete(txn, id) } else { NAMES.put(txn, id, name) }
        }
    }
}

pub(crate) fn all(view: &dyn View) -> Result<BTreeMap<u64, String>, KvError> {
    NAMES.scan_numbered(view, 0).collect()
}

/// The names of those of `ids` that have one.
pub(crate) fn of(view: &dyn View, ids: &[u64]) -> Result<BTreeMap<u64, String>, KvError> {
    ids.iter().filter_map(|&id| NAMES.get(view, id).map(|name| Some((id, name?))).transpose()).collect()
}
