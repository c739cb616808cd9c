//! Reads and writes `platter.toml`, in which a disk saves its platter options. A disk that was never given any has no
//! such file.

use std::path::Path;

use capstan_files::{durable::FileError, state_file};
use serde::{Deserialize, Serialize};

use super::PlatterConfig;

pub(super) const FILE_NAME: &str = "platter.toml";
const VERSION: u32 = 1;

#[derive(Deserialize, Serialize)]
struct Saved {
    version: u32,
    scheme: String,
    zones: String,
    regions: u32,
    openings: String,
}

pub(super) fn load(dir: &Path) -> Result<PlatterConfig, FileError> {
    let path = dir.join(FILE_NAME);
    let Some(saved) = state_file::read::<Saved>(&path, VERSION)? else { return Ok(PlatterConfig::default()) };
    let config = PlatterConfig::parse(&saved.scheme, &saved.zones, saved.regions, &saved.openings);
    config.map_err(|error| FileError::Malformed { path, problem: error.0 })
}

pub(super) fn save(dir: &Path, config: &PlatterConfig) -> Result<(), FileError> {
    let saved = Saved {
        version: VERSION,
        scheme: config.scheme.unwrap_or_default().to_string(),
        zones: config.zones.as_ref().map(ToString::to_string).unwrap_or_default(),
        regions: config.regions.unwrap_or(0),
        openings: config.openings.as_ref().map(ToString::to_string).unwrap_or_default(),
    };
    state_file::write_toml(&dir.join(FILE_NAME), &saved)
}
