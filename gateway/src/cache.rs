//! The gateway's cache of recent reads, finished or still under way, from which later reads take their bytes.
//!
//! Every read of the gateway's client passes through it, as a [`ReadCache`]. Eviction is least recently used first,
//! with two exceptions: what follower groups need goes last, and what has been read only once may take half the cache
//! at most for each version. A version's bytes never change, so nothing here is ever out of date.

use capstan_client::internal::{Fetch, Progress, ReadBuffer, ReadCache, StartRead, Task, Urgency};
use std::{
    collections::{BTreeMap, HashMap},
    ops::Range,
    sync::{Arc, Weak},
    time::Duration,
};

use capstan_proto::{
    limits::{CHUNK_BYTES, KIB},
    v1::ReadClass,
};
use metrics::Counter;
use parking_lot::Mutex;

use crate::meters;

/// The memory that a read takes beyond its chunks: checksums, alignment, and its entry here.
const OVERHEAD_BYTES: u64 = 16 * KIB as u64;

/// Players ask for a title's first few bytes before they start. Such a read is kept for a while, so that the newcomers to
/// a full disk do not each wait for it.
const HEAD_BYTES: u64 = 4 * KIB as u64;
const HEAD_LIFE: Duration = Duration::from_secs(60);

/// A version, and the offset at which a read begins.
type Key = (u64, u64);

pub(crate) struct Cache {
    pub(crate) capacity_bytes: u64,
    state: Mutex<State>,
    hit_bytes: Counter,
    missed_bytes: Counter,
}

#[derive(Default)]
struct State {
    reads: BTreeMap<Key, Entry>,
    /// The reads by the time of their last use, which is counted in `uses`.
    by_use: BTreeMap<u64, Key>,
    uses: u64,
    bytes: u64,
    /// For each version, the extents through which viewers are following one another.
    kept: HashMap<u64, Vec<Range<u64>>>,
    read_once: HashMap<u64, ReadOnce>,
}

/// A version's reads that nobody has wanted a second time. Their size is limited, so that one download cannot empty the
/// cache.
#[derive(Default)]
struct ReadOnce {
    by_use: BTreeMap<u64, Key>,
    bytes: u64,
}

struct Entry {
    buffer: Arc<ReadBuffer>,
    /// The cache does not keep a read going: when its last consumer leaves, the read is cancelled.
    task: Weak<Task>,
    urgency: Urgency,
    last_use: u64,
}

impl Cache {
    pub(crate) fn new(capacity_bytes: u64) -> Self {
        let [hit_bytes, missed_bytes] =
            ["memory", "disk"].map(|source| metrics::counter!(meters::CACHE_BYTES, "source" => source));
        Self { capacity_bytes, state: Mutex::default(), hit_bytes, missed_bytes }
    }

    /// The extents of a version that are cached or on their way. They are in order, and no two touch.
    pub(crate) fn extents(&self, version: u64) -> Vec<Range<u64>> {
        let (state, mut extents) = (self.state.lock(), Vec::<Range<u64>>::new());
        let reads = state.reads.range((version, 0)..=(version, u64::MAX)).map(|(_, entry)| &entry.buffer);
        for read in reads.filter(|read| read.progress() != Progress::Failed) {
            match extents.last_mut() {
                Some(last) if read.range.start <= last.end => last.end = last.end.max(read.range.end),
                _ => extents.push(read.range.clone()),
            }
        }
        extents
    }

    /// Marks the extents of a version that are to be evicted last, in place of those marked before.
    pub(crate) fn keep(&self, version: u64, extents: Vec<Range<u64>>) {
        let kept = &mut self.state.lock().kept;
        drop(if extents.is_empty() { kept.remove(&version) } else { kept.insert(version, extents) });
    }
}

impl ReadCache for Cache {
    fn fetch(&self, version: u64, range: Range<u64>, urgency: Urgency, start: &mut StartRead<'_>) -> Fetch {
        let mut state = self.state.lock();
        if let Some(fetch) = state.join(version, &range, &urgency) {
            self.hit_bytes.increment(fetch.end() - range.start);
            return fetch;
        }
        self.missed_bytes.increment(range.end - range.start);
        let buffer = ReadBuffer::new(range.clone(), true);
        let task = Arc::new(start(buffer.clone()));
        if charge(&range) <= self.capacity_bytes {
            let entry = Entry { buffer: buffer.clone(), task: Arc::downgrade(&task), urgency, last_use: 0 };
            state.insert(version, entry, self.capacity_bytes);
        }
        Fetch::new(buffer, range, Some(task))
    }
}

impl State {
    /// Returns a fetch from an earlier read that holds the start of `range`, if there is one that can be used.
    fn join(&mut self, version: u64, range: &Range<u64>, urgency: &Urgency) -> Option<Fetch> {
        let (&key, entry) = self.reads.range((version, 0)..=(version, range.start)).next_back()?;
        let shared = range.start..range.end.min(entry.buffer.range.end);
        let task = match entry.buffer.progress() {
            _ if shared.is_empty() => return None,
            Progress::Failed => return None,
            // A read that is still queued is shared only if it will be served soon enough for the newcomer too.
            Progress::Awaited if !entry.urgency.serves(urgency) => return None,
            // A download's bytes share a connection with other downloads, and are retried as a download if their copy fails.
            Progress::Arriving if entry.urgency.class == ReadClass::Bulk && urgency.class != ReadClass::Bulk => {
                return None;
            }
            Progress::Awaited | Progress::Arriving => Some(entry.task.upgrade()?),
            Progress::Whole => None,
        };
        let fetch = Fetch::new(entry.buffer.clone(), shared, task);
        self.touch(key);
        Some(fetch)
    }

    fn insert(&mut self, version: u64, entry: Entry, capacity_bytes: u64) {
        let Range { start, end } = entry.buffer.range;
        // The new read replaces those that lie within it. It also replaces one with the same start, which it could not
        // join, since both would have one key.
        let begun_within = self.reads.range((version, start)..(version, end));
        let is_replaced = |(key, old): &(&Key, &Entry)| key.1 == start || old.buffer.range.end <= end;
        let replaced: Vec<_> = begun_within.filter(is_replaced).map(|(&key, _)| key).collect();
        replaced.into_iter().for_each(|key| self.remove(key));
        let (key, bytes) = ((version, start), charge(&(start..end)));
        self.limit_read_once(version, (capacity_bytes / 2).saturating_sub(bytes));
        self.shrink_to(capacity_bytes - bytes);
        self.bytes += bytes;
        self.reads.insert(key, entry);
        self.touch(key);
        let once = self.read_once.entry(version).or_default();
        once.by_use.insert(self.uses, key);
        once.bytes += bytes;
    }

    fn limit_read_once(&mut self, version: u64, bytes: u64) {
        while let Some(once) = self.read_once.get(&version).filter(|once| once.bytes > bytes)
            && let Some((_, &key)) = once.by_use.first_key_value()
        {
            if self.is_kept(key) { self.forget_read_once(key) } else { self.remove(key) }
        }
    }

    fn forget_read_once(&mut self, key: Key) {
        if let (Some(entry), Some(once)) = (self.reads.get(&key), self.read_once.get_mut(&key.0))
            && once.by_use.remove(&entry.last_use).is_some()
        {
            once.bytes -= charge(&entry.buffer.range);
            if once.by_use.is_empty() {
                self.read_once.remove(&key.0);
            }
        }
    }

    fn shrink_to(&mut self, bytes: u64) {
        // A read that followers need is skipped by moving it to the back. The skips are limited, so that the cache
        // keeps to its size even if every read is needed.
        let mut skips_left = self.reads.len();
        while self.bytes > bytes
            && let Some((_, &key)) = self.by_use.first_key_value()
        {
            if skips_left > 0 && self.is_kept(key) {
                skips_left -= 1;
                self.touch(key);
            } else {
                self.remove(key);
            }
        }
    }

    fn is_kept(&self, key: Key) -> bool {
        let Entry { buffer, urgency, .. } = &self.reads[&key];
        let read = &buffer.range;
        if read.start == 0 && read.end <= HEAD_BYTES && urgency.deadline.elapsed() < HEAD_LIFE {
            return true;
        }
        let overlaps = |kept: &Range<u64>| kept.start < read.end && read.start < kept.end;
        self.kept.get(&key.0).is_some_and(|kept| kept.iter().any(overlaps))
    }

    fn touch(&mut self, key: Key) {
        self.forget_read_once(key);
        self.uses += 1;
        if let Some(entry) = self.reads.get_mut(&key) {
            self.by_use.remove(&std::mem::replace(&mut entry.last_use, self.uses));
            self.by_use.insert(self.uses, key);
        }
    }

    fn remove(&mut self, key: Key) {
        self.forget_read_once(key);
        if let Some(entry) = self.reads.remove(&key) {
            self.by_use.remove(&entry.last_use);
            self.bytes -= charge(&entry.buffer.range);
        }
    }
}

/// The memory that a read is counted as. A disk returns whole chunks, however little of them is wanted.
fn charge(range: &Range<u64>) -> u64 {
    let chunk = u64::from(CHUNK_BYTES);
    (range.end.div_ceil(chunk) - range.start / chunk) * chunk + OVERHEAD_BYTES
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use bytes::Bytes;
    use capstan_client::Error;
    use capstan_proto::limits::MIB;
    use tokio::time::Instant;

    use super::*;

    const READ: u64 = MIB as u64;

    /// A cache with room for three reads, and the reads that it has started.
    struct Rig(Cache, Vec<Arc<ReadBuffer>>, Instant);

    impl Rig {
        fn new() -> Self {
            Self(Cache::new(3 * charge(&(0..READ))), Vec::new(), Instant::now())
        }

        fn ask(&mut self, range: Range<u64>, class: ReadClass, due_s: u64) -> Fetch {
            let deadline = self.2 + Duration::from_secs(due_s);
            let urgency = Urgency { class, deadline, lease: None, is_matched: false, is_scan: false };
            self.0.fetch(1, range, urgency, &mut |buffer| {
                self.1.push(buffer);
                Task::new(tokio::spawn(std::future::pending()))
            })
        }

        /// Returns whether that took a read from disk.
        fn read(&mut self, number: u64) -> bool {
            let started = self.1.len();
            let _fetch = self.ask(number * READ..(number + 1) * READ, ReadClass::Bulk, 30);
            self.1[started..].iter().for_each(|buffer| buffer.add([vec![0; READ as usize].into()]));
            self.1.len() > started
        }

        fn read_twice(&mut self, number: u64) -> bool {
            let missed = self.read(number);
            assert!(!self.read(number));
            missed
        }
    }

    async fn next(fetch: &mut Fetch) -> capstan_client::Result<Bytes> {
        poll_fn(|cx| fetch.poll_ready(cx)).await.map(|()| fetch.take(usize::MAX))
    }

    #[tokio::test]
    async fn a_stream_does_not_join_a_download_that_has_only_begun_to_arrive() {
        let mut rig = Rig::new();
        let _download = rig.ask(0..6, ReadClass::Bulk, 30);
        rig.1[0].add([Bytes::from("abc")]);
        let _second_download = rig.ask(0..6, ReadClass::Bulk, 30);
        assert_eq!(rig.1.len(), 1);
        let _stream = rig.ask(0..6, ReadClass::Stream, 40);
        assert_eq!(rig.1.len(), 2);
    }

    #[tokio::test]
    async fn a_read_under_way_serves_others_their_parts_even_when_its_first_consumer_has_gone() {
        let mut rig = Rig::new();
        let first = rig.ask(10..16, ReadClass::Stream, 5);
        let (mut inner, mut longer) = (rig.ask(11..14, ReadClass::Stream, 6), rig.ask(14..99, ReadClass::Bulk, 30));
        drop(first);
        assert_eq!((rig.1.len(), longer.end()), (1, 16));
        let arrive = async { rig.1[0].add([Bytes::from("abc"), Bytes::from("def")]) };
        assert_eq!(tokio::join!(next(&mut inner), arrive).0.unwrap(), "bc");
        assert_eq!((next(&mut inner).await.unwrap(), inner.is_finished()), ("d".into(), true));
        assert_eq!(next(&mut longer).await.unwrap(), "ef");
    }

    #[tokio::test]
    async fn nobody_waits_on_a_read_that_is_owed_less_or_has_ended_badly() {
        use ReadClass::{Bulk, Prompt, Start, Stream};
        let mut rig = Rig::new();
        let asked = [(Bulk, 1), (Stream, 9), (Stream, 8), (Prompt, 9), (Start, 9)];
        let mut fetches = asked.map(|(class, due_s)| rig.ask(0..READ, class, due_s));
        assert_eq!(rig.1.len(), asked.len());
        rig.1[4].fail(Error::Damaged("no good".into()));
        assert!(matches!(next(&mut fetches[4]).await, Err(Error::Damaged(_))));
        drop(rig.ask(0..READ, Start, 9));
        drop(rig.ask(0..READ, Start, 9));
        assert_eq!(rig.1.len(), asked.len() + 2, "neither a failed read nor a cancelled one is joined");
    }

    #[tokio::test]
    async fn the_least_recently_used_goes_first_and_what_is_kept_goes_last() {
        let mut rig = Rig::new();
        assert_eq!([0, 1, 2, 0, 3, 0, 1].map(|n| rig.read_twice(n)), [true, true, true, false, true, false, true]);
        assert_eq!(rig.0.extents(1), [0..2 * READ, 3 * READ..4 * READ]);
        rig.0.keep(1, vec![READ - 1..READ, 3 * READ..4 * READ]);
        assert_eq!([5, 6, 7, 0, 3].map(|n| rig.read_twice(n)), [true, true, true, false, false]);
        rig.0.keep(1, vec![0..5 * READ, 6 * READ..9 * READ]);
        assert!(rig.read(8));
        assert_eq!(rig.0.state.lock().reads.len(), 3);
    }

    #[tokio::test]
    async fn a_titles_first_bytes_outlast_the_reads_of_its_viewers() {
        let mut rig = Rig::new();
        let _probe = rig.ask(0..2, ReadClass::Prompt, 3);
        assert!((1..9).all(|number| rig.read_twice(number)));
        assert_eq!(rig.0.extents(1), [0..2, 7 * READ..9 * READ]);
    }

    #[tokio::test]
    async fn what_is_read_once_takes_half_at_most_unless_it_is_kept() {
        let mut rig = Rig(Cache::new(6 * charge(&(0..READ))), Vec::new(), Instant::now());
        rig.read_twice(0);
        rig.0.keep(1, vec![4 * READ..5 * READ, 30 * READ..31 * READ]);
        assert!((2..20).all(|number| rig.read(number)));
        assert_eq!(rig.0.extents(1), [0..READ, 4 * READ..5 * READ, 17 * READ..20 * READ]);
    }
}
