//! `disk.toml`: the label that says which disk a folder is, wherever it is mounted.

use std::path::Path;

use capstan_files::{durable::FileError, state_file};
use capstan_proto::ids::{ClusterId, random_id};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};

pub(crate) const FILE_NAME: &str = "disk.toml";
const VERSION: u32 = 1;

/// A random id, stored as hexadecimal text because TOML's integers are signed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct HexId(pub(crate) u64);

impl Serialize for HexId {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&format_args!("{:016x}", self.0))
    }
}

impl<'de> Deserialize<'de> for HexId {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let id = u64::from_str_radix(&String::deserialize(deserializer)?, 16);
        id.map(Self).map_err(|_| D::Error::custom("an id must be 16 hexadecimal digits"))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Label {
    pub(crate) version: u32,
    pub(crate) cluster_id: HexId,
    pub(crate) label_id: HexId,
    /// The id that the leader gave the disk, or 0 until it is registered.
    pub(crate) disk_id: u32,
}

impl Label {
    pub(crate) fn new(cluster: ClusterId) -> Self {
        Self { version: VERSION, cluster_id: HexId(cluster.0), label_id: HexId(random_id()), disk_id: 0 }
    }

    /// Reads the label in `dir`, without repairing or writing anything.
    pub(crate) fn load(dir: &Path) -> Result<Option<Self>, FileError> {
        state_file::peek(&dir.join(FILE_NAME), VERSION)
    }

    /// Says whether this label, read from `dir`, is a damaged form of `other`. Only a label of release 0.1.0 can be,
    /// since it has neither checksum nor spare. Two random ids never differ in just one digit.
    pub(crate) fn is_damaged_form_of(&self, other: &Self, dir: &Path) -> bool {
        let difference = self.label_id.0 ^ other.label_id.0;
        let is_alike = difference == 0 || difference >> (difference.trailing_zeros() / 4 * 4) < 16;
        is_alike && !state_file::spare_of(&dir.join(FILE_NAME)).exists()
    }

    /// Makes both copies in `dir` match this label, and returns whether either was damaged. Failure is only logged.
    pub(crate) fn repair(&self, dir: &Path) -> bool {
        let path = dir.join(FILE_NAME);
        let copies_differ = state_file::copies_differ(&path);
        let is_wrong = !state_file::read::<Self>(&path, VERSION).is_ok_and(|stored| stored == Some(*self));
        if is_wrong && let Err(error) = self.save(dir) {
            tracing::warn!("{error}");
        }
        copies_differ || is_wrong
    }

    pub(crate) fn save(&self, dir: &Path) -> Result<(), FileError> {
        state_file::write_toml(&dir.join(FILE_NAME), self)
    }
}
