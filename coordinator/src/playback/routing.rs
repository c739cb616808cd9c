//! Whose reads are routed together.
//!
//! A read names disks and no object, so the leader cannot tell whether it is real. Credentials that are limited to some
//! buckets therefore get a router of their own: what they claim to read steers nobody else, and what they do read shows
//! in the nodes' next reports.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;

use super::{Router, gathering::Gathering};

#[derive(Default)]
pub(super) struct Routing {
    pub(super) router: Mutex<Router>,
    pub(super) gathering: Gathering,
}

#[derive(Default)]
pub(super) struct Routings {
    shared: Arc<Routing>,
    /// By the id of the credentials.
    limited: Mutex<HashMap<u64, Arc<Routing>>>,
}

impl Routings {
    pub(super) fn of(&self, limited_to: Option<u64>) -> Arc<Routing> {
        limited_to.map_or_else(|| self.shared.clone(), |id| self.limited.lock().entry(id).or_default().clone())
    }

    /// A router remembers only what the next reports will say, so one that no call is using can go.
    pub(super) fn forget_idle(&self) {
        self.limited.lock().retain(|_, routing| Arc::strong_count(routing) > 1);
    }
}
