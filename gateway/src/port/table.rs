//! The table of a port's connections and what each is doing, so that a full port can choose which to evict.

use std::{net::IpAddr, sync::Arc, time::Instant};

use capstan_rpc::server::sources::{BySource, source};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

/// What a connection is doing, in the order of how much an eviction would lose. A response can state its activity in an
/// extension.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Activity {
    /// Waiting for a handshake or a request.
    #[default]
    Waiting,
    /// A long response with no lease.
    Downloading,
    /// An upload, or any other request that ends by itself soon.
    Answering,
    Streaming,
}

pub(crate) struct ConnectionTable {
    pub(super) limit: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The connections, by activity and then by age. Streams are kept apart, under `None`. Admission limits their
    /// number, and they are never evicted.
    connections: BySource<(Activity, u64)>,
    next_id: u64,
}

/// One connection's entry.
pub(crate) struct Entry {
    table: Arc<ConnectionTable>,
    pub(crate) peer: IpAddr,
    pub(super) accepted_at: Instant,
    id: u64,
    activity: Mutex<Activity>,
    /// Cancelled when the connection is to be dropped.
    pub(super) closed: CancellationToken,
}

impl ConnectionTable {
    pub(crate) fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, state: Mutex::default() })
    }

    /// Adds a connection. If the port is then over its limit, the source with the most connections loses one, which may
    /// be the new one.
    pub(super) fn enter(self: &Arc<Self>, peer: IpAddr) -> Entry {
        let (mut state, closed) = (self.state.lock(), CancellationToken::new());
        state.next_id += 1;
        let id = state.next_id;
        state.connections.insert(Some(source(peer)), (Activity::Waiting, id), closed.clone());
        if state.connections.open > self.limit
            && let Some((source, held)) = state.connections.evict_one()
        {
            tracing::debug!(%source, held, "the port is full; closing a connection");
        }
        Entry {
            table: self.clone(),
            peer,
            accepted_at: Instant::now(),
            id,
            activity: Mutex::new(Activity::Waiting),
            closed,
        }
    }

    /// Whether any request is being answered.
    pub(crate) fn is_busy(&self) -> bool {
        let state = self.state.lock();
        let mut busiest = state.connections.groups.values().filter_map(|group| group.keys().next_back());
        busiest.any(|(activity, _)| *activity != Activity::Waiting)
    }

    /// Drops the connections of streams and downloads, and counts them.
    pub(crate) fn cut_long_responses(&self) -> usize {
        let (state, mut count) = (self.state.lock(), 0);
        for ((activity, _), closed) in state.connections.groups.values().flatten() {
            if matches!(activity, Activity::Downloading | Activity::Streaming) && !closed.is_cancelled() {
                closed.cancel();
                count += 1;
            }
        }
        count
    }
}

impl Entry {
    pub(super) fn begin(&self, next: Activity) {
        let (mut activity, mut state) = (self.activity.lock(), self.table.state.lock());
        if let Some(closed) = state.connections.remove(self.group(*activity), (*activity, self.id)) {
            state.connections.insert(self.group(next), (next, self.id), closed);
        }
        *activity = next;
    }

    fn group(&self, activity: Activity) -> Option<IpAddr> {
        (activity != Activity::Streaming).then(|| source(self.peer))
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        let activity = *self.activity.get_mut();
        self.table.state.lock().connections.remove(self.group(activity), (activity, self.id));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_busiest_source_loses_its_least_useful_connection_and_never_a_stream() {
        let table = ConnectionTable::new(5);
        let enter = |peer: &str, activity| {
            let entry = table.enter(peer.parse().unwrap());
            entry.begin(activity);
            entry
        };
        let mut entries = vec![
            enter("::ffff:10.0.0.1", Activity::Waiting),
            enter("fd00::1", Activity::Streaming),
            enter("fd00::2", Activity::Answering),
            enter("fd00::3", Activity::Downloading),
            enter("fd00::4", Activity::Waiting),
        ];
        let closed = |entries: &[Entry]| -> Vec<_> {
            (0..entries.len()).filter(|&index| entries[index].closed.is_cancelled()).collect()
        };
        entries.push(enter("::ffff:10.0.0.2", Activity::Streaming));
        assert_eq!(closed(&entries), [4]);
        entries.push(enter("10.0.0.3", Activity::Streaming));
        assert_eq!(closed(&entries), [3, 4]);
        entries.extend(["10.0.0.4"; 2].map(|peer| enter(peer, Activity::Streaming)));
        assert_eq!(closed(&entries), [0, 3, 4, 8], "among equals, the oldest that is waiting goes");
        drop(entries);
        let state = table.state.lock();
        assert!(state.connections.open == 0 && state.connections.groups.is_empty());
    }
}
