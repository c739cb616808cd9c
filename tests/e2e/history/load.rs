//! Clients that put, get and delete at random.

use std::{
    ops::Range,
    sync::{Arc, Mutex},
    time::Duration,
};

use rand::{Rng, SeedableRng, rngs::StdRng};
use tokio_util::task::AbortOnDropHandle;

use super::History;
use crate::harness::Library;

/// Leaves the processors to the servers.
const MOST_PAUSE_MS: u64 = 60;

pub(crate) struct Load {
    keys: Arc<Mutex<Range<u64>>>,
    workers: Vec<AbortOnDropHandle<()>>,
}

impl Load {
    /// Starts `each` workers in each library.
    pub(crate) fn start(history: &History, libraries: &[Library], each: usize, keys: Range<u64>, seed: u64) -> Self {
        let (keys, mut seeds) = (Arc::new(Mutex::new(keys)), StdRng::seed_from_u64(seed));
        let start = |library: &Library| {
            let (history, client, keys) = (history.clone(), library.client.clone(), keys.clone());
            let mut random = StdRng::from_rng(&mut seeds);
            library.spawn(async move {
                loop {
                    let key = random.random_range(keys.lock().unwrap().clone());
                    match random.random_range(0..10) {
                        0..4 => history.put(&client, key).await,
                        4 => history.delete(&client, key).await,
                        _ => history.get(&client, key).await,
                    };
                    tokio::time::sleep(Duration::from_millis(random.random_range(0..MOST_PAUSE_MS))).await;
                }
            })
        };
        let workers = libraries.iter().cycle().take(each * libraries.len()).map(start).collect();
        Self { keys, workers }
    }

    pub(crate) fn move_to(&self, keys: Range<u64>) {
        *self.keys.lock().unwrap() = keys;
    }

    /// Cancels what is under way.
    pub(crate) fn stop(self) {
        assert!(!self.workers.iter().any(AbortOnDropHandle::is_finished), "a worker panicked");
    }
}
