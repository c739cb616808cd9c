//! The imaginary client processes that hold and renew a model's leases.

use std::collections::BTreeMap;

use capstan_proto::v1::{Lease, Session};

/// Streams are dealt to this many clients, none of which has a limit of its own.
pub(super) const CLIENTS: u64 = 64;

#[derive(Default)]
pub(super) struct Clients {
    pub(super) by_id: BTreeMap<u64, Client>,
    pub(super) sequence: u64,
}

#[derive(Default)]
pub(super) struct Client {
    pub(super) leases: BTreeMap<u64, Lease>,
    pub(super) renews_at: f64,
}

impl Clients {
    pub(super) fn renew_all_soon(&mut self) {
        self.by_id.values_mut().for_each(|client| client.renews_at = 0.0);
    }

    pub(super) fn of(&mut self, lease_id: u64) -> (Session, &mut Client) {
        self.sequence += 1;
        let id = 1 + lease_id % CLIENTS;
        (Session { id, sequence: self.sequence, outlet: None }, self.by_id.entry(id).or_default())
    }
}
