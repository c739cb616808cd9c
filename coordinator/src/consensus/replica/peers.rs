//! Records when, and from which address, each other member was last heard. This can be newer than the membership, and
//! is never stored.

use std::collections::BTreeMap;

use capstan_proto::limits::MAX_MEMBERS;

/// There is room for more than the members, because a member that lags hears from peers that it does not list yet.
const MAX_PEERS: usize = 4 * MAX_MEMBERS;

struct Peer {
    address: String,
    tick: u64,
    space_is_low: bool,
}

#[derive(Default)]
pub(super) struct Peers(BTreeMap<u64, Peer>);

impl Peers {
    pub(super) fn heard(&mut self, id: u64, address: &str, tick: u64) {
        self.0.insert(id, Peer { address: address.to_owned(), tick, space_is_low: self.space_is_low(id) });
        if self.0.len() > MAX_PEERS
            && let Some((&oldest, _)) = self.0.iter().min_by_key(|(_, peer)| peer.tick)
        {
            self.0.remove(&oldest);
        }
    }

    /// Notes that the log gives a member this address, and forgets what was heard from the member at any other address.
    pub(super) fn moved(&mut self, id: u64, address: &str) {
        self.0.retain(|&known, peer| known != id || peer.address == address);
    }

    pub(super) fn set_space_is_low(&mut self, id: u64, is_low: bool) {
        self.0.entry(id).and_modify(|peer| peer.space_is_low = is_low);
    }

    pub(super) fn space_is_low(&self, id: u64) -> bool {
        self.0.get(&id).is_some_and(|peer| peer.space_is_low)
    }

    pub(super) fn heard_tick(&self, id: u64) -> Option<u64> {
        self.0.get(&id).map(|peer| peer.tick)
    }

    pub(super) fn address(&self, id: u64) -> Option<&str> {
        self.0.get(&id).map(|peer| peer.address.as_str())
    }
}
