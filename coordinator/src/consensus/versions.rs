//! The release that each other member says it runs. This is never stored, as a leader hears from every working member
//! within a tick.

use std::{collections::VecDeque, sync::Arc};

use capstan_proto::{
    ids::MemberId,
    limits::MAX_MEMBERS,
    v1::{Member, Version},
};
use parking_lot::Mutex;

const MAX_HEARD: usize = 4 * MAX_MEMBERS;

/// Clones share what was heard.
#[derive(Clone)]
pub(super) struct Versions {
    own_id: MemberId,
    /// The member that was heard most recently comes last.
    heard: Arc<Mutex<VecDeque<(u64, Version)>>>,
}

impl Versions {
    pub(super) fn new(own_id: MemberId) -> Self {
        Self { own_id, heard: Arc::default() }
    }

    pub(super) fn hear(&self, id: u64, stated: Option<Version>) {
        let mut heard = self.heard.lock();
        heard.retain(|(known, _)| *known != id);
        if heard.len() == MAX_HEARD {
            heard.pop_front();
        }
        heard.push_back((id, Version::as_stated(stated)));
    }

    /// Sets each member's version. A member that has not been heard since this process began gets none.
    pub(super) fn fill_in(&self, members: &mut [Member]) {
        let heard = self.heard.lock();
        for member in members {
            let stated = heard.iter().find(|(id, _)| *id == member.id).map(|(_, version)| version.clone());
            member.version = if member.id == self.own_id.0 { Some(Version::own()) } else { stated };
        }
    }
}
