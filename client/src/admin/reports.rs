//! What the cluster reports about itself, as the messages of its gRPC interface.
//!
//! The `.proto` files are a stable interface: a field keeps its name, type and meaning. **Later releases may add
//! fields and enum values**, and that does not count as a breaking change. So read fields by name, end a struct
//! pattern with `..` and a struct literal with `..Default::default()`, and give a `match` a wildcard arm.
//!
//! An enum field is stored as an `i32`. The method with the field's name, such as [`DiskStatus::role`], returns the enum.

pub use capstan_proto::v1::{
    AwaitCountResponse as Progress, BackupStatus, Band, BandSpace, CredentialsInfo, DiskAddress, DiskFooting, DiskKind,
    DiskProfile, DiskReport, DiskRole, DiskState, DiskStatus, DriveCondition, DriveHealth, EventRule, Examination,
    GetStatusResponse as Status, InvitationInfo, KindEvidence, LimitsPreview, ListViewingsResponse as Viewers,
    MaintenanceStatus, Member, NodeStatus, OpeningsReport, Outlet as GatewayStatus, PlatterReport, PlatterScheme,
    PopularityResponse as Popularity, QueueReport, Refusal, Rights, Role, RotateSecretResponse as Rotation, Scheduler,
    StreamStatus, Tolerance, Version, Viewing, ViewingStatus, Visit, Webhook, Zone,
};
