//! Pending connections, which have not yet authenticated. Their number is bounded, so that strangers cost the server
//! little.

use std::{net::IpAddr, sync::Arc};

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::sources::{BySource, source};

const MAX_PENDING: usize = 512;

#[derive(Clone, Default)]
pub(super) struct PendingConnections(Arc<Mutex<Table>>);

#[derive(Default)]
struct Table {
    arrivals: u64,
    /// The connections, keyed by order of arrival.
    connections: BySource<u64>,
}

/// One pending connection's entry, which is removed when this is dropped.
pub(super) struct PendingEntry {
    pending: PendingConnections,
    address: IpAddr,
    number: u64,
    pub(super) evicted: CancellationToken,
}

impl PendingConnections {
    /// Adds a connection. At the limit, the address with the most pending connections loses its oldest, so that one
    /// address cannot keep the others out.
    pub(super) fn add(&self, peer: IpAddr) -> PendingEntry {
        let (address, mut table) = (source(peer), self.0.lock());
        if table.connections.open >= MAX_PENDING {
            table.connections.evict_one();
        }
        table.arrivals += 1;
        let (number, evicted) = (table.arrivals, CancellationToken::new());
        table.connections.insert(Some(address), number, evicted.clone());
        PendingEntry { pending: self.clone(), address, number, evicted }
    }
}

impl Drop for PendingEntry {
    fn drop(&mut self) {
        self.pending.0.lock().connections.remove(Some(self.address), self.number);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_addresses_of_one_ipv6_network_count_as_one() {
        let pending = PendingConnections::default();
        let member = pending.add([0xfd00, 0, 0, 1, 0, 0, 0, 1].into());
        let _others: Vec<_> = (0..1000).map(|host| pending.add([0xfd00, 0, 0, 2, 0, 0, 0, host].into())).collect();
        assert!(!member.evicted.is_cancelled());
    }

    #[test]
    fn a_crowd_from_one_address_pushes_out_only_its_own() {
        let pending = PendingConnections::default();
        let member = pending.add([127, 0, 0, 1].into());
        let crowd: Vec<_> = (0..2 * MAX_PENDING).map(|_| pending.add([127, 0, 0, 2].into())).collect();
        assert!(!member.evicted.is_cancelled());
        assert_eq!(crowd.iter().position(|entry| !entry.evicted.is_cancelled()), Some(MAX_PENDING + 1));
        drop((member, crowd));
        let table = pending.0.lock();
        assert_eq!((table.connections.open, table.connections.groups.len()), (0, 0));
    }
}
