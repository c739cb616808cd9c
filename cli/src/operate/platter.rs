//! Shows a disk's scheme and start-up replicas.

use capstan_proto::v1::{Band, BandSpace, DiskReport, OpeningsReport};
use capstan_scheduler::{
    CostModel, DiskModel,
    platter::{Division, Tour, scheme_for},
};
use serde_json::{Value, json};

use crate::output::or_absent;

/// Such as `zigzag/4+memory`: the scheme, its zones or regions, and where openings are kept.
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
