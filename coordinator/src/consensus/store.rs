//! The applied state, which one writer and many readers share. It can be frozen for a snapshot while writes continue,
//! by keeping the old value of each key that changes before the snapshot has read it.

use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::kv::{self, Changes, KvError, Pair, Scan, View};

/// How much a scan for a snapshot reads before it lets the writer in.
const FROZEN_STEP_BYTES: usize = 256 << 10;
/// The limit on the old values that are kept for a snapshot. Beyond it the snapshot is abandoned and tried again.
const MAX_UNDO_BYTES: usize = 128 << 20;

/// The storage under a `Store`.
pub(crate) trait Backend: View + Send + Sync {
    /// Makes `changes`, and notes that they bring the state up to the log's entry `index`.
    fn write(&mut self, changes: Changes, index: u64) -> Result<(), KvError>;

    /// Does a little of the work that is left from opening the store, and returns whether there is more.
    fn rebuild_some(&mut self) -> Result<bool, KvError> {
        Ok(false)
    }

    /// Closes the store so that the next start can use it. A store that is merely dropped is deleted.
    fn keep(self: Box<Self>) -> Result<(), KvError> {
        Ok(())
    }

    /// Closes a store that cannot be trusted. Its files stay, to reserve their space for the store that replaces it.
    fn abandon(self: Box<Self>) {}
}

/// The applied state. Clones share it.
#[derive(Clone)]
pub(crate) struct Store(Arc<Shared>);

struct Shared {
    backend: RwLock<Box<dyn Backend>>,
    /// Always lock this after `backend`.
    undo: Mutex<Option<Undo>>,
}

/// The values that keys had when a snapshot began, for the keys that have changed since and that it has yet to read.
#[derive(Default)]
struct Undo {
    next_key: Vec<u8>,
    old_values: Changes,
    bytes: usize,
}

impl Store {
    pub(crate) fn new(backend: Box<dyn Backend>) -> Self {
        Self(Arc::new(Shared { backend: RwLock::new(backend), undo: Mutex::new(None) }))
    }

    /// Reads one consistent state. This may wait for the disk, and no command is applied meanwhile, so keep `read` to
    /// milliseconds and do not nest calls.
    pub(crate) fn read<T>(&self, read: impl FnOnce(&dyn View) -> T) -> T {
        read(self.0.backend.read().as_ref())
    }

    pub(super) fn write(&self, changes: Changes, index: u64) -> Result<(), KvError> {
        let mut backend = self.0.backend.write();
        let mut slot = self.0.undo.lock();
        if let Some(undo) = slot.as_mut() {
            for key in changes.keys() {
                if *key >= undo.next_key && !undo.old_values.contains_key(key) {
                    let old = backend.get(key)?;
                    undo.bytes += kv::pair_bytes(key, old.as_deref());
                    undo.old_values.insert(key.clone(), old);
                }
            }
        }
        slot.take_if(|undo| undo.bytes > MAX_UNDO_BYTES);
        backend.write(changes, index)
    }

    /// See `Backend::rebuild_some`. The state stays the same.
    pub(super) fn rebuild_some(&self) -> Result<bool, KvError> {
        self.0.backend.write().rebuild_some()
    }

    /// Replaces the state and returns the old one. A `Frozen` scan that is under way then fails.
    pub(super) fn replace(&self, new: Box<dyn Backend>) -> Box<dyn Backend> {
        let mut backend = self.0.backend.write();
        *self.0.undo.lock() = None;
        std::mem::replace(&mut backend, new)
    }

    /// Takes the state away. Later reads fail.
    pub(super) fn close(&self) -> Box<dyn Backend> {
        self.replace(Box::new(Closed))
    }

    /// Freezes the present state, so that it can be read slowly while writes continue. Only one `Frozen` may exist at a
    /// time.
    pub(super) fn freeze(&self) -> Frozen {
        let earlier = self.0.undo.lock().replace(Undo::default());
        assert!(earlier.is_none(), "two snapshots are being taken at once");
        Frozen(self.clone())
    }
}

/// The state at one moment.
pub(crate) struct Frozen(Store);

impl Frozen {
    /// The next few pairs, or none at the end.
    pub(crate) fn next_pairs(&mut self) -> Result<Vec<Pair>, KvError> {
        let backend = self.0.0.backend.read();
        let mut slot = self.0.0.undo.lock();
        let undo = slot.as_mut().ok_or_else(|| KvError("it changed too much while it was copied".to_owned()))?;
        let scan = kv::scan_changed(backend.as_ref(), &undo.old_values, &undo.next_key, None);
        let pairs = kv::take_bytes(scan, FROZEN_STEP_BYTES)?;
        if let Some((last, _)) = pairs.last() {
            undo.next_key = kv::successor(last);
        }
        Ok(pairs)
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        *self.0.0.undo.lock() = None;
    }
}

struct Closed;

fn closed<T>() -> Result<T, KvError> {
    Err(KvError::closed())
}

impl View for Closed {
    fn get(&self, _: &[u8]) -> Result<Option<Vec<u8>>, KvError> {
        closed()
    }

    fn scan(&self, _: &[u8], _: Option<&[u8]>) -> Scan<'_> {
        Box::new(std::iter::once(closed()))
    }
}

impl Backend for Closed {
    fn write(&mut self, _: Changes, _: u64) -> Result<(), KvError> {
        closed()
    }
}
