//! The flags that choose a disk's platter scheme and start-up replicas. Each flag takes either a value for all disks or
//! `PATH=VALUE` for one.

use std::{fmt::Display, path::Path, str::FromStr};

use anyhow::Result;
use capstan_files::paths::expand_home;
use capstan_node::PlatterConfig;
use capstan_proto::names::excerpt;
use capstan_scheduler::platter::Openings;
use clap::Args;

use crate::{exit::Stop, values::Disk};

#[derive(Args)]
#[command(next_help_heading = "On the platter (a disk remembers these; write PATH=VALUE to choose for one of several)")]
pub(crate) struct PlatterOptions {
    /// How blocks are placed and served: plain, slowest-zone, fixb, varb, zigzag, unidirectional, sequential or
    /// constrained [default: plain]
    #[arg(long, value_name = "SCHEME")]
    platter: Vec<String>,
    /// For fixb and varb, out of zones 0 to 31: 0-7 merges, 8/2 splits, and those left out are eliminated
    /// [default: 0-3,4-7,...,28-31]
    #[arg(long, value_name = "ARRANGEMENT")]
    zones: Vec<String>,
    /// For zigzag, unidirectional, sequential and constrained [default: 4]
    #[arg(long, value_name = "R")]
    regions: Vec<String>,
    /// Keep start-up replicas: memory[:SIZE], spread[:M[:SIZE]], disk:PATH[:SIZE] or none [default: none]
    #[arg(long, value_name = "PLACE")]
    openings: Vec<String>,
}

/// Returns the value if `text` is `PATH=VALUE` for this path. A path may itself contain `=`, so every split is tried.
fn value_for<'a>(path: &Path, text: &'a str) -> Option<&'a str> {
    let mut splits = text.match_indices('=').map(|(at, _)| (&text[..at], &text[at + 1..]));
    splits.find(|(named, _)| expand_home(named) == path).map(|(_, value)| value)
}

/// Parses the value of a flag that is addressed to the disk at `path`. If `path` is `None`, it parses the value that is
/// addressed to none of `disks` in particular. Two such values are an error.
fn chosen<T: FromStr<Err: Display>>(
    flag: &str,
    texts: &[String],
    path: Option<&Path>,
    disks: &[Disk],
) -> Result<Option<T>> {
    let is_general = |text: &str| disks.iter().all(|disk| value_for(&disk.path, text).is_none());
    let values = texts.iter().filter_map(|text| match path {
        Some(path) => value_for(path, text),
        None => is_general(text).then_some(text.as_str()),
    });
    match values.collect::<Vec<_>>()[..] {
        [] => Ok(None),
        [value] => value.parse().map(Some).map_err(|error| {
            Stop::usage(match value.rsplit_once('=').filter(|_| path.is_none()) {
                Some((named, _)) => format!("--{flag} names {}, which is not one of the disks given", excerpt(named)),
                None => format!("cannot use --{flag} {}: {error}", excerpt(value)),
            })
        }),
        [one, other, ..] => {
            let (one, other) = (excerpt(one), excerpt(other));
            Err(Stop::usage(format!("--{flag} {one} and {other} cannot share a disk; write PATH=VALUE for each disk")))
        }
    }
}

impl PlatterOptions {
    /// Returns the platter settings for `disk`, which is one of `disks`, or the general settings if `disk` is `None`. A
    /// disk that is given its own scheme does not inherit the general zones or regions.
    pub(crate) fn of(&self, disk: Option<&Disk>, disks: &[Disk]) -> Result<PlatterConfig> {
        let general = self.given(None, disks)?;
        let Some(disk) = disk else { return Ok(general) };
        let mut config = self.given(Some(&disk.path), disks)?;
        if config.scheme.is_none() {
            config.scheme = general.scheme;
            config.zones = config.zones.or(general.zones);
            config.regions = config.regions.or(general.regions);
        }
        config.openings = config.openings.or(general.openings);
        Ok(config)
    }

    fn given(&self, path: Option<&Path>, disks: &[Disk]) -> Result<PlatterConfig> {
        let mut config = PlatterConfig::default();
        config.scheme = chosen("platter", &self.platter, path, disks)?;
        config.zones = chosen("zones", &self.zones, path, disks)?;
        config.regions = chosen("regions", &self.regions, path, disks)?;
        config.openings = chosen("openings", &self.openings, path, disks)?.map(|it: Openings| it.map_path(expand_home));
        if config.regions == Some(0) {
            return Err(Stop::usage("--regions must be at least 1"));
        }
        Ok(config)
    }
}
