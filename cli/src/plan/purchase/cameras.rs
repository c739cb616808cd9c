//! The options of `capstan plan` for cameras, and their part of the report.

use capstan_planner::purchase::Cameras;
use capstan_proto::units::BitRate;
use clap::Args;
use serde_json::{Value, json};

use crate::{
    output::counted,
    plan::{report::size, values},
};

const CAMERAS: &str = "Cameras";
const DAY_SECONDS: f64 = 86_400.0;

#[derive(Args)]
pub(super) struct CameraArgs {
    /// Record this many feeds all the time, beside the viewers. Alone, it plans for one viewer
    #[arg(long, value_name = "N", value_parser = values::count, conflicts_with = "growth", help_heading = CAMERAS)]
    cameras: Option<u32>,
    /// Each camera's rate
    #[arg(long, value_name = "RATE", default_value = "4Mbps", requires = "cameras", help_heading = CAMERAS)]
    camera_bitrate: BitRate,
    /// How long their footage is kept, beside any --library
    #[arg(long, value_name = "TIME", value_parser = values::seconds, default_value = "30d", requires = "cameras")]
    #[arg(help_heading = CAMERAS)]
    keep_for: f64,
}

impl CameraArgs {
    pub(super) fn cameras(&self) -> Option<Cameras> {
        self.cameras.map(|count| Cameras { count, rate: self.camera_bitrate, kept_seconds: self.keep_for })
    }
}

pub(super) fn to_text(cameras: &Cameras) -> String {
    let (count, days) =
        (counted(cameras.count.into(), "camera"), (cameras.kept_seconds / DAY_SECONDS * 100.0).round() / 100.0);
    let unit = if days == 1.0 { "day" } else { "days" };
    format!("Beside {count} at {}, whose {days} {unit} of footage take {}", cameras.rate, size(cameras.footage_bytes()))
}

pub(super) fn to_json(cameras: &Cameras) -> Value {
    json!({
        "count": cameras.count,
        "bits_per_second": cameras.rate.bits_per_second(),
        "kept_seconds": cameras.kept_seconds,
        "footage_bytes": cameras.footage_bytes().round() as u64,
    })
}
