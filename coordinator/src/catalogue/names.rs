//! Stores and reads the names by which coordinators and nodes are shown to people.

use std::collections::BTreeMap;

pub(crate) use super::command::SetNames;
use super::tables::NAMES;
use crate::consensus::kv::{KvError, Txn, View};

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

/// Returns the names of the given machines, leaving out machines that have no name.
pub(crate) fn of(view: &dyn View, ids: &[u64]) -> Result<BTreeMap<u64, String>, KvError> {
    ids.iter().filter_map(|&id| NAMES.get(view, id).map(|name| Some((id, name?))).transpose()).collect()
}
