//! Parsers for the values that arguments take. A bad value is refused before the command touches anything.

use std::{error::Error as _, path::PathBuf, str::FromStr};

use anyhow::{Result, ensure};
use capstan_files::paths::expand_home;
use capstan_node::DiskConfig;
use capstan_proto::{
    limits::{MAX_BLOCK_BYTES, MIN_BLOCK_BYTES},
    names::{self, excerpt},
    units::{format_bytes, parse_bytes, parse_speed},
    v1::Scheduler,
};
use clap::{
    builder::{PossibleValuesParser, TypedValueParser},
    error::{ContextKind, ContextValue},
};

pub(crate) use crate::place::Place;
use crate::place::without_scheme;

const SCHEDULERS: [(&str, Scheduler); 5] = [
    ("deadline-scan", Scheduler::DeadlineScan),
    ("fixed-stretch", Scheduler::FixedStretch),
    ("bubble-up", Scheduler::BubbleUp),
    ("scan", Scheduler::Scan),
    ("fifo", Scheduler::Fifo),
];

/// A disk as it is typed: `PATH[:SIZE]`.
#[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Disk {
    pub(crate) path: PathBuf,
    pub(crate) size_bytes: Option<u64>,
}

impl Disk {
    pub(crate) fn config(&self) -> DiskConfig {
        let mut config = DiskConfig::new(&self.path);
        config.size = self.size_bytes;
        config
    }
}

impl FromStr for Disk {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        // A colon before the last slash is part of the path.
        let (path, size) = match text.rsplit_once(':') {
            Some((path, size)) if !size.contains('/') => (path, Some(parse_bytes(size)?)),
            _ => (text, None),
        };
        ensure!(!path.is_empty() && size != Some(0), "{} is not a disk: use PATH or PATH:2TB", excerpt(text));
        Ok(Self { path: expand_home(path), size_bytes: size })
    }
}

pub(crate) fn bucket(text: &str) -> Result<String> {
    let name = without_scheme(text).trim_end_matches('/');
    names::check_bucket(name)?;
    Ok(name.to_owned())
}

pub(crate) fn address(text: &str) -> Result<String> {
    names::check_address(text)?;
    Ok(text.to_owned())
}

pub(crate) fn block_bytes(text: &str) -> Result<u32> {
    let (bytes, least, most) = (parse_bytes(text)?, MIN_BLOCK_BYTES.into(), MAX_BLOCK_BYTES.into());
    ensure!((least..=most).contains(&bytes), "a block has from {} to {}", format_bytes(least), format_bytes(most));
    Ok(bytes as u32)
}

/// Parses a speed such as `150MB/s`, or a bit rate, into bytes a second.
pub(crate) fn disk_speed(text: &str) -> Result<u64> {
    Ok(parse_speed(text)? as u64)
}

pub(crate) fn scheduler() -> impl TypedValueParser<Value = Scheduler> {
    let named = |name: String| SCHEDULERS.iter().find(|(known, _)| *known == name).map(|(_, scheduler)| *scheduler);
    PossibleValuesParser::new(SCHEDULERS.map(|(name, _)| name)).map(move |name| named(name).unwrap_or_default())
}

pub(crate) fn scheduler_name(scheduler: Scheduler) -> Option<&'static str> {
    SCHEDULERS.iter().find(|(_, known)| *known == scheduler).map(|(name, _)| *name)
}

/// What is wrong with a value, without naming its flag.
pub(crate) fn complaint_about_value(error: &clap::Error) -> String {
    match (error.source(), error.get(ContextKind::InvalidValue), error.get(ContextKind::ValidValue)) {
        (Some(cause), ..) => cause.to_string(),
        (_, Some(value), Some(ContextValue::Strings(choices))) if !choices.is_empty() => {
            format!("{} is not one of {}", excerpt(&value.to_string()), choices.join(", "))
        }
        _ => error.kind().to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disk_may_have_a_size_and_colons_in_its_path() {
        for (text, path, size_bytes) in [
            ("/d", "/d", None),
            ("/d:1KiB", "/d", Some(1024)),
            ("/a:b/", "/a:b/", None),
            ("a:b:2kB", "a:b", Some(2000)),
        ] {
            assert_eq!(text.parse::<Disk>().unwrap(), Disk { path: path.into(), size_bytes });
        }
        for bad in ["", ":1GiB", "/d:", "/d:10", "/d:0B", "/d:lots"] {
            assert!(bad.parse::<Disk>().is_err(), "{bad}");
        }
    }
}
