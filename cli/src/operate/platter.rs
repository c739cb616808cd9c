//! Passes a disk's platter flags to the library, and shows the scheme and start-up replicas that a disk has.

use anyhow::Result;
use capstan_client::admin::{
    NewDisk,
    reports::{Band, BandSpace, DiskReport, OpeningsReport},
};
use capstan_scheduler::{
    CostModel, DiskModel,
    platter::{Division, Tour, scheme_for},
};
use serde_json::{Value, json};

use crate::{output::or_absent, servers::PlatterOptions, values};

pub(super) fn new_disk(disk: &values::Disk, options: &PlatterOptions) -> Result<NewDisk> {
    let config = options.of(Some(disk), std::slice::from_ref(disk))?;
    let mut new = NewDisk::new(&disk.path);
    new = disk.size_bytes.into_iter().fold(new, NewDisk::size_bytes);
    new = config.scheme.iter().map(ToString::to_string).fold(new, NewDisk::platter);
    new = config.zones.iter().map(ToString::to_string).fold(new, NewDisk::zones);
    new = config.regions.into_iter().fold(new, NewDisk::regions);
    Ok(config.openings.iter().map(ToString::to_string).fold(new, NewDisk::openings))
}

/// Formats a disk's scheme, its number of zones or regions, and where its openings are kept, as in `zigzag/4+memory`.
pub(super) fn to_text(report: &DiskReport) -> String {
    let openings = report.platter.as_ref().and_then(|platter| platter.openings.as_ref()?.kept.split(':').next());
    or_absent(report.profile.as_ref().map(|profile| {
        let bands = Tour::of(profile).map(|_| format!("/{}", profile.bands.len())).unwrap_or_default();
        format!("{}{bands}{}", profile.scheme(), openings.map(|place| format!("+{place}")).unwrap_or_default())
    }))
}

pub(super) fn to_json(report: &DiskReport) -> Value {
    let (Some(profile), Some(platter)) = (&report.profile, &report.platter) else { return Value::Null };
    let band = |(band, space): (&Band, &BandSpace)| {
        json!({
            "start": band.start,
            "end": band.end,
            "read_bytes_per_second": profile.band_bytes_per_second(band).round() as u64,
            "capacity_bytes": space.capacity_bytes,
            "used_bytes": space.used_bytes,
        })
    };
    let openings = |openings: &OpeningsReport| {
        json!({
            "kept": openings.kept,
            "titles": openings.titles,
            "bytes": openings.bytes,
            "budget_bytes": openings.budget_bytes,
            "building": openings.building,
            "reads": openings.reads,
        })
    };
    json!({
        "scheme": profile.scheme().to_string(),
        "zones": Some(&platter.zones).filter(|zones| !zones.is_empty()),
        "regions": (scheme_for(profile.scheme()).division() == Division::Regions).then_some(profile.bands.len()),
        "bands": profile.bands.iter().zip(&platter.bands).map(band).collect::<Value>(),
        "eliminated_bytes": platter.eliminated_bytes,
        "counted_bytes_per_second": profile.counted_bytes_per_second().round() as u64,
        "openings": platter.openings.as_ref().map(openings),
    })
}
