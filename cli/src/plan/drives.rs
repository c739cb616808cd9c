//! The `--drive` option of the planners and simulations, and `capstan plan drives`, which lists the presets.

use std::{
    path::{Path, PathBuf},
    str::FromStr,
};

use anyhow::{Context, Result, bail};
use capstan_planner::Drive;
use capstan_proto::{
    limits::DEFAULT_BLOCK_BYTES,
    names::excerpt,
    v1::{DiskState, GetStatusResponse},
};
use capstan_scheduler::CostModel;
use clap::Args;
use serde_json::{Value, json};

use super::report::{explain, figure, size, speed, time};
use crate::{
    cluster::Locator,
    exit::Stop,
    output::{Format, headed_table, or_absent},
};

/// The help of every `--drive`.
pub(crate) const DRIVE_HELP: &str = "A preset from `capstan plan drives`, a TOML file, `cluster` for the running \
                                     cluster's slowest disk, or `cluster:ID` for another";

/// Where a drive's figures come from.
#[derive(Clone, Debug)]
pub(crate) enum DriveSource {
    Preset(Box<Drive>),
    File(PathBuf),
    /// A disk of the running cluster: the one with this id, or else the slowest.
    Cluster(Option<u32>),
}

impl FromStr for DriveSource {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        if let Some(drive) = Drive::preset(text) {
            Ok(Self::Preset(Box::new(drive)))
        } else if text == "cluster" {
            Ok(Self::Cluster(None))
        } else if let Some(id) = text.strip_prefix("cluster:") {
            Ok(Self::Cluster(Some(id.parse().ok().with_context(|| format!("{} is no disk's id", excerpt(id)))?)))
        } else if Path::new(text).exists() {
            Ok(Self::File(text.into()))
        } else {
            let names: Vec<_> = Drive::presets().into_iter().map(|drive| drive.name).collect();
            bail!("{} is not a file, `cluster`, or one of {}", excerpt(text), names.join(", "))
        }
    }
}

impl DriveSource {
    pub(crate) async fn load(&self, cluster: &Locator) -> Result<Drive> {
        match self {
            Self::Preset(drive) => Ok((**drive).clone()),
            Self::File(path) => Drive::load(path).map_err(explain),
            Self::Cluster(id) => measured(&cluster.admin().await?.status().await?, *id),
        }
    }
}

fn measured(status: &GetStatusResponse, id: Option<u32>) -> Result<Drive> {
    let reports = status.disks.iter().filter_map(|disk| disk.report.as_ref());
    let wanted = reports.filter(|report| id.map_or(report.state() == DiskState::Up, |id| id == report.disk_id));
    let profiles = wanted.filter_map(|report| Some((report, report.profile.as_ref()?)));
    let slowest =
        profiles.max_by(|a, b| a.1.read_seconds(DEFAULT_BLOCK_BYTES).total_cmp(&b.1.read_seconds(DEFAULT_BLOCK_BYTES)));
    let Some((report, profile)) = slowest else {
        let which = id.map_or_else(|| "that is up".to_owned(), |id| id.to_string());
        bail!(Stop::NotFound(format!("the cluster has no measured disk {which}; `capstan status` shows its disks")));
    };
    Ok(Drive::from_profile(&format!("disk {}", report.disk_id), profile, report.capacity_bytes)?)
}

/// List the drives that are known by name, or print one as a file to edit
#[derive(Args)]
#[command(after_help = "Examples:\n  capstan plan drives\n  capstan plan drives cluster > mine.toml")]
pub(crate) struct Drives {
    #[arg(help = DRIVE_HELP)]
    drive: Option<DriveSource>,
    #[command(flatten)]
    format: Format,
}

impl Drives {
    pub(super) async fn run(self, cluster: &Locator) -> Result<()> {
        if let Some(source) = self.drive {
            let drive = source.load(cluster).await?;
            return self.format.print(to_json(&drive), drive.to_toml().lines().map(String::from));
        }
        let drives = Drive::presets();
        let headings = ["DRIVE", "SIZE", "FASTEST", "SLOWEST", "WORST SEEK", "PRICE", "SOURCE"];
        let json = json!({ "drives": drives.iter().map(to_json).collect::<Vec<_>>() });
        self.format.print(json, headed_table(headings, drives.iter().map(row)))
    }
}

fn row(drive: &Drive) -> [String; 7] {
    [
        drive.name.clone(),
        size(drive.capacity_bytes()),
        speed(drive.fastest_bytes_per_second()),
        speed(drive.slowest_bytes_per_second()),
        time(drive.worst_positioning_seconds(1.0)),
        or_absent(drive.price.map(figure)),
        drive.source.clone(),
    ]
}

fn to_json(drive: &Drive) -> Value {
    let zones =
        drive.zones.iter().map(|zone| json!({ "bytes": zone.bytes, "bytes_per_second": zone.bytes_per_second }));
    json!({
        "name": drive.name,
        "source": drive.source,
        "price": drive.price,
        "rotational": drive.is_rotational(),
        "capacity_bytes": drive.capacity_bytes().round() as u64,
        "rotation_s": drive.rotation_seconds,
        "shortest_seek_s": drive.seek.shortest_seconds,
        "longest_seek_s": drive.seek.longest_seconds,
        "zones": zones.collect::<Vec<_>>(),
    })
}
