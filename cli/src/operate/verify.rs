//! `capstan verify`.

use std::{ops::Range, time::Duration};

use anyhow::{Result, bail};
use capstan_client::admin::{
    Admin, Findings, Subject, UnknownBlocks, VerifyOptions,
    reports::{DiskStatus, Status},
};
use capstan_proto::{member::Label, units::format_bytes};
use clap::Args;
use futures::TryStreamExt;
use serde_json::{Value, json};

use crate::{
    cluster::Locator,
    exit::Stop,
    members,
    output::{self, Format, counted},
    values::Place,
};

/// The most troubled objects that the JSON describes. The text output names them all.
const MAX_JSON_OBJECTS: usize = 10_000;

const EXAMPLES: &str = "\
It fails if any block lacks a sound copy that it should have. What it finds damaged is then repaired.

Examples:
  capstan verify --quick
  capstan verify media/show/";

/// Check the map against the disks and their checksums
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Verify {
    /// Only the objects whose names begin so [default: all]
    #[arg(value_name = "BUCKET[/PREFIX]")]
    place: Option<Place>,
    /// Compare only the disks' indexes, and read no data
    #[arg(long)]
    quick: bool,
    /// Free for good the blocks that the catalogue does not know, if they number exactly COUNT
    #[arg(long, value_name = "COUNT", conflicts_with = "place")]
    discard_unknown: Option<u64>,
    #[command(flatten)]
    format: Format,
}

#[derive(Default)]
struct Report {
    objects: u64,
    bytes: u64,
    /// The number of open uploads and parts.
    unfinished: u64,
    old_versions: u64,
    troubled_objects: u64,
    has_damage: bool,
    troubles: Vec<Value>,
}

impl Verify {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        let client = cluster.client().await?;
        let (admin, mut options) = (client.admin(), VerifyOptions::new().quick(self.quick));
        let status = admin.status().await?;
        let unknown = if self.place.is_none() { Some(self.unknown(&admin).await?) } else { None };
        if let Some(place) = &self.place {
            let Place { bucket, key } = place.find_prefix(&client).await?;
            options = options.only(bucket, key);
        }
        let bar = output::progress(self.place.is_none().then_some(status.object_bytes + status.old_bytes));
        let (moving_bar, mut report) = (bar.clone(), Report::default());
        let mut checks = admin.verify(options.on_progress(move |bytes| moving_bar.set_position(bytes))).await?;
        while let Some((object, findings)) = checks.try_next().await? {
            report.add(&object, &findings);
            if !self.format.json && !findings.are_clean() {
                bar.suspend(|| output::line(describe(&object, &findings, &status)))?;
            }
        }
        bar.finish_and_clear();
        if let Some(place) = self
            .place
            .as_ref()
            .filter(|place| report.objects + report.unfinished + report.old_versions == 0 && !place.key.is_empty())
        {
            return Err(Stop::NotFound(format!("no object's name begins with {}", place.quoted())).into());
        }
        self.conclude(report, unknown)
    }

    /// Does any discarding that was asked for, and counts the unknown blocks that remain.
    async fn unknown(&self, admin: &Admin) -> Result<UnknownBlocks> {
        if let Some(count) = self.discard_unknown {
            let UnknownBlocks { blocks, bytes, .. } = admin.discard_unknown_blocks(count).await?;
            output::note(format_args!("discarded {}, {}", counted(blocks, "unknown block"), format_bytes(bytes)));
        }
        Ok(admin.unknown_blocks().await?)
    }

    fn conclude(&self, report: Report, unknown: Option<UnknownBlocks>) -> Result<()> {
        let Report { objects, bytes, unfinished, old_versions, troubled_objects, has_damage, troubles } = report;
        let json = json!({
            "objects": objects,
            "bytes": bytes,
            "unfinished": unfinished,
            "old_versions": old_versions,
            "quick": self.quick,
            "troubled_objects": troubled_objects,
            "troubles": troubles,
            "unknown_blocks": unknown.map(|it| it.blocks),
            "unknown_bytes": unknown.map(|it| it.bytes),
        });
        let verdict = if troubled_objects == 0 { "; every block has its copies" } else { "" };
        let others = [(old_versions, "old version"), (unfinished, "unfinished upload")].into_iter();
        let others: String =
            others.filter(|it| it.0 > 0).map(|(count, noun)| format!(", and {}", counted(count, noun))).collect();
        let checked = format!("checked {}, {}{others}{verdict}", counted(objects, "object"), format_bytes(bytes));
        let unknown_line = unknown.filter(|it| it.blocks > 0).map(|UnknownBlocks { blocks, bytes, .. }| {
            let (count, size) = (counted(blocks, "block"), format_bytes(bytes));
            format!(
                "the catalogue does not know {count}, {size}; they are kept unless you add --discard-unknown {blocks}"
            )
        });
        self.format.print(json, [checked].into_iter().chain(unknown_line))?;
        let objects = counted(troubled_objects, "object");
        match (troubled_objects, has_damage) {
            (0, _) => Ok(()),
            (_, true) => {
                Err(Stop::Damaged(format!("found trouble in {objects}; `capstan wait` says if it can be mended"))
                    .into())
            }
            (_, false) => bail!("found too few readable copies of {objects}; see `capstan status`"),
        }
    }
}

impl Report {
    fn add(&mut self, object: &Subject, findings: &Findings) {
        match object.unfinished {
            Some(_) => self.unfinished += 1,
            None if object.old_version.is_some() => self.old_versions += 1,
            None => (self.objects, self.bytes) = (self.objects + 1, self.bytes + object.size),
        }
        self.has_damage |= findings.has_damage();
        self.troubled_objects += u64::from(!findings.are_clean());
        if findings.are_clean() || self.troubles.len() == MAX_JSON_OBJECTS {
            return;
        }
        let ranges = |ranges: &[Range<u64>], times: &[Range<Duration>]| -> Value {
            let describe = |(at, range): (usize, &Range<u64>)| {
                let mut json = json!({ "offset": range.start, "length": range.end - range.start });
                if let Some(time) = times.get(at) {
                    json["from_seconds"] = time.start.as_secs_f64().into();
                    json["to_seconds"] = time.end.as_secs_f64().into();
                }
                json
            };
            ranges.iter().enumerate().map(describe).collect()
        };
        self.troubles.push(json!({
            "bucket": object.bucket,
            "key": object.key,
            "unfinished": object.unfinished,
            "old_version": object.old_version.map(|id| id.to_string()),
            "damaged_copies": findings.damaged_copies,
            "missing_copies": findings.missing_copies,
            "short_blocks": findings.short_blocks,
            "disks": findings.disk_ids,
            "lost": ranges(&findings.lost, &findings.lost_times),
            "unreadable": ranges(&findings.unreadable, &findings.unreadable_times),
        }));
    }
}

fn describe(object: &Subject, findings: &Findings, status: &Status) -> String {
    let mut facts = Vec::new();
    for (ranges, times, fate) in [
        (&findings.lost, &findings.lost_times, "have no sound copy"),
        (&findings.unreadable, &findings.unreadable_times, "have no sound copy on a working disk"),
    ] {
        let times: Vec<_> =
            times.iter().map(|it| format!("{} to {}", output::clock(it.start), output::clock(it.end))).collect();
        let when = if times.is_empty() { String::new() } else { format!(", and play from {}", times.join(", ")) };
        let spans: Vec<_> = ranges.iter().map(|range| format!("{}-{}", range.start, range.end - 1)).collect();
        facts.extend((!spans.is_empty()).then(|| format!("bytes {} {fate}{when}", spans.join(", "))));
    }
    let counts = [
        (findings.damaged_copies, "damaged copies"),
        (findings.missing_copies, "missing copies"),
        (findings.short_blocks, "blocks short of copies"),
    ];
    facts.extend(counts.iter().filter(|(count, _)| *count > 0).map(|(count, what)| format!("{what}: {count}")));
    let place = |disk: &DiskStatus| {
        let node = status.nodes.iter().find(|node| node.id == disk.node_id)?;
        Some(format!("disk {} {}", disk.id(), Label::from(node).place()))
    };
    let at_fault = status.disks.iter().filter(|disk| findings.disk_ids.contains(&disk.id()));
    let places: Vec<_> = at_fault.filter_map(place).collect();
    facts.extend((!places.is_empty()).then(|| format!("see {}", members::choices(places.into_iter()))));
    let kind = object.unfinished.clone().or(object.old_version.map(|id| format!("the old version {id}")));
    let kind = kind.map_or_else(String::new, |what| format!(" ({what})"));
    format!("{}/{}{kind}: {}", object.bucket, object.key, facts.join("; "))
}
