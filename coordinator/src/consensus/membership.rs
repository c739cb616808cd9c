//! Who the members are. Part of the replicated state, changed only by entries in the log.

use capstan_proto::ids::MemberId;
use protobuf::Message as _;
use raft::eraftpb::{ConfChange, ConfChangeType, ConfState, Entry, EntryType};

use super::kv::ApplyError;
pub(crate) use crate::stored::raft::{MemberRecord, Membership};

/// Former members that are remembered, so that they can be told to stop.
const MAX_REMOVED: usize = 1024;

/// One step from a membership to the next.
#[derive(Clone, Debug)]
pub(crate) enum Change {
    /// Adds a learner, or gives a member a new address.
    Add {
        id: u64,
        address: String,
    },
    Promote {
        id: u64,
    },
    Remove {
        id: u64,
    },
}

/// What an entry that is not a command holds.
pub(super) fn conf_change(entry: &Entry) -> Result<ConfChange, ApplyError> {
    // A kind of change that is unknown here would otherwise be read as the default, a promotion.
    let is_known = |change: &ConfChange| change.unknown_fields.iter().next().is_none();
    let encoded = ConfChange::parse_from_bytes(&entry.data).ok().filter(is_known);
    encoded.filter(|_| entry.entry_type == EntryType::EntryConfChange).ok_or(ApplyError::TooNew)
}

impl Change {
    pub(super) fn encode(&self) -> ConfChange {
        let (change_type, node_id, address) = match self {
            Self::Add { id, address } => (ConfChangeType::AddLearnerNode, *id, address.clone()),
            Self::Promote { id } => (ConfChangeType::AddNode, *id, String::new()),
            Self::Remove { id } => (ConfChangeType::RemoveNode, *id, String::new()),
        };
        ConfChange { change_type, node_id, context: address.into(), ..ConfChange::default() }
    }

    pub(super) fn decode(change: &ConfChange) -> Self {
        let id = change.node_id;
        match change.change_type {
            ConfChangeType::AddLearnerNode => {
                Self::Add { id, address: String::from_utf8_lossy(&change.context).into_owned() }
            }
            ConfChangeType::AddNode => Self::Promote { id },
            ConfChangeType::RemoveNode => Self::Remove { id },
        }
    }
}

impl Membership {
    /// A cluster of one.
    pub(crate) fn of_founder(id: MemberId, address: &str) -> Self {
        Self { members: vec![MemberRecord { id: id.0, address: address.to_owned(), voter: true }], removed: Vec::new() }
    }

    /// A cluster of one, from which all of these have been removed.
    pub(super) fn succeeded_by(self, id: MemberId, address: &str) -> Self {
        let mut removed = self.removed;
        removed.extend(self.members.iter().map(|member| member.id));
        removed.drain(..removed.len().saturating_sub(MAX_REMOVED));
        Self { removed, ..Self::of_founder(id, address) }
    }

    pub(crate) fn member(&self, id: u64) -> Option<&MemberRecord> {
        self.members.iter().find(|member| member.id == id)
    }

    pub(crate) fn voters(&self) -> impl Iterator<Item = u64> {
        self.members.iter().filter(|member| member.voter).map(|member| member.id)
    }

    pub(super) fn conf_state(&self) -> ConfState {
        ConfState::from((self.voters(), self.members.iter().filter(|member| !member.voter).map(|member| member.id)))
    }

    /// Makes a change if it makes sense. Returns whether the voters or the learners are now others.
    pub(super) fn apply(&mut self, change: Change) -> bool {
        let (Change::Add { id, .. } | Change::Promote { id } | Change::Remove { id }) = change;
        match (change, self.members.iter().position(|member| member.id == id)) {
            (Change::Add { address, .. }, Some(at)) => {
                self.members[at].address = address;
                false
            }
            (Change::Add { address, .. }, None) if !self.removed.contains(&id) => {
                self.members.push(MemberRecord { id, address, voter: false });
                true
            }
            (Change::Promote { .. }, Some(at)) => !std::mem::replace(&mut self.members[at].voter, true),
            (Change::Remove { .. }, Some(at)) if self.voters().any(|voter| voter != id) => {
                self.members.remove(at);
                if self.removed.len() == MAX_REMOVED {
                    self.removed.remove(0);
                }
                self.removed.push(id);
                true
            }
            _ => false,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_of_members_from_a_newer_release_is_not_guessed_at() {
        let entry =
            |data: Vec<u8>| Entry { entry_type: EntryType::EntryConfChange, data: data.into(), ..Entry::default() };
        let known = Change::Promote { id: 7 }.encode().write_to_bytes().unwrap();
        assert!(conf_change(&entry(known.clone())).is_ok());
        // Field 2 is the kind of change.
        assert!(matches!(conf_change(&entry([known, vec![2 << 3, 9]].concat())), Err(ApplyError::TooNew)));
    }
}
