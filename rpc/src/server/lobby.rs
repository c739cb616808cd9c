//! Connections that have yet to prove that they belong. They are few and short-lived, so strangers cost little.

use std::{
    collections::{BTreeMap, HashMap},
    net::IpAddr,
    sync::Arc,
};

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

const SEATS: usize = 512;

#[derive(Clone, Default)]
pub(super) struct Lobby(Arc<Mutex<Guests>>);

#[derive(Default)]
struct Guests {
    arrivals: u64,
    count: usize,
    /// By order of arrival.
    by_address: HashMap<IpAddr, BTreeMap<u64, CancellationToken>>,
}

/// A connection's place. Dropping it frees the place.
pub(super) struct Seat {
    lobby: Lobby,
    address: IpAddr,
    number: u64,
    pub(super) evicted: CancellationToken,
}

impl Lobby {
    /// In a full lobby the address with the most connections loses its oldest, so it cannot keep others out.
    pub(super) fn enter(&self, address: IpAddr) -> Seat {
        let mut guests = self.0.lock();
        if guests.count >= SEATS {
            let oldest =
                |(&address, seats): (_, &BTreeMap<u64, _>)| Some((seats.len(), *seats.keys().next()?, address));
            let victim = guests.by_address.iter().filter_map(oldest).max_by_key(|&(held, number, _)| (held, !number));
            if let Some(evicted) = victim.and_then(|(_, number, address)| guests.remove(address, number)) {
                evicted.cancel();
            }
        }
        guests.arrivals += 1;
        guests.count += 1;
        let (number, evicted) = (guests.arrivals, CancellationToken::new());
        guests.by_address.entry(address).or_default().insert(number, evicted.clone());
        Seat { lobby: self.clone(), address, number, evicted }
    }
}

impl Guests {
    fn remove(&mut self, address: IpAddr, number: u64) -> Option<CancellationToken> {
        let seats = self.by_address.get_mut(&address)?;
        let evicted = seats.remove(&number)?;
        if seats.is_empty() {
            self.by_address.remove(&address);
        }
        self.count -= 1;
        Some(evicted)
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.lobby.0.lock().remove(self.address, self.number);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_crowd_from_one_address_pushes_out_only_its_own() {
        let lobby = Lobby::default();
        let member = lobby.enter([127, 0, 0, 1].into());
        let crowd: Vec<_> = (0..2 * SEATS).map(|_| lobby.enter([127, 0, 0, 2].into())).collect();
        assert!(!member.evicted.is_cancelled());
        assert_eq!(crowd.iter().position(|seat| !seat.evicted.is_cancelled()), Some(SEATS + 1));
        drop((member, crowd));
        let guests = lobby.0.lock();
        assert_eq!((guests.count, guests.by_address.len()), (0, 0));
    }
}
