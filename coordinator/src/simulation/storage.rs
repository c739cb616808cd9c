//! A member's storage in memory. Like a disk, it can lose its unsynced writes in a power cut.

use std::{cell::RefCell, collections::BTreeMap, rc::Rc};

use raft::eraftpb::{Entry, HardState};

use crate::consensus::{
    ConsensusError,
    kv::{Changes, KvError, MemoryKv},
    log::{Base, LogStore, LogWrite},
    store::Backend,
};

/// This is small, so that a member needs several messages to catch up.
const ENTRIES_PER_READ: usize = 8;

impl Backend for MemoryKv {
    fn write(&mut self, changes: Changes, _: u64) -> Result<(), KvError> {
        for (key, value) in changes {
            match value {
                Some(value) => self.insert(key, value),
                None => self.remove(&key),
            };
        }
        Ok(())
    }
}

#[derive(Clone, Default)]
struct Image {
    records: Option<(HardState, Base)>,
    entries: BTreeMap<u64, Rc<Entry>>,
}

#[derive(Default)]
pub(super) struct Device {
    /// The log at the last sync, and after each write since.
    images: Vec<Image>,
    pub(super) ignores_syncs: bool,
    /// Makes the power fail during the next write.
    pub(super) fails_next_write: bool,
}

#[derive(Clone, Default)]
pub(super) struct MemoryLog(pub(super) Rc<RefCell<Device>>);

impl MemoryLog {
    /// Keeps as many of the unsynced writes as `survivors` picks, and returns how many were lost.
    pub(super) fn cut_power(&self, survivors: impl FnOnce(usize) -> usize) -> usize {
        let device = &mut *self.0.borrow_mut();
        let unsynced = device.images.len() - 1;
        let kept = survivors(unsynced);
        device.images = vec![device.images.swap_remove(kept)];
        device.fails_next_write = false;
        unsynced - kept
    }
}

impl LogStore for MemoryLog {
    fn load(&self) -> Result<Option<(HardState, Base, Option<u64>)>, ConsensusError> {
        let Image { records, entries } = self.0.borrow().images.last().cloned().unwrap_or_default();
        Ok(records.map(|(hard_state, base)| (hard_state, base, entries.keys().next_back().copied())))
    }

    fn entries(&self, low: u64, high: u64, max_bytes: u64) -> Result<Vec<Entry>, ConsensusError> {
        let device = self.0.borrow();
        let limit = if max_bytes == u64::MAX { usize::MAX } else { ENTRIES_PER_READ };
        let entries = &device.images.last().expect("the log was created").entries;
        Ok((low..high).take(limit).map(|index| Entry::clone(&entries[&index])).collect())
    }

    fn write(&mut self, write: LogWrite<'_>, sync: bool) -> Result<(), ConsensusError> {
        let device = &mut *self.0.borrow_mut();
        let mut image = device.images.last().filter(|_| !write.clear).cloned().unwrap_or_default();
        let base = write.base.cloned().or(image.records.map(|(_, base)| base)).expect("a log begins with its base");
        let kept = base.dropped_index + 1..write.entries.first().map_or(u64::MAX, |first| first.index);
        image.entries.retain(|index, _| kept.contains(index));
        image.entries.extend(write.entries.iter().map(|entry| (entry.index, Rc::new(entry.clone()))));
        image.records = Some((write.hard_state.clone(), base));
        if sync && !device.fails_next_write && !device.ignores_syncs {
            device.images.clear();
        }
        device.images.push(image);
        if device.fails_next_write { Err(ConsensusError::Log("the power failed".to_owned())) } else { Ok(()) }
    }
}
