//! The facts that `gather` collects and `checks` turns into findings.

use std::{fmt, path::PathBuf};

use capstan_proto::{
    failure::Failure,
    member::Label,
    v1::{Examination, GetStatusResponse, Version},
};

pub(super) struct Facts {
    pub(super) file: FileFacts,
    /// The leader's status, or the reason why no leader gave it.
    pub(super) status: Result<GetStatusResponse, Failure>,
    /// Coordinators, then nodes, then gateways.
    pub(super) servers: Vec<Server>,
    /// Whether the members were asked to ping each other.
    pub(super) tried_links: bool,
    pub(super) unrated: Unrated,
}

/// The objects that have a type of video or audio but no bit rate.
#[derive(Default)]
pub(super) struct Unrated {
    pub(super) count: u64,
    /// The first few, as `BUCKET/KEY`.
    pub(super) names: Vec<String>,
    /// Whether the search ran out of time before it had seen every object.
    pub(super) is_partial: bool,
}

impl Facts {
    /// The name by which a command finds this server, and no other of its kind.
    pub(super) fn word(&self, server: &Server) -> String {
        server.label().word(self.servers.iter().filter(|other| other.kind == server.kind).map(Server::label))
    }
}

/// Facts about the cluster file that the doctor was given.
#[derive(Default)]
pub(super) struct FileFacts {
    pub(super) path: PathBuf,
    /// Its permission bits.
    pub(super) mode: u32,
    pub(super) coordinators: Vec<String>,
    /// Whether no coordinator answered at any of the addresses in the file.
    pub(super) is_stale: bool,
    /// The time left and the whole lifetime are both 0 if the file holds the cluster's secret, which does not expire.
    pub(super) credentials_left_s: u64,
    pub(super) credentials_life_s: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Coordinator,
    Node,
    Gateway,
}

impl Kind {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Coordinator => "coordinator",
            Self::Node => "node",
            Self::Gateway => "gateway",
        }
    }
}

/// One coordinator, node or gateway.
pub(super) struct Server {
    pub(super) kind: Kind,
    /// 0 for a gateway, and for a coordinator that is known only from the cluster file.
    pub(super) id: u64,
    /// The name of its machine, or empty.
    pub(super) name: String,
    /// `HOST:PORT`, or for a gateway its URL.
    pub(super) address: String,
    pub(super) domain: String,
    /// Whether the leader hears from it. This is `None` if there is no leader.
    pub(super) is_heard: Option<bool>,
    pub(super) version: Option<Version>,
    /// This is 0 if there is no limit, or the limit is unknown.
    pub(super) open_files_limit: u64,
    pub(super) answer: Result<Answer, Failure>,
}

#[derive(Default)]
pub(super) struct Answer {
    /// This is `None` for a gateway, which has no gRPC port to ask.
    pub(super) examination: Option<Examination>,
    pub(super) clock: Option<Clock>,
}

/// A server's clock, compared with this machine's.
#[derive(Clone, Copy, Default)]
pub(super) struct Clock {
    pub(super) ahead_ms: i64,
    /// How far off the reading may be, either way.
    pub(super) uncertainty_ms: i64,
}

impl Server {
    /// Describes a server that has not been asked yet.
    pub(super) fn new(kind: Kind, id: u64, address: &str) -> Self {
        Self {
            kind,
            id,
            name: String::new(),
            address: address.to_owned(),
            domain: String::new(),
            is_heard: None,
            version: None,
            open_files_limit: 0,
            answer: Err(Failure::unavailable("no answer")),
        }
    }

    pub(super) fn label(&self) -> Label<'_> {
        Label::new(self.id, &self.name, &self.address)
    }

    pub(super) fn examination(&self) -> Option<&Examination> {
        self.answer.as_ref().ok()?.examination.as_ref()
    }

    pub(super) fn clock(&self) -> Option<Clock> {
        self.answer.as_ref().ok()?.clock
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.kind.name(), self.label())
    }
}
