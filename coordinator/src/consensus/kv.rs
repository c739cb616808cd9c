//! The interface between Raft and the state machine: an ordered key-value store that holds all of the machine's state.

use std::{
    cell::{Cell, RefCell},
    collections::{BTreeMap, HashMap},
    iter,
    ops::Bound,
};

use capstan_proto::failure::Failure;

/// What a pair costs in memory beyond its bytes.
const PAIR_OVERHEAD_BYTES: usize = 64;
/// An overlay caches up to this many of the values that it has read, each of up to `REMEMBERED_VALUE_BYTES`.
const REMEMBERED_VALUES: usize = 1 << 14;
const REMEMBERED_VALUE_BYTES: usize = 256;

/// A key and its value.
pub(crate) type Pair = (Vec<u8>, Vec<u8>);
/// Pairs in the order of their keys.
pub(crate) type Scan<'a> = Box<dyn Iterator<Item = Result<Pair, KvError>> + 'a>;
/// New values by key; `None` deletes.
pub(crate) type Changes = BTreeMap<Vec<u8>, Option<Vec<u8>>>;
/// A store in memory.
pub(crate) type MemoryKv = BTreeMap<Vec<u8>, Vec<u8>>;

/// The store failed, or holds something that makes no sense.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("cannot use the coordinator's copy of the catalogue: {0}")]
pub(crate) struct KvError(pub(crate) String);

impl KvError {
    pub(super) fn closed() -> Self {
        Self("the coordinator is stopping".to_owned())
    }
}

impl From<KvError> for Failure {
    /// The trouble is local to this member, so the failure tells the caller to try another.
    fn from(error: KvError) -> Self {
        Self::unavailable(error.to_string())
    }
}

/// Why a command could not be applied. Both cases stop the coordinator, since skipping the command would make its state
/// differ from the others'. A command that is merely refused is no error: its reply says so.
#[derive(Debug, thiserror::Error)]
pub(crate) enum ApplyError {
    #[error(transparent)]
    Kv(#[from] KvError),
    #[error("the cluster's log holds a command from a newer release; upgrade Capstan on this machine")]
    TooNew,
}

/// The state machine: a pure function from the store and a command to changes and a reply.
pub(crate) type Apply = fn(&mut dyn Txn, &[u8]) -> Result<Vec<u8>, ApplyError>;

/// Read access to one consistent state.
pub(crate) trait View {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, KvError>;

    /// Returns the pairs from `start` up to but not including `end`. There are none if `end` is not after `start`.
    fn scan(&self, start: &[u8], end: Option<&[u8]>) -> Scan<'_>;
}

/// Write access. Reads see earlier writes.
pub(crate) trait Txn: View {
    fn put(&mut self, key: &[u8], value: Vec<u8>);
    fn delete(&mut self, key: &[u8]);
}

/// Returns the first key after all the keys that begin with `prefix`, if there is one.
pub(crate) fn prefix_end(prefix: &[u8]) -> Option<Vec<u8>> {
    let last = prefix.iter().rposition(|&byte| byte != u8::MAX)?;
    let mut end = prefix[..=last].to_vec();
    end[last] += 1;
    Some(end)
}

/// The first key after this one.
pub(super) fn successor(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

/// What a pair, or a deleted key, costs in memory.
pub(super) fn pair_bytes(key: &[u8], value: Option<&[u8]>) -> usize {
    PAIR_OVERHEAD_BYTES + key.len() + value.map_or(0, <[u8]>::len)
}

/// Collects pairs from a scan until they take `enough_bytes` of memory.
pub(crate) fn take_bytes(
    mut scan: impl Iterator<Item = Result<Pair, KvError>>,
    enough_bytes: usize,
) -> Result<Vec<Pair>, KvError> {
    let (mut pairs, mut bytes) = (Vec::new(), 0);
    while bytes < enough_bytes
        && let Some((key, value)) = scan.next().transpose()?
    {
        bytes += pair_bytes(&key, Some(&value));
        pairs.push((key, value));
    }
    Ok(pairs)
}

fn bounds<'a>(start: &'a [u8], end: Option<&'a [u8]>) -> (Bound<&'a [u8]>, Bound<&'a [u8]>) {
    (Bound::Included(start), end.map_or(Bound::Unbounded, |end| Bound::Excluded(end.max(start))))
}

impl View for MemoryKv {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, KvError> {
        Ok(BTreeMap::get(self, key).cloned())
    }

    fn scan(&self, start: &[u8], end: Option<&[u8]>) -> Scan<'_> {
        Box::new(self.range::<[u8], _>(bounds(start, end)).map(|(key, value)| Ok((key.clone(), value.clone()))))
    }
}

impl Txn for MemoryKv {
    fn put(&mut self, key: &[u8], value: Vec<u8>) {
        self.insert(key.to_vec(), value);
    }

    fn delete(&mut self, key: &[u8]) {
        self.remove(key);
    }
}

/// A transaction that collects its changes in memory, and reads as if they had been made to `base`.
pub(crate) struct Overlay<'a> {
    base: &'a dyn View,
    changes: Changes,
    /// Values read from `base` are cached, because a batch of commands reads the disks' rows again and again.
    remembered: RefCell<HashMap<Vec<u8>, Vec<u8>>>,
    touches: Cell<u64>,
}

impl<'a> Overlay<'a> {
    pub(crate) fn new(base: &'a dyn View) -> Self {
        Self { base, changes: Changes::new(), remembered: RefCell::default(), touches: Cell::new(0) }
    }

    /// Returns the number of reads and writes so far, which measures work without a clock.
    pub(super) fn touches(&self) -> u64 {
        self.touches.get()
    }

    fn get_unchanged(&self, key: &[u8]) -> Result<Option<Vec<u8>>, KvError> {
        let mut remembered = self.remembered.borrow_mut();
        if let Some(value) = remembered.get(key) {
            return Ok(Some(value.clone()));
        }
        Ok(self.base.get(key)?.inspect(|value| {
            if value.len() <= REMEMBERED_VALUE_BYTES && remembered.len() < REMEMBERED_VALUES {
                remembered.insert(key.to_vec(), value.clone());
            }
        }))
    }

    fn touch(&self) {
        self.touches.set(self.touches.get() + 1);
    }

    pub(crate) fn into_changes(self) -> Changes {
        self.changes
    }
}

impl View for Overlay<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, KvError> {
        self.touch();
        self.changes.get(key).map_or_else(|| self.get_unchanged(key), |value| Ok(value.clone()))
    }

    fn scan(&self, start: &[u8], end: Option<&[u8]>) -> Scan<'_> {
        Box::new(scan_changed(self.base, &self.changes, start, end).inspect(|_| self.touch()))
    }
}

impl Txn for Overlay<'_> {
    fn put(&mut self, key: &[u8], value: Vec<u8>) {
        self.touch();
        self.changes.insert(key.to_vec(), Some(value));
    }

    fn delete(&mut self, key: &[u8]) {
        self.touch();
        self.changes.insert(key.to_vec(), None);
    }
}

/// Scans `base` as it would be after `changes`.
pub(super) fn scan_changed<'a>(base: &'a dyn View, changes: &'a Changes, start: &[u8], end: Option<&[u8]>) -> Scan<'a> {
    let mut below = base.scan(start, end).peekable();
    let mut above = changes.range::<[u8], _>(bounds(start, end)).peekable();
    Box::new(iter::from_fn(move || {
        loop {
            let Some(&(changed, value)) = above.peek() else { return below.next() };
            match below.peek() {
                Some(Err(_)) => return below.next(),
                Some(Ok((key, _))) if key < changed => return below.next(),
                Some(Ok((key, _))) if key == changed => drop(below.next()),
                _ => {}
            }
            above.next();
            if let Some(value) = value {
                return Some(Ok((changed.clone(), value.clone())));
            }
        }
    }))
}
