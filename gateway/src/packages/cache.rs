//! A cache of values that take time to load, with a limit on their memory. Requests for one key share one load.

use std::{collections::HashMap, hash::Hash, sync::Arc, time::Duration};

use futures::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::problem::Problem;

/// Every entry counts as at least this, which also limits how many there are.
const LEAST_BYTES: usize = 64 << 10;
const FULL: Problem = Problem::NoRoom { retry_after: Duration::from_secs(5) };

/// A value, and the memory that it takes.
type Loaded<V> = Result<(Arc<V>, usize), Problem>;

pub(super) struct Cache<K, V> {
    most_bytes: usize,
    entries: Mutex<HashMap<K, Entry<V>>>,
}

struct Entry<V> {
    load: Shared<BoxFuture<'static, Loaded<V>>>,
    /// What it counts as until it has been loaded.
    expected_bytes: usize,
    used_at: Instant,
}

impl<V> Entry<V> {
    fn bytes(&self) -> usize {
        self.load.peek().map_or(self.expected_bytes, |it| it.as_ref().map_or(0, |(_, bytes)| *bytes)).max(LEAST_BYTES)
    }

    /// Whether dropping it would free nothing, because it is loading or somebody holds its value.
    fn is_in_use(&self) -> bool {
        self.load.peek().is_none_or(|it| it.as_ref().is_ok_and(|(value, _)| Arc::strong_count(value) > 1))
    }
}

impl<K: Clone + Eq + Hash, V: Send + Sync + 'static> Cache<K, V> {
    pub(super) fn new(most_bytes: usize) -> Self {
        Self { most_bytes, entries: Mutex::default() }
    }

    /// The key's value, if it has been loaded.
    pub(super) fn loaded(&self, key: &K) -> Option<Arc<V>> {
        let mut entries = self.entries.lock();
        let entry = entries.get_mut(key)?;
        entry.used_at = Instant::now();
        entry.load.peek()?.as_ref().ok().map(|(value, _)| value.clone())
    }

    /// Fails if a load of this key would, for lack of room.
    pub(super) fn check_room(&self, key: &K, expected_bytes: usize) -> Result<(), Problem> {
        let entries = self.entries.lock();
        if entries.contains_key(key) || self.has_room(&entries, expected_bytes) { Ok(()) } else { Err(FULL) }
    }

    fn has_room(&self, entries: &HashMap<K, Entry<V>>, bytes: usize) -> bool {
        let in_use: usize = entries.values().filter(|entry| entry.is_in_use()).map(Entry::bytes).sum();
        in_use + bytes.max(LEAST_BYTES) <= self.most_bytes
    }

    /// Starts `load`, unless the key has a value or a load already. It runs to its end even if nobody waits. A failure is
    /// not remembered. `load` returns the value and the memory that it takes.
    pub(super) fn get<F>(
        &self,
        key: K,
        expected_bytes: usize,
        load: F,
    ) -> impl Future<Output = Result<Arc<V>, Problem>> + use<K, V, F>
    where
        F: Future<Output = Result<(V, usize), Problem>> + Send + 'static,
    {
        let mut entries = self.entries.lock();
        if entries.get(&key).is_none_or(|entry| matches!(entry.load.peek(), Some(Err(_)))) {
            entries.remove(&key);
            if self.has_room(&entries, expected_bytes) {
                self.evict(&mut entries, expected_bytes.max(LEAST_BYTES));
                // In a task of its own, a parser's panic costs one title and not the gateway.
                let task = tokio::spawn(load);
                let load =
                    async { task.await.unwrap_or(Err(Problem::Unreadable)).map(|(it, bytes)| (Arc::new(it), bytes)) };
                let load = load.boxed().shared();
                tokio::spawn(load.clone().map(drop));
                entries.insert(key.clone(), Entry { load, expected_bytes, used_at: Instant::now() });
            }
        }
        let load = entries.get_mut(&key).map(|entry| {
            entry.used_at = Instant::now();
            entry.load.clone()
        });
        async move { Ok(load.ok_or(FULL)?.await?.0) }
    }

    /// Drops the entries that were used least recently, until so many more bytes fit.
    fn evict(&self, entries: &mut HashMap<K, Entry<V>>, wanted_bytes: usize) {
        let mut total = wanted_bytes + entries.values().map(Entry::bytes).sum::<usize>();
        while total > self.most_bytes
            && let idle = entries.iter().filter(|(_, entry)| !entry.is_in_use())
            && let Some(oldest) = idle.min_by_key(|(_, entry)| entry.used_at).map(|(key, _)| key.clone())
        {
            total = total.saturating_sub(entries.remove(&oldest).map_or(0, |entry| entry.bytes()));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn values_in_use_stay_the_oldest_of_the_rest_goes_and_failures_are_tried_again() {
        let cache = Cache::new(2 * LEAST_BYTES);
        let get = |key: u8, value: u8| cache.get(key, 0, async move { Ok((value, 0)) });
        assert_eq!(cache.get(1, 0, async { Err(Problem::Unavailable) }).await, Err(Problem::Unavailable));
        let (first, second) = (get(1, 10).await.unwrap(), get(2, 20).await.unwrap());
        assert_eq!((*get(1, 11).await.unwrap(), get(3, 30).await), (10, Err(FULL)));
        drop(second);
        assert_eq!(*get(3, 30).await.unwrap(), 30);
        assert_eq!((cache.loaded(&1), cache.loaded(&2)), (Some(first), None));
    }
}
