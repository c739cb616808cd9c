//! The formats of commands, and the rules that keep a cluster of mixed releases running during an upgrade.
//!
//! A coordinator must stop at a command that it does not understand, because skipping the command would make its
//! catalogue differ from the others. So the leader proposes a new kind of change only when every member can apply it.

use capstan_proto::{
    failure::Failure,
    limits::PAGE_BLOCKS,
    v1::{Member, Reason},
    version::OLDEST_PROTOCOL,
};

use crate::stored::{
    commands::{Command, Run, command::Change},
    records::Totals,
};

/// The newest format of commands and records that this release reads and writes.
pub(super) const FORMAT: u32 = 5;

/// What a coordinator must support in order to apply a change.
struct Requirement {
    /// The oldest protocol whose coordinators can apply the change.
    protocol: u32,
    format: u32,
}

const BEFORE_CREDENTIALS: Requirement = Requirement { protocol: 0, format: 3 };
const WITH_CREDENTIALS: Requirement = Requirement { protocol: 1, format: 4 };
const SINCE_0_1_1: Requirement = Requirement { protocol: 2, format: 5 };
/// Once a command of this format has been applied, no coordinator of 0.1.0 applies any later command. So from then on
/// commands of older formats follow the rules of 0.1.1 too, while the earlier log replays as it always did.
pub(super) const UPGRADED_FORMAT: u32 = SINCE_0_1_1.format;
const _: () = assert!(SINCE_0_1_1.format == FORMAT, "a new format needs a `Requirement`, and a new protocol");

impl Command {
    pub(crate) fn new(change: Change, unix_ms: u64) -> Self {
        Self { format: change.requirement().format, unix_ms, change: Some(change) }
    }
}

impl Change {
    /// A change is written in the oldest format that can express it, so that an upgraded leader stops no older
    /// follower.
    fn requirement(&self) -> Requirement {
        match self {
            Self::CreateInvitation(_)
            | Self::RevokeInvitations(_)
            | Self::IssueCredentials(_)
            | Self::RevokeCredentials(_)
            // Removing a node's last disk revokes the node's credentials.
            | Self::RemoveDisks(_) => WITH_CREDENTIALS,
            Self::CreateBucket(command) if command.layout.is_some_and(|it| it.group().is_some()) => SINCE_0_1_1,
            Self::BeginUpload(command) if command.upload.layout.group().is_some() => SINCE_0_1_1,
            Self::Relayout(command) if command.layout.group().is_some() => SINCE_0_1_1,
            Self::RunDeferred(()) | Self::NoteUse(_) => SINCE_0_1_1,
            Self::Relayout(command) if command.layout.copyset_seed != 0 => SINCE_0_1_1,
            Self::RecordBlocks(run) if run.needs_upgrade() => SINCE_0_1_1,
            Self::SetObjectTags(_) | Self::SetBucketProperties(_) => SINCE_0_1_1,
            Self::CommitUpload(command) if !command.metadata.tags.is_empty() => SINCE_0_1_1,
            Self::CreateMultipart(command) if !command.upload.description.metadata.tags.is_empty() => SINCE_0_1_1,
            Self::CreateKey(command) if command.key.is_narrow() => SINCE_0_1_1,
            Self::SetNames(_) | Self::SetIndex(_) => SINCE_0_1_1,
            Self::CommitUpload(command) if command.indexed.is_some() => SINCE_0_1_1,
            Self::CompleteMultipart(command) if command.indexed.is_some() => SINCE_0_1_1,
            Self::RecordKeys(_) | Self::Rotate(_) | Self::SealKeys(_) => SINCE_0_1_1,
            Self::RenameObject(_) | Self::RenameFolder(_) | Self::SetMultipartLayout(_) => SINCE_0_1_1,
            Self::Subscribe(_) | Self::Unsubscribe(_) | Self::SetEventRules(_) => SINCE_0_1_1,
            Self::AcknowledgeEvents(_) | Self::SealWebhook(_) => SINCE_0_1_1,
            Self::SetLimits(_) | Self::SetLifecycle(_) | Self::Expire(_) | Self::SetExpiryClock(_) => SINCE_0_1_1,
            Self::BeginRecording(_) | Self::UpdateRecordings(_) => SINCE_0_1_1,
            Self::RevokeLink(_) | Self::RevokeAllLinks(()) => SINCE_0_1_1,
            Self::SetVersioning(_) | Self::RestoreVersion(_) | Self::EmptyTrash(_) => SINCE_0_1_1,
            Self::SetLock(_) | Self::AdvanceLockClock(_) => SINCE_0_1_1,
            Self::CommitUpload(command) if command.lock.is_some() => SINCE_0_1_1,
            Self::CreateMultipart(command) if command.upload.description.lock.is_some() => SINCE_0_1_1,
            Self::UpdateObject(command) if command.target.serial.is_some() => SINCE_0_1_1,
            Self::DeleteObjects(command) if command.targets.iter().any(|it| it.serial.is_some()) => SINCE_0_1_1,
            Self::CreateKey(command) if command.key.is_sealed() => SINCE_0_1_1,
            _ => BEFORE_CREDENTIALS,
        }
    }

    /// Whether the catalogue has reached this change's format already. If so, any coordinator that the change would
    /// stop has stopped before.
    pub(crate) fn is_known_to_catalogue(&self, totals: Totals) -> bool {
        self.requirement().format <= totals.format
    }

    /// Refuses a change that would stop one of `members`. A member that has not been heard from counts as the oldest
    /// release.
    pub(crate) fn check_known_to(&self, members: &[Member]) -> Result<(), Failure> {
        let protocol = |member: &Member| member.version.as_ref().map_or(OLDEST_PROTOCOL, |version| version.protocol);
        let Some(oldest) = members.iter().find(|member| protocol(member) < self.requirement().protocol) else {
            return Ok(());
        };
        let advice = "upgrade and start it first, or remove it";
        let oldest = capstan_proto::member::Label::from(oldest);
        let message = format!("the coordinator {oldest} is not known to be new enough for this; {advice}");
        Err(Failure::new(Reason::Incompatible, message))
    }
}

impl Run {
    /// Whether a coordinator of 0.1.0 would misread the run. That release records only whole pages, and no drains.
    pub(crate) fn needs_upgrade(&self) -> bool {
        self.page.block_count() < PAGE_BLOCKS || self.drains != 0
    }
}
