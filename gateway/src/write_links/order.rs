//! Keeps the changes under one link in the order in which they arrived.
//!
//! ffmpeg opens a connection for each file and waits for no answer, so a short playlist would overtake the segment that
//! it names, and one playlist could overtake another. Uploads still write their bytes side by side. Only their commits
//! are ordered, and a change waits only for earlier ones, so no two wait for each other.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::refusal::Refusal;

/// Changes outlive their connections, so the limit on connections does not bound them.
const MAX_CHANGES: usize = 8192;
const MAX_CHANGES_OF_LINK: usize = 4096;
const WAIT_TIMEOUT: Duration = Duration::from_secs(300);

/// When a change arrived, and a number that tells equal times apart.
type Position = (Instant, u64);

#[derive(Default)]
pub(super) struct Order(Mutex<State>);

#[derive(Default)]
struct State {
    /// The changes that are under way, by their link's id.
    by_link: HashMap<Bytes, BTreeMap<Position, Entry>>,
    count: usize,
    last_number: u64,
}

struct Entry {
    key: String,
    may_have_backlog: bool,
    last_commit: LastCommit,
    ended: CancellationToken,
}

/// The position of the last change to a key that was committed. It is shared by the changes to that key that are under
/// way, and is locked during a commit.
type LastCommit = Arc<tokio::sync::Mutex<Option<Position>>>;

/// One change's place in the order. Dropping it ends the change.
pub(super) struct Ticket<'a> {
    order: &'a Order,
    link: Bytes,
    position: Position,
    last_commit: LastCommit,
}

impl Order {
    /// `may_have_backlog` says that more requests may be queued behind this one on its connection.
    pub(super) fn enter(
        &self,
        link: &Bytes,
        key: &str,
        arrived_at: Instant,
        may_have_backlog: bool,
    ) -> Result<Ticket<'_>, Refusal> {
        let State { by_link, count, last_number } = &mut *self.0.lock();
        if *count >= MAX_CHANGES || by_link.get(link).is_some_and(|changes| changes.len() >= MAX_CHANGES_OF_LINK) {
            return Err(Refusal::Busy("uploads"));
        }
        (*count, *last_number) = (*count + 1, *last_number + 1);
        let (changes, position) = (by_link.entry(link.clone()).or_default(), (arrived_at, *last_number));
        let same_key = changes.values().find(|other| other.key == key);
        let last_commit = same_key.map(|other| other.last_commit.clone()).unwrap_or_default();
        let entry = Entry {
            key: key.to_owned(),
            may_have_backlog,
            last_commit: last_commit.clone(),
            ended: CancellationToken::new(),
        };
        changes.insert(position, entry);
        Ok(Ticket { order: self, link: link.clone(), position, last_commit })
    }

    /// Whether a change under this link may have more requests queued behind it, which the gateway has yet to see.
    pub(super) fn may_have_backlog(&self, link: &Bytes) -> bool {
        let state = self.0.lock();
        state.by_link.get(link).is_some_and(|changes| changes.values().any(|it| it.may_have_backlog))
    }
}

impl Ticket<'_> {
    /// Chooses among the earlier changes by their keys. The future ends when those have, whether or not they succeed.
    pub(super) fn after<F: Fn(&str) -> bool>(
        &self,
        is_needed: F,
    ) -> impl Future<Output = Result<(), Refusal>> + use<F> {
        let earlier: Vec<_> = {
            let state = self.order.0.lock();
            state.by_link[&self.link].range(..self.position).map(|(_, it)| (it.key.clone(), it.ended.clone())).collect()
        };
        let needed: Vec<_> = earlier.into_iter().filter(|(key, _)| is_needed(key)).map(|(_, ended)| ended).collect();
        async move {
            let all_ended = async {
                for ended in needed {
                    ended.cancelled().await;
                }
            };
            timeout(WAIT_TIMEOUT, all_ended).await.map_err(|_| Refusal::Busy("earlier uploads to finish first"))
        }
    }

    /// Runs `commit`, unless a later change to the key has been committed. A later change does not wait for an earlier
    /// one's body, which may have stalled.
    pub(super) async fn commit<T>(&self, commit: impl Future<Output = Result<T, Refusal>>) -> Result<T, Refusal> {
        let mut last_commit = self.last_commit.lock().await;
        if *last_commit > Some(self.position) {
            return Err(Refusal::Superseded);
        }
        commit.await.inspect(|_| *last_commit = Some(self.position))
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        let State { by_link, count, .. } = &mut *self.order.0.lock();
        let changes = by_link.get_mut(&self.link).expect("a link is listed while it has a change");
        changes.remove(&self.position).expect("a change is listed until it ends").ended.cancel();
        *count -= 1;
        if changes.is_empty() {
            by_link.remove(&self.link);
        }
    }
}
