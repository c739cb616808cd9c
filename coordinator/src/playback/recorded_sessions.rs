//! Stores the one durable fact about admission: which sessions may hold leases.
//!
//! The list tells a new leader whose renewals to wait for before it admits anyone. It costs one commit when a client
//! begins to play, and none for each further stream.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use capstan_proto::{failure::Failure, ids::SessionId};
use parking_lot::Mutex;
use tokio::sync::RwLock;

use crate::{
    catalogue::command::{Change, RemoveSessions},
    replicated::ReplicatedCatalogue,
};

pub(super) struct RecordedSessions {
    /// The sessions that are known to be in the catalogue, with when each last had a stream.
    recorded: Mutex<BTreeMap<SessionId, Instant>>,
    /// A removal locks out additions, so that the log has both in the order in which they were decided.
    order: RwLock<()>,
}

impl RecordedSessions {
    pub(super) fn new(recorded: &[SessionId], now: Instant) -> Self {
        Self { recorded: Mutex::new(recorded.iter().map(|&id| (id, now)).collect()), order: RwLock::default() }
    }

    /// Makes sure that the session is in the catalogue. Call this after granting it a lease, and before telling it so.
    pub(super) async fn record(&self, catalogue: &ReplicatedCatalogue, session: SessionId) -> Result<(), Failure> {
        if self.recorded.lock().get_mut(&session).map(|seen| *seen = Instant::now()).is_none() {
            let _order = self.order.read().await;
            catalogue.change(Change::AddSession(session.0)).await?;
            self.recorded.lock().insert(session, Instant::now());
        }
        Ok(())
    }

    /// Removes the sessions that `is_done` picks, given how long ago each was last recorded.
    pub(super) async fn remove(
        &self,
        catalogue: &ReplicatedCatalogue,
        is_done: impl Fn(SessionId, Duration) -> bool,
    ) -> Result<(), Failure> {
        let _order = self.order.write().await;
        let done = |&id: &SessionId, seen: &mut Instant| is_done(id, seen.elapsed());
        let session_ids: Vec<_> = self.recorded.lock().extract_if(.., done).map(|(id, _)| id.0).collect();
        if !session_ids.is_empty() {
            catalogue.change(Change::RemoveSessions(RemoveSessions { session_ids })).await?;
        }
        Ok(())
    }
}
