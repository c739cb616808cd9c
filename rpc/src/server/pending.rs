//! Pending connections, which have not yet authenticated. Their number is bounded, so that strangers cost the server
//! little.

use std::{
    collections::{BTreeMap, HashMap},
    net::IpAddr,
    sync::Arc,
};

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

const MAX_PENDING: usize = 512;

#[derive(Clone, Default)]
pub(super) struct PendingConnections(Arc<Mutex<Table>>);

#[derive(Default)]
struct Table {
    arrivals: u64,
    count: usize,
    /// Each address's connections, keyed by order of arrival.
    by_address: HashMap<IpAddr, BTreeMap<u64, CancellationToken>>,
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
    pub(super) fn add(&self, address: IpAddr) -> PendingEntry {
        let mut table = self.0.lock();
        if table.count >= MAX_PENDING {
            let oldest =
                |(&address, entries): (_, &BTreeMap<u64, _>)| Some((entries.len(), *entries.keys().next()?, address));
            let victim = table.by_address.iter().filter_map(oldest).max_by_key(|&(held, number, _)| (held, !number));
            if let Some(evicted) = victim.and_then(|(_, number, address)| table.remove(address, number)) {
                evicted.cancel();
            }
        }
        table.arrivals += 1;
        table.count += 1;
        let (number, evicted) = (table.arrivals, CancellationToken::new());
        table.by_address.entry(address).or_default().insert(number, evicted.clone());
        PendingEntry { pending: self.clone(), address, number, evicted }
    }
}

impl Table {
    fn remove(&mut self, address: IpAddr, number: u64) -> Option<CancellationToken> {
        let entries = self.by_address.get_mut(&address)?;
        let evicted = entries.remove(&number)?;
        if entries.is_empty() {
            self.by_address.remove(&address);
        }
        self.count -= 1;
        Some(evicted)
    }
}

impl Drop for PendingEntry {
    fn drop(&mut self) {
        self.pending.0.lock().remove(self.address, self.number);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_crowd_from_one_address_pushes_out_only_its_own() {
        let pending = PendingConnections::default();
        let member = pending.add([127, 0, 0, 1].into());
        let crowd: Vec<_> = (0..2 * MAX_PENDING).map(|_| pending.add([127, 0, 0, 2].into())).collect();
        assert!(!member.evicted.is_cancelled());
        assert_eq!(crowd.iter().position(|entry| !entry.evicted.is_cancelled()), Some(MAX_PENDING + 1));
        drop((member, crowd));
        let table = pending.0.lock();
        assert_eq!((table.count, table.by_address.len()), (0, 0));
    }
}
