//! Open connections by their source address, so that a full port can evict one without letting a single address keep
//! the others out. The gRPC server and the gateway's HTTP ports both use it.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, HashMap},
    net::{IpAddr, Ipv6Addr},
};

use tokio_util::sync::CancellationToken;

/// The address under which a peer's connections are counted. One IPv6 host can use any address in its /64.
pub fn source(peer: IpAddr) -> IpAddr {
    match peer.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() & (u128::MAX << 64)).into(),
        address => address,
    }
}

/// Each connection has a key that is unique in the table, and a token that closes it.
#[derive(Debug, Default)]
pub struct BySource<K> {
    /// The connections of each source, in order of eviction. Those under `None` are never evicted.
    pub groups: HashMap<Option<IpAddr>, BTreeMap<K, CancellationToken>>,
    /// How many connections all the groups have.
    pub open: usize,
}

impl<K: Copy + Ord> BySource<K> {
    /// Adds a connection.
    pub fn insert(&mut self, source: Option<IpAddr>, key: K, closed: CancellationToken) {
        self.groups.entry(source).or_default().insert(key, closed);
        self.open += 1;
    }

    /// Removes a connection and returns its token, unless it has been evicted.
    pub fn remove(&mut self, source: Option<IpAddr>, key: K) -> Option<CancellationToken> {
        let group = self.groups.get_mut(&source)?;
        let closed = group.remove(&key)?;
        if group.is_empty() {
            self.groups.remove(&source);
        }
        self.open -= 1;
        Some(closed)
    }

    /// Closes the first connection of the source that has the most. Returns that source, and how many it had.
    pub fn evict_one(&mut self) -> Option<(IpAddr, usize)> {
        let firsts = self
            .groups
            .iter()
            .filter_map(|(&source, group)| Some((group.len(), Reverse(*group.keys().next()?), source?)));
        let (held, Reverse(key), source) = firsts.max()?;
        self.remove(Some(source), key)?.cancel();
        Some((source, held))
    }
}
