//! Which roles may make which calls. The services themselves check that a client stays within its buckets, and that a
//! node speaks only for itself.

use capstan_proto::v1::Role::{self, Admin, Client, Gateway, Machine, Node};

pub(crate) const JOIN: &str = "/capstan.v1.Enrolment/Join";
/// The calls that need no certificate. Each checks a proof of its own.
pub(crate) const ANONYMOUS: [&str; 3] = [JOIN, "/capstan.v1.Secrets/ProveRotation", "/capstan.v1.Secrets/Rejoin"];

const EVERYONE: &[Role] = &[Machine, Node, Gateway, Client];
const USERS_OF_OBJECTS: &[Role] = &[Machine, Gateway, Client];

/// Whether a role may make a call. A call that is not named here is for administrators alone.
pub(crate) fn allows(role: Role, path: &str) -> bool {
    let (service, method) = path.trim_start_matches('/').split_once('/').unwrap_or_default();
    let roles: &[Role] = match (service.strip_prefix("capstan.v1.").unwrap_or(service), method) {
        ("Blocks", "ReadBlock") | ("Cluster", "ListMembers") | ("Enrolment", "RenewCredentials" | "Join") => EVERYONE,
        ("Secrets", "JoinRotation") => EVERYONE,
        ("Blocks", "WriteBlock") | ("Catalogue" | "Multiparts" | "Playback" | "Versions", _) => USERS_OF_OBJECTS,
        ("Events", "ReadEvents" | "GetEventRules" | "SetEventRules") => USERS_OF_OBJECTS,
        ("Lifecycles", "GetLifecycle" | "SetLifecycle" | "PreviewLimits") => USERS_OF_OBJECTS,
        ("Titles", "GetIndex" | "GetMapExcerpt" | "GetTolerance") => USERS_OF_OBJECTS,
        ("Titles", _) => &[Machine, Gateway],
        ("Viewings", "ListViewings" | "EndViewings") => &[],
        ("Viewings", _) => &[Machine, Gateway],
        ("Cluster", "RegisterNode" | "ReportNode") => &[Machine, Node],
        ("Cluster", "GetStatus") | ("Checkup", _) => &[Machine, Node, Gateway],
        ("Seats", "OfferSeat") => &[Machine],
        ("Tails", "AppendTail" | "ReadTail") => USERS_OF_OBJECTS,
        ("Recordings", "ListRecordings") => &[Machine, Gateway],
        ("Recordings", _) => USERS_OF_OBJECTS,
        ("Properties" | "Windows", _) => USERS_OF_OBJECTS,
        ("Keys", "GetKey") => &[Machine, Gateway],
        _ if service.starts_with("grpc.health.") || service.starts_with("grpc.reflection.") => EVERYONE,
        _ => &[],
    };
    role == Admin || roles.contains(&role)
}

/// Whether a call can give its caller a certificate, an invitation or the secret.
pub(crate) fn gives_credentials(path: &str) -> bool {
    path.starts_with("/capstan.v1.Enrolment/") || path.starts_with("/capstan.v1.Seats/")
}
