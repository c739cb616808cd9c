//! What a survey finds, before any judgement.

use std::{fmt, path::PathBuf};

use capstan_proto::{
    failure::Failure,
    member::Label,
    v1::{Examination, GetStatusResponse, Version},
};

pub(super) struct Facts {
    pub(super) file: FileFacts,
    /// Or why no leader gave it.
    pub(super) status: Result<GetStatusResponse, Failure>,
    /// Coordinators, then nodes, then gateways.
    pub(super) patients: Vec<Patient>,
    /// The members were asked to ping each other.
    pub(super) tried_links: bool,
}

impl Facts {
    /// What a command takes for this member, and for no other of its kind.
    pub(super) fn word(&self, patient: &Patient) -> String {
        patient.label().word(self.patients.iter().filter(|other| other.kind == patient.kind).map(Patient::label))
    }
}

/// Of the cluster file in use here.
#[derive(Default)]
pub(super) struct FileFacts {
    pub(super) path: PathBuf,
    /// Its permission bits.
    pub(super) mode: u32,
    pub(super) coordinators: Vec<String>,
    /// No coordinator answered at any of those.
    pub(super) is_stale: bool,
    /// Both 0 for the cluster's secret.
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

/// One member.
pub(super) struct Patient {
    pub(super) kind: Kind,
    /// 0 for a gateway, and for a coordinator that is known only from the cluster file.
    pub(super) id: u64,
    /// Its machine's, or empty.
    pub(super) name: String,
    /// A gateway's is its URL.
    pub(super) address: String,
    pub(super) domain: String,
    /// Whether the leader hears from it. `None` with no leader.
    pub(super) is_heard: Option<bool>,
    pub(super) version: Option<Version>,
    /// 0 if there is none, or it is unknown.
    pub(super) open_files_limit: u64,
    pub(super) visit: Result<Visit, Failure>,
}

#[derive(Default)]
pub(super) struct Visit {
    /// A gateway has none.
    pub(super) examination: Option<Examination>,
    pub(super) clock: Option<Clock>,
}

/// A clock, against this machine's.
#[derive(Clone, Copy, Default)]
pub(super) struct Clock {
    pub(super) ahead_ms: i64,
    /// How far off the reading may be, either way.
    pub(super) doubt_ms: i64,
}

impl Patient {
    /// One that has yet to be visited.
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
            visit: Err(Failure::unavailable("no answer")),
        }
    }

    pub(super) fn label(&self) -> Label<'_> {
        Label::new(self.id, &self.name, &self.address)
    }

    pub(super) fn examination(&self) -> Option<&Examination> {
        self.visit.as_ref().ok()?.examination.as_ref()
    }

    pub(super) fn clock(&self) -> Option<Clock> {
        self.visit.as_ref().ok()?.clock
    }
}

impl fmt::Display for Patient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.kind.name(), self.label())
    }
}
