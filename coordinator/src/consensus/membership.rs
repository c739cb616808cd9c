//! The list of the Raft group's members. It is part of the replicated state, so only entries in the log change it.

use capstan_proto::ids::MemberId;
use protobuf::Message as _;
use raft::eraftpb::{ConfChange, ConfChangeType, ConfState, Entry, EntryType};

use super::kv::ApplyError;
pub(crate) use crate::stored::raft::{MemberRecord, Membership};

/// The number of former members that are remembered, so that they can be told to stop.
const MAX_REMOVED: usize = 1024;

/// A change to one member.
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

/// Decodes an entry that changes the membership.
pub(super) fn conf_change(entry: &Entry) -> Result<ConfChange, ApplyError> {
    // An unknown kind of change must be refused. Otherwise it would be read as the default kind, which is a promotion.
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
    /// Returns a membership whose only member is `id`.
    pub(crate) fn of_founder(id: MemberId, address: &str) -> Self {
        Self { members: vec![MemberRecord { id: id.0, address: address.to_owned(), voter: true }], removed: Vec::new() }
    }

    /// Returns a membership whose only member is `id`, and in which all the present members count as removed.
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

    /// Makes a change, or ignores it if it makes no sense. Returns whether the set of voters or of learners has
    /// changed.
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
