//! The coordinators' names. A member's name is the one that it last sent to this member, or else the one in the
//! catalogue.
//!
//! The names are kept in memory, because it must be possible to list the members even while the catalogue's disk hangs.

use std::{collections::BTreeMap, sync::Arc};

use capstan_proto::{ids::MemberId, limits::MAX_MEMBERS, member, v1::Member};
use parking_lot::Mutex;

const MAX_STATED: usize = 4 * MAX_MEMBERS;

/// Clones share what is known.
#[derive(Clone)]
pub(crate) struct MemberNames {
    own_id: MemberId,
    known: Arc<Mutex<Known>>,
}

#[derive(Default)]
struct Known {
    stated: BTreeMap<u64, String>,
    stored: BTreeMap<u64, String>,
}

impl MemberNames {
    pub(super) fn new(own_id: MemberId) -> Self {
        Self { own_id, known: Arc::default() }
    }

    pub(super) fn hear(&self, id: u64, name: &str) {
        let stated = &mut self.known.lock().stated;
        if stated.len() == MAX_STATED {
            // Clearing is harmless, because every running member sends its name again within a tick.
            stated.clear();
        }
        if !member::as_stated(name).is_empty() {
            stated.insert(id, name.to_owned());
        }
    }

    /// Loads the names from the catalogue. A follower seldom hears from the other followers, so a name that has changed
    /// in the catalogue is newer than the name that was sent directly.
    pub(crate) fn load(&self, latest: BTreeMap<u64, String>) {
        let Known { stated, stored } = &mut *self.known.lock();
        stated.retain(|id, _| latest.get(id) == stored.get(id));
        *stored = latest;
    }

    pub(super) fn fill_in(&self, members: &mut [Member]) {
        let Known { stated, stored } = &*self.known.lock();
        for it in members {
            let known = stated.get(&it.id).or(stored.get(&it.id)).map_or("", String::as_str);
            it.name = if it.id == self.own_id.0 { member::own_name() } else { known }.to_owned();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_later_of_the_stated_and_the_stored_name_is_shown() {
        let names = MemberNames::new(MemberId(1));
        let shown = || {
            let mut members = [Member { id: 2, ..Member::default() }];
            names.fill_in(&mut members);
            members[0].name.clone()
        };
        names.load([(2, "first".into())].into());
        names.hear(2, "second");
        names.load([(2, "first".into())].into());
        assert_eq!(shown(), "second");
        names.load([(2, "third".into())].into());
        names.hear(2, "not\nplain");
        assert_eq!(shown(), "third");
    }
}
