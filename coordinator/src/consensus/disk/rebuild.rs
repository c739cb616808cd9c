//! A store that can be used while `sled` is still being filled from a snapshot, which takes a minute for a large
//! catalogue.
//!
//! The keys before a boundary are in sled. The later keys are read from the snapshot's file, and changes to them are
//! kept in memory. Each step copies some pairs and advances the boundary.

use std::path::Path;

use super::{sled_kv::SledKv, table::Table};
use crate::consensus::{
    kv::{self, Changes, KvError, Scan, View, pair_bytes},
    store::Backend,
};

/// The amount that one step copies. All readers wait during a step.
const STEP_BYTES: usize = 64 << 10;
/// This many steps are taken at the start. They finish a small catalogue. In a large catalogue they cover the disks'
/// rows, which every upload reads.
const FIRST_STEPS: usize = 16;
/// When the changes in memory exceed this, a write takes steps until the boundary has passed enough of them.
const MAX_CHANGED_BYTES: usize = if cfg!(test) { 1 << 20 } else { 128 << 20 };

pub(super) struct Rebuild {
    kv: SledKv,
    index: u64,
    /// The pairs from the boundary on, or `None` once everything is in sled.
    rest: Option<Rest>,
    /// A step that failed may be half done, so nothing more is written after it.
    failure: Option<KvError>,
}

struct Rest {
    boundary: Vec<u8>,
    table: Table,
    changes: Changes,
    changed_bytes: usize,
}

impl Rest {
    fn scan(&self, start: &[u8], end: Option<&[u8]>) -> Scan<'_> {
        kv::scan_changed(&self.table, &self.changes, start.max(&self.boundary), end)
    }
}

impl Rebuild {
    /// Begins to copy the state that `table` holds into a new folder under `parent`.
    pub(super) fn begin(parent: &Path, table: Table) -> Result<Self, KvError> {
        let index = table.meta.index;
        let rest = Some(Rest { boundary: Vec::new(), table, changes: Changes::new(), changed_bytes: 0 });
        let mut rebuild = Self { kv: SledKv::create(parent)?, index, rest, failure: None };
        for _ in 0..FIRST_STEPS {
            rebuild.rebuild_some()?;
        }
        Ok(rebuild)
    }

    fn check(&self) -> Result<(), KvError> {
        self.failure.clone().map_or(Ok(()), Err)
    }

    fn step(&mut self) -> Result<(), KvError> {
        let Some(rest) = &mut self.rest else { return Ok(()) };
        let pairs = kv::take_bytes(rest.scan(&[], None), STEP_BYTES)?;
        let boundary = pairs.last().map(|(last, _)| kv::successor(last));
        self.kv.write(pairs.into_iter().map(|(key, value)| (key, Some(value))).collect(), self.index)?;
        let Some(boundary) = boundary else {
            self.rest = None;
            return Ok(());
        };
        let ahead = rest.changes.split_off(&boundary);
        rest.changed_bytes -= rest.changes.iter().map(|(key, value)| pair_bytes(key, value.as_deref())).sum::<usize>();
        (rest.boundary, rest.changes) = (boundary, ahead);
        Ok(())
    }
}

impl View for Rebuild {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, KvError> {
        match self.rest.as_ref().filter(|rest| *key >= *rest.boundary) {
            Some(rest) => rest.changes.get(key).map_or_else(|| rest.table.get(key), |value| Ok(value.clone())),
            None => self.kv.get(key),
        }
    }

    fn scan(&self, start: &[u8], end: Option<&[u8]>) -> Scan<'_> {
        match self.rest.as_ref().filter(|rest| end.is_none_or(|end| *end > *rest.boundary)) {
            Some(rest) if *start >= *rest.boundary => rest.scan(start, end),
            Some(rest) => Box::new(self.kv.scan(start, Some(&rest.boundary)).chain(rest.scan(start, end))),
            None => self.kv.scan(start, end),
        }
    }
}

impl Backend for Rebuild {
    fn write(&mut self, mut changes: Changes, index: u64) -> Result<(), KvError> {
        self.check()?;
        if let Some(rest) = &mut self.rest {
            for (key, value) in changes.split_off(&rest.boundary) {
                rest.changed_bytes += pair_bytes(&key, value.as_deref());
                rest.changed_bytes -= rest.changes.get(&key).map_or(0, |old| pair_bytes(&key, old.as_deref()));
                rest.changes.insert(key, value);
            }
        }
        self.index = index;
        self.kv.write(changes, index)?;
        while self.rest.as_ref().is_some_and(|rest| rest.changed_bytes > MAX_CHANGED_BYTES) {
            self.rebuild_some()?;
        }
        Ok(())
    }

    fn rebuild_some(&mut self) -> Result<bool, KvError> {
        self.check()?;
        self.failure = self.step().err();
        self.check().map(|()| self.rest.is_some())
    }

    fn keep(self: Box<Self>) -> Result<(), KvError> {
        if self.rest.is_none() { Box::new(self.kv).keep() } else { Ok(()) }
    }

    fn abandon(self: Box<Self>) {
        Box::new(self.kv).abandon();
    }
}
