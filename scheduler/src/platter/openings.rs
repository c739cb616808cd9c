//! Where a disk keeps start-up replicas, as the flag `--openings` gives it.
//!
//! A title's *opening* is its first few blocks. Chang and Garcia-Molina replicate them so that a new viewer need not
//! wait for the arm to reach the title's own first block.

use std::{fmt, path::PathBuf, str::FromStr};

use capstan_proto::{limits::MIB, names::excerpt, platter::PlatterError, units::parse_bytes};

/// How many of a title's first blocks are kept in memory or on another disk. These fill a stream's buffer, so the stream
/// asks for its next block a whole block ahead, like any stream that is playing.
pub const OPENING_BLOCKS: u32 = 2;
/// How many copies of each title's opening are spread round the bands, unless the operator chooses another number.
pub const DEFAULT_SPREAD_COPIES: usize = 3;
const DEFAULT_MEMORY_BYTES: u64 = 256 << 20;
const DEFAULT_DISK_BYTES: u64 = 4 << 30;

/// Where a disk keeps extra copies of its titles' first blocks, and how much space those copies may take.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Openings {
    /// `none`: there are no replicas.
    None,
    /// `memory[:SIZE]`: the replicas are in the node's memory.
    Memory {
        /// By default, 256 MiB.
        budget_bytes: u64,
    },
    /// `spread[:M[:SIZE]]`: the replicas are spread round the disk's own zones or regions.
    Spread {
        /// The number of copies of each title. By default it is 3, if the tour has room for them.
        copies: Option<usize>,
        /// By default, a sixteenth of the disk.
        budget_bytes: Option<u64>,
    },
    /// `disk:PATH[:SIZE]`: the replicas are on another device.
    Disk {
        /// A folder on that device, which several disks may share.
        path: PathBuf,
        /// By default, 4 GiB.
        budget_bytes: u64,
    },
}

impl Openings {
    /// Applies `resolve` to the folder of `disk:PATH`. Parsing leaves that as it was typed, since this crate uses no files.
    pub fn map_path(self, resolve: fn(PathBuf) -> PathBuf) -> Self {
        match self {
            Self::Disk { path, budget_bytes } => Self::Disk { path: resolve(path), budget_bytes },
            other => other,
        }
    }
}

fn parse_budget(text: &str) -> Result<u64, PlatterError> {
    match parse_bytes(text).map_err(|error| PlatterError(error.to_string()))? {
        bytes if bytes < MIB.into() => Err(PlatterError("openings need a budget of at least 1MiB".to_owned())),
        bytes => Ok(bytes),
    }
}

impl FromStr for Openings {
    type Err = PlatterError;

    fn from_str(text: &str) -> Result<Self, PlatterError> {
        let forms = "memory[:SIZE], spread[:M[:SIZE]], disk:PATH[:SIZE] or none";
        let unreadable = || PlatterError(format!("{} is not a place for openings; use {forms}", excerpt(text)));
        if let Some(place) = text.strip_prefix("disk:") {
            // A colon before the last slash is part of the path.
            let (path, budget_bytes) = match place.rsplit_once(':') {
                Some((path, size)) if !size.contains('/') => (path, parse_budget(size)?),
                _ => (place, DEFAULT_DISK_BYTES),
            };
            return if path.is_empty() {
                Err(unreadable())
            } else {
                Ok(Self::Disk { path: path.into(), budget_bytes })
            };
        }
        let count = |text: &str| text.parse().ok().filter(|&copies: &usize| copies > 0).ok_or_else(unreadable);
        Ok(match text.split(':').collect::<Vec<_>>()[..] {
            ["none"] => Self::None,
            ["memory"] => Self::Memory { budget_bytes: DEFAULT_MEMORY_BYTES },
            ["memory", size] => Self::Memory { budget_bytes: parse_budget(size)? },
            ["spread"] => Self::Spread { copies: None, budget_bytes: None },
            ["spread", copies] => Self::Spread { copies: Some(count(copies)?), budget_bytes: None },
            ["spread", copies, size] => {
                Self::Spread { copies: Some(count(copies)?), budget_bytes: Some(parse_budget(size)?) }
            }
            _ => return Err(unreadable()),
        })
    }
}

/// Formats a size so that parsing it gives exactly the same number.
fn exact(bytes: u64) -> String {
    let units = [(30, "GiB"), (20, "MiB")];
    let (shift, unit) = units.into_iter().find(|(shift, _)| bytes.trailing_zeros() >= *shift).unwrap_or((0, "B"));
    format!("{}{unit}", bytes >> shift)
}

impl fmt::Display for Openings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::None => write!(f, "none"),
            Self::Memory { budget_bytes } => write!(f, "memory:{}", exact(*budget_bytes)),
            Self::Spread { copies: None, .. } => write!(f, "spread"),
            Self::Spread { copies: Some(copies), budget_bytes: None } => write!(f, "spread:{copies}"),
            Self::Spread { copies: Some(copies), budget_bytes: Some(bytes) } => {
                write!(f, "spread:{copies}:{}", exact(*bytes))
            }
            Self::Disk { path, budget_bytes } => write!(f, "disk:{}:{}", path.display(), exact(*budget_bytes)),
        }
    }
}
