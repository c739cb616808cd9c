//! Keeps a separate router for each client whose credentials are limited to some buckets.
//!
//! A read names disks and no object, so the leader cannot tell whether it is real. With a router of its own, what such
//! a client claims to read steers nobody else, and what it does read shows in the nodes' next reports.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;

use super::{Router, batcher::Batcher};

#[derive(Default)]
pub(super) struct Routing {
    pub(super) router: Mutex<Router>,
    pub(super) batcher: Batcher,
}

#[derive(Default)]
pub(super) struct Routings {
    shared: Arc<Routing>,
    /// The routers of limited clients, by the id of their credentials.
    limited: Mutex<HashMap<u64, Arc<Routing>>>,
}

impl Routings {
    pub(super) fn of(&self, limited_to: Option<u64>) -> Arc<Routing> {
        limited_to.map_or_else(|| self.shared.clone(), |id| self.limited.lock().entry(id).or_default().clone())
    }

    /// Drops the routers that no call is using. They remember only what the next reports will show anyway.
    pub(super) fn forget_idle(&self) {
        self.limited.lock().retain(|_, routing| Arc::strong_count(routing) > 1);
    }
}
