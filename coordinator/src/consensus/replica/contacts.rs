//! When and from where other members were last heard. Newer than the roster, and never stored.

use std::collections::BTreeMap;

use capstan_proto::limits::MAX_MEMBERS;

/// A member that is behind hears from some that its roster does not list yet.
const MAX_CONTACTS: usize = 4 * MAX_MEMBERS;

struct Contact {
    address: String,
    tick: u64,
    space_is_low: bool,
}

#[derive(Default)]
pub(super) struct Contacts(BTreeMap<u64, Contact>);

impl Contacts {
    pub(super) fn heard(&mut self, id: u64, address: &str, tick: u64) {
        self.0.insert(id, Contact { address: address.to_owned(), tick, space_is_low: self.space_is_low(id) });
        if self.0.len() > MAX_CONTACTS
            && let Some((&oldest, _)) = self.0.iter().min_by_key(|(_, contact)| contact.tick)
        {
            self.0.remove(&oldest);
        }
    }

    /// Drops what was heard of a member, unless it came from `address`.
    pub(super) fn moved(&mut self, id: u64, address: &str) {
        self.0.retain(|&known, contact| known != id || contact.address == address);
    }

    pub(super) fn set_space_is_low(&mut self, id: u64, is_low: bool) {
        self.0.entry(id).and_modify(|contact| contact.space_is_low = is_low);
    }

    pub(super) fn space_is_low(&self, id: u64) -> bool {
        self.0.get(&id).is_some_and(|contact| contact.space_is_low)
    }

    pub(super) fn heard_tick(&self, id: u64) -> Option<u64> {
        self.0.get(&id).map(|contact| contact.tick)
    }

    pub(super) fn address(&self, id: u64) -> Option<&str> {
        self.0.get(&id).map(|contact| contact.address.as_str())
    }
}
