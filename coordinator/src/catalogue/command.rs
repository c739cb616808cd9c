//! What the log holds. These messages are a file format: a tag never changes its meaning.

use capstan_proto::{
    failure::Failure,
    limits::PAGE_BLOCKS,
    v1::{LinkInfo, Member, Reason},
    version::OLDEST_PROTOCOL,
};
use prost::{Message, Oneof};

use super::{
    credentials::{Credentials, Invitation, RevokeInvitations},
    details::{Condition, DeleteObjects, Digests, Metadata, UpdateBucket, UpdateObject},
    keys::{CreateKey, DeleteKey, SealKeys},
    multipart::{AbortMultipart, CompleteMultipart, CreateMultipart},
    names::SetNames,
    page::Page,
    records::{Bucket, Layout, Mark, Object, Popularity, Rate, Totals, Upload},
    rotation::{RecordKeys, Rotate},
};

/// The newest format of commands and records that this release reads and writes.
pub(super) const FORMAT: u32 = 5;

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Command {
    #[prost(uint32, tag = 1)]
    pub(super) format: u32,
    /// The leader's clock. Applying a command only ever records it.
    #[prost(uint64, tag = 2)]
    pub(super) unix_ms: u64,
    #[prost(
        oneof = "Change",
        tags = "3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 30, 31, 32, 33, 34, 35, 40, 41, 42, 43, 44, 50"
    )]
    pub(super) change: Option<Change>,
}

impl Command {
    pub(crate) fn new(change: Change, unix_ms: u64) -> Self {
        Self { format: change.era().format, unix_ms, change: Some(change) }
    }
}

/// When a kind of change, or a field of one, came in.
struct Era {
    /// Coordinators of this protocol and later ones can apply it.
    protocol: u32,
    format: u32,
}

const BEFORE_CREDENTIALS: Era = Era { protocol: 0, format: 3 };
const WITH_CREDENTIALS: Era = Era { protocol: 1, format: 4 };
const SINCE_0_1_1: Era = Era { protocol: 2, format: 5 };
/// Once a command of this format has been applied, no coordinator of 0.1.0 applies any later one. So from then on
/// commands of older formats follow the rules of 0.1.1 too, while the log before it replays as it always did.
pub(super) const UPGRADED_FORMAT: u32 = SINCE_0_1_1.format;
const _: () = assert!(SINCE_0_1_1.format == FORMAT, "a new format needs an era, and a new protocol");

impl Change {
    /// A change is written in the oldest format that holds it, so that an upgraded leader stops no follower.
    fn era(&self) -> Era {
        match self {
            Self::CreateInvitation(_)
            | Self::RevokeInvitations(_)
            | Self::IssueCredentials(_)
            | Self::RevokeCredentials(_)
            // It revokes a node that is left with none.
            | Self::RemoveDisks(_) => WITH_CREDENTIALS,
            Self::RunDeferred(()) => SINCE_0_1_1,
            Self::RecordBlocks(run) if run.needs_upgrade() => SINCE_0_1_1,
            Self::SetNames(_) => SINCE_0_1_1,
            Self::RecordKeys(_) | Self::Rotate(_) | Self::SealKeys(_) => SINCE_0_1_1,
            Self::RevokeLink(_) | Self::RevokeAllLinks(()) => SINCE_0_1_1,
            Self::CreateKey(command) if command.key.is_sealed() => SINCE_0_1_1,
            _ => BEFORE_CREDENTIALS,
        }
    }

    /// Whether the catalogue has this change's format already, so that it can stop no coordinator that is not stopped.
    pub(crate) fn is_known_to_catalogue(&self, totals: Totals) -> bool {
        self.era().format <= totals.format
    }

    /// Refuses a change at which one of `members` would have to stop. One that is unheard may be as old as any can be.
    pub(crate) fn check_known_to(&self, members: &[Member]) -> Result<(), Failure> {
        let protocol = |member: &Member| member.version.as_ref().map_or(OLDEST_PROTOCOL, |version| version.protocol);
        let Some(oldest) = members.iter().find(|member| protocol(member) < self.era().protocol) else { return Ok(()) };
        let advice = "upgrade and start it first, or remove it";
        let oldest = capstan_proto::member::Label::from(oldest);
        let message = format!("the coordinator {oldest} is not known to be new enough for this; {advice}");
        Err(Failure::new(Reason::Incompatible, message))
    }
}

#[derive(Clone, PartialEq, Oneof)]
pub(crate) enum Change {
    #[prost(message, tag = 3)]
    CreateBucket(CreateBucket),
    #[prost(message, tag = 4)]
    DeleteBucket(DeleteBucket),
    #[prost(message, tag = 5)]
    BeginUpload(BeginUpload),
    #[prost(message, tag = 6)]
    RecordBlocks(Run),
    #[prost(message, tag = 7)]
    CommitUpload(CommitUpload),
    #[prost(fixed64, tag = 8)]
    AbortUpload(u64),
    #[prost(message, tag = 9)]
    DeleteObject(DeleteObject),
    #[prost(message, tag = 10)]
    RegisterNode(RegisterNode),
    #[prost(message, tag = 50)]
    SetNames(SetNames),
    #[prost(message, tag = 11)]
    Free(Free),
    #[prost(message, tag = 12)]
    Swept(Swept),
    #[prost(fixed64, tag = 13)]
    AddSession(u64),
    #[prost(message, tag = 14)]
    RemoveSessions(RemoveSessions),
    #[prost(message, tag = 15)]
    Remap(Remap),
    #[prost(message, tag = 16)]
    SetCopies(SetCopies),
    #[prost(bool, tag = 17)]
    PauseRebalance(bool),
    #[prost(message, tag = 18)]
    DrainDisks(DrainDisks),
    #[prost(message, tag = 19)]
    RemoveDisks(RemoveDisks),
    #[prost(message, tag = 20)]
    Relayout(Relayout),
    #[prost(message, tag = 21)]
    Boost(Boost),
    #[prost(message, tag = 22)]
    SetPopularity(Popularity),
    #[prost(message, tag = 23)]
    UpdateBucket(UpdateBucket),
    #[prost(message, tag = 24)]
    UpdateObject(UpdateObject),
    #[prost(message, tag = 25)]
    DeleteObjects(DeleteObjects),
    #[prost(message, tag = 26)]
    CreateMultipart(CreateMultipart),
    #[prost(message, tag = 27)]
    CompleteMultipart(CompleteMultipart),
    #[prost(message, tag = 28)]
    AbortMultipart(AbortMultipart),
    #[prost(message, tag = 29)]
    CreateKey(CreateKey),
    #[prost(message, tag = 30)]
    DeleteKey(DeleteKey),
    #[prost(message, tag = 31)]
    CreateInvitation(Invitation),
    #[prost(message, tag = 32)]
    RevokeInvitations(RevokeInvitations),
    #[prost(message, tag = 33)]
    IssueCredentials(Credentials),
    #[prost(fixed64, tag = 34)]
    RevokeCredentials(u64),
    /// Goes on with work that was too much for one command. The first one also upgrades the catalogue.
    #[prost(message, tag = 35)]
    RunDeferred(()),
    #[prost(message, tag = 40)]
    RecordKeys(RecordKeys),
    #[prost(message, tag = 41)]
    Rotate(Rotate),
    #[prost(message, tag = 42)]
    SealKeys(SealKeys),
    #[prost(message, tag = 43)]
    RevokeLink(LinkInfo),
    #[prost(message, tag = 44)]
    RevokeAllLinks(()),
}

impl Change {
    /// Whether it adds to the library. The rest must work even when the coordinator's disk is nearly full.
    pub(crate) fn adds_data(&self) -> bool {
        match self {
            Self::CreateBucket(_) | Self::BeginUpload(_) | Self::RecordBlocks(_) | Self::CommitUpload(_) => true,
            Self::CreateMultipart(_) | Self::CompleteMultipart(_) | Self::CreateKey(_) => true,
            Self::UpdateObject(update) => update.description.is_some(),
            Self::UpdateBucket(update) => update.cors.as_ref().is_some_and(|cors| !cors.is_empty()),
            _ => false,
        }
    }
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct CreateBucket {
    #[prost(fixed64, tag = 1)]
    pub(super) request_id: u64,
    #[prost(string, tag = 2)]
    pub(super) name: String,
    #[prost(bool, tag = 3)]
    pub(super) public: bool,
    #[prost(message, optional, tag = 4)]
    pub(super) layout: Option<Layout>,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct DeleteBucket {
    #[prost(fixed64, tag = 1)]
    pub(super) request_id: u64,
    #[prost(string, tag = 2)]
    pub(super) name: String,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct BeginUpload {
    #[prost(fixed64, tag = 1)]
    pub(crate) blob_id: u64,
    #[prost(message, required, tag = 2)]
    pub(crate) upload: Upload,
}

/// A page of an upload from its start, as far as it is written.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Run {
    #[prost(fixed64, tag = 1)]
    pub(crate) blob_id: u64,
    #[prost(uint32, tag = 2)]
    pub(crate) first_index: u32,
    #[prost(message, required, tag = 3)]
    pub(crate) page: Page,
    /// All later blocks were placed after so many orders to drain.
    #[prost(uint64, tag = 35)]
    pub(crate) drains: u64,
}

impl Run {
    /// 0.1.0 records only whole pages, and nothing about drains.
    pub(crate) fn needs_upgrade(&self) -> bool {
        self.page.block_count() < PAGE_BLOCKS || self.drains != 0
    }
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct CommitUpload {
    #[prost(message, required, tag = 1)]
    pub(crate) run: Run,
    #[prost(uint64, tag = 2)]
    pub(super) size: u64,
    #[prost(fixed32, tag = 3)]
    pub(super) checksum: u32,
    #[prost(string, tag = 4)]
    pub(super) content_type: String,
    #[prost(message, optional, tag = 5)]
    pub(super) rate: Option<Rate>,
    #[prost(message, required, tag = 6)]
    pub(super) metadata: Metadata,
    #[prost(bool, tag = 7)]
    pub(super) public: bool,
    #[prost(message, required, tag = 8)]
    pub(super) digests: Digests,
    #[prost(message, required, tag = 9)]
    pub(super) condition: Condition,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct DeleteObject {
    #[prost(fixed64, tag = 1)]
    pub(super) request_id: u64,
    #[prost(string, tag = 2)]
    pub(super) bucket: String,
    #[prost(string, tag = 3)]
    pub(super) key: String,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct RegisterNode {
    #[prost(fixed64, tag = 1)]
    pub(super) node_id: u64,
    #[prost(string, tag = 2)]
    pub(super) address: String,
    #[prost(message, repeated, tag = 3)]
    pub(super) disks: Vec<Label>,
    #[prost(string, tag = 4)]
    pub(super) domain: String,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Label {
    #[prost(fixed64, tag = 1)]
    pub(super) label_id: u64,
    #[prost(string, tag = 2)]
    pub(super) path: String,
    #[prost(uint64, tag = 3)]
    pub(super) capacity_bytes: u64,
    /// 0 if the label has none yet.
    #[prost(uint32, tag = 4)]
    pub(super) disk_id: u32,
}

/// Takes blobs out of the map and appends them to the garbage log. An id that is no longer what its list says is
/// skipped, so an upload that commits at the last moment is safe.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Free {
    #[prost(fixed64, repeated, tag = 1)]
    pub(crate) upload_ids: Vec<u64>,
    #[prost(fixed64, repeated, tag = 2)]
    pub(crate) retired_ids: Vec<u64>,
}

/// Records how far disks have got in the garbage log, and trims what all have passed.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Swept {
    #[prost(btree_map = "uint32, uint64", tag = 1)]
    pub(crate) positions: std::collections::BTreeMap<u32, u64>,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct RemoveSessions {
    #[prost(fixed64, repeated, tag = 1)]
    pub(crate) session_ids: Vec<u64>,
}

/// Records the work of maintenance. It has no effect unless its mark is the latest yet, so it takes effect at most
/// once, and never after a later one.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Remap {
    #[prost(message, required, tag = 1)]
    pub(crate) mark: Mark,
    /// In order of block.
    #[prost(message, repeated, tag = 2)]
    pub(crate) relocations: Vec<Relocation>,
    #[prost(uint64, tag = 3)]
    pub(crate) copied_bytes: u64,
    #[prost(fixed64, tag = 4)]
    pub(crate) balanced_for: u64,
    #[prost(uint32, repeated, tag = 5)]
    pub(crate) gone_disk_ids: Vec<u32>,
    #[prost(message, repeated, tag = 6)]
    pub(crate) switches: Vec<Switch>,
}

/// Puts a version's layout in force on a ring. Skipped if the version has since been given another shape.
#[derive(Clone, Copy, PartialEq, Message)]
pub(crate) struct Switch {
    #[prost(fixed64, tag = 1)]
    pub(crate) version_id: u64,
    #[prost(message, required, tag = 2)]
    pub(crate) layout: Layout,
}

/// Skipped unless the block is of a current version or an upload, and on exactly the old disks, and the new ones exist.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Relocation {
    #[prost(fixed64, tag = 1)]
    pub(crate) blob_id: u64,
    #[prost(uint32, tag = 2)]
    pub(crate) index: u32,
    #[prost(uint32, repeated, tag = 3)]
    pub(crate) old_disk_ids: Vec<u32>,
    #[prost(uint32, repeated, tag = 4)]
    pub(crate) new_disk_ids: Vec<u32>,
}

/// Only in logs of format 1.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct SetCopies {
    #[prost(string, tag = 1)]
    pub(super) bucket: String,
    #[prost(string, tag = 2)]
    pub(super) key: String,
    #[prost(double, tag = 3)]
    pub(super) copies: f64,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Relayout {
    #[prost(string, tag = 1)]
    pub(crate) bucket: String,
    /// Empty for the bucket itself.
    #[prost(string, tag = 2)]
    pub(crate) key: String,
    /// The command is refused if the key has another by now.
    #[prost(fixed64, tag = 3)]
    pub(crate) version_id: u64,
    #[prost(message, required, tag = 4)]
    pub(crate) layout: Layout,
}

/// Versions that gain and lose the copy for their popularity.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Boost {
    #[prost(fixed64, repeated, tag = 1)]
    pub(crate) gain_ids: Vec<u64>,
    #[prost(fixed64, repeated, tag = 2)]
    pub(crate) lose_ids: Vec<u64>,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct DrainDisks {
    #[prost(uint32, repeated, tag = 1)]
    pub(crate) disk_ids: Vec<u32>,
    #[prost(bool, tag = 2)]
    pub(crate) cancel: bool,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct RemoveDisks {
    /// The command is refused if the map puts anything on one of these.
    #[prost(uint32, repeated, tag = 1)]
    pub(crate) empty_disk_ids: Vec<u32>,
    #[prost(uint32, repeated, tag = 2)]
    pub(crate) dead_disk_ids: Vec<u32>,
}

/// The outcome of a command. Each fills in only its own fields.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Reply {
    /// A `Reason`, or 0 for success.
    #[prost(int32, tag = 1)]
    pub(super) refusal: i32,
    #[prost(string, tag = 2)]
    pub(super) complaint: String,
    #[prost(message, required, tag = 3)]
    pub(crate) bucket: Bucket,
    #[prost(string, tag = 4)]
    pub(crate) bucket_name: String,
    #[prost(string, tag = 5)]
    pub(crate) key: String,
    #[prost(message, required, tag = 6)]
    pub(crate) object: Object,
    #[prost(uint32, repeated, tag = 7)]
    pub(crate) disk_ids: Vec<u32>,
    /// For each key of a batch, as `refusal` is for the whole.
    #[prost(int32, repeated, tag = 8)]
    pub(crate) refusals: Vec<i32>,
    #[prost(fixed64, tag = 9)]
    pub(crate) multipart_id: u64,
}

impl Reply {
    pub(super) fn refusing(failure: Failure) -> Self {
        Self { refusal: failure.reason.into(), complaint: failure.message, ..Self::default() }
    }

    pub(super) fn of_bucket(bucket: Bucket) -> Self {
        Self { bucket, ..Self::default() }
    }

    pub(super) fn of_object(bucket_name: String, key: String, object: Object) -> Self {
        Self { bucket_name, key, object, ..Self::default() }
    }

    pub(super) fn of_disks(disk_ids: Vec<u32>) -> Self {
        Self { disk_ids, ..Self::default() }
    }

    pub(crate) fn into_result(self) -> Result<Self, Failure> {
        match self.refusal {
            0 => Ok(self),
            reason => Err(Failure::new(reason.try_into().unwrap_or(Reason::Internal), self.complaint)),
        }
    }
}
