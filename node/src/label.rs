//! The file that says which disk a folder is, wherever it is mounted.

use std::path::Path;

use capstan_proto::{
    files::{self, FileError},
    ids::{ClusterId, random_id},
};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};

const FILE_NAME: &str = "disk.toml";
const VERSION: u32 = 1;

/// A random id, stored as hexadecimal text because TOML's integers are signed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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
    version: u32,
    pub(crate) cluster_id: HexId,
    pub(crate) label_id: HexId,
    /// 0 until the disk is registered.
    pub(crate) disk_id: u32,
}

impl Label {
    pub(crate) fn new(cluster: ClusterId) -> Self {
        Self { version: VERSION, cluster_id: HexId(cluster.0), label_id: HexId(random_id()), disk_id: 0 }
    }

    pub(crate) fn load(dir: &Path) -> Result<Option<Self>, FileError> {
        files::read_versioned_toml(&dir.join(FILE_NAME), VERSION)
    }

    pub(crate) fn save(&self, dir: &Path) -> Result<(), FileError> {
        let text = toml::to_string(self).expect("strings and numbers are valid TOML");
        files::write_durably(&dir.join(FILE_NAME), text.as_bytes())
    }
}
