//! `capstan verify`.

mod check;
mod subjects;

use std::{collections::BTreeMap, ops::Range, pin::pin};

use anyhow::{Result, bail};
use capstan_proto::{
    member::Label,
    units::format_bytes,
    v1::{DiskState, DiskStatus, FindUnknownRequest, GetStatusResponse},
};
use capstan_rpc::transport::{Channel, Credentials};
use clap::Args;
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::{Value, json};

use self::{
    check::{Checker, Findings},
    subjects::Subject,
};
use super::disk;
use crate::{
    cluster::{Locator, Operator},
    exit::Stop,
    members,
    output::{self, Format, counted},
    values::Place,
};

const OBJECTS_AT_ONCE: usize = 8;
/// Objects described in the JSON. Text names them all.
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
    /// Open uploads and parts.
    unfinished: u64,
    troubled_objects: u64,
    has_damage: bool,
    troubles: Vec<Value>,
}

impl Verify {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        let (operator, client) = (cluster.operator()?, cluster.client().await?);
        let status = operator.status(None).await?;
        let disks = channels(&status, &Credentials::new(&cluster.load()?));
        let working: Vec<_> = disks.iter().filter(|(_, channel)| channel.is_some()).map(|(&id, _)| id).collect();
        let unknown = if self.place.is_none() { Some(self.unknown(&operator, &working).await?) } else { None };

        let places = match &self.place {
            Some(place) => vec![place.find_prefix(&client).await?],
            None => client
                .buckets()
                .await?
                .into_iter()
                .map(|bucket| Place { bucket: bucket.name, key: String::new() })
                .collect(),
        };
        let bar = output::progress(self.place.is_none().then_some(status.object_bytes));
        let checker = &Checker { operator: &operator, disks, is_quick: self.quick, bar };
        // In the order in which one becomes the next, so that nothing is missed by ending meanwhile.
        let objects = stream::iter(&places).flat_map(|place| client.list(&place.bucket, &place.key));
        let objects = subjects::open_uploads(&operator, &status, self.place.as_ref())
            .chain(stream::iter(&places).flat_map(|place| subjects::parts(&operator, place)))
            .chain(objects.map_ok(Subject::from).err_into());
        let checks = objects.map_ok(|object| async move { anyhow::Ok((checker.check(&object).await?, object)) });
        let (mut checks, mut report) = (pin!(checks.try_buffered(OBJECTS_AT_ONCE)), Report::default());
        while let Some((findings, object)) = checks.try_next().await? {
            let Some(findings) = findings else { continue };
            report.add(&object, &findings);
            if !self.format.json && !findings.are_clean() {
                checker.bar.suspend(|| output::line(describe(&object, &findings, &status)))?;
            }
        }
        checker.bar.finish_and_clear();
        if let Some(place) =
            self.place.as_ref().filter(|place| report.objects + report.unfinished == 0 && !place.key.is_empty())
        {
            return Err(Stop::NotFound(format!("no object's name begins with {}", place.quoted())).into());
        }
        self.conclude(report, unknown)
    }

    /// The blocks and bytes that belong to nothing in the catalogue, once any discarding is done.
    async fn unknown(&self, operator: &Operator, disk_ids: &[u32]) -> Result<(u64, u64)> {
        let (blocks, bytes) = find_unknown(operator, disk_ids, false).await?;
        match self.discard_unknown {
            None => Ok((blocks, bytes)),
            Some(count) if count == blocks => {
                find_unknown(operator, disk_ids, true).await?;
                output::note(format_args!("discarded {}, {}", counted(blocks, "unknown block"), format_bytes(bytes)));
                find_unknown(operator, disk_ids, false).await
            }
            Some(count) => {
                bail!("the disks have {}, not {count}; nothing was discarded", counted(blocks, "unknown block"))
            }
        }
    }

    fn conclude(&self, report: Report, unknown: Option<(u64, u64)>) -> Result<()> {
        let Report { objects, bytes, unfinished, troubled_objects, has_damage, troubles } = report;
        let json = json!({
            "objects": objects,
            "bytes": bytes,
            "unfinished": unfinished,
            "quick": self.quick,
            "troubled_objects": troubled_objects,
            "troubles": troubles,
            "unknown_blocks": unknown.map(|(blocks, _)| blocks),
            "unknown_bytes": unknown.map(|(_, bytes)| bytes),
        });
        let verdict = if troubled_objects == 0 { "; every block has its copies" } else { "" };
        let others =
            if unfinished > 0 { format!(", and {}", counted(unfinished, "unfinished upload")) } else { String::new() };
        let checked = format!("checked {}, {}{others}{verdict}", counted(objects, "object"), format_bytes(bytes));
        let strangers = unknown.filter(|&(blocks, _)| blocks > 0).map(|(blocks, bytes)| {
            let (count, size) = (counted(blocks, "block"), format_bytes(bytes));
            format!(
                "the catalogue does not know {count}, {size}; they are kept unless you add --discard-unknown {blocks}"
            )
        });
        self.format.print(json, [checked].into_iter().chain(strangers))?;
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
            None => (self.objects, self.bytes) = (self.objects + 1, self.bytes + object.size),
        }
        self.has_damage |= findings.has_damage();
        self.troubled_objects += u64::from(!findings.are_clean());
        if findings.are_clean() || self.troubles.len() == MAX_JSON_OBJECTS {
            return;
        }
        let ranges = |ranges: &[Range<u64>]| -> Value {
            ranges.iter().map(|range| json!({ "offset": range.start, "length": range.end - range.start })).collect()
        };
        self.troubles.push(json!({
            "bucket": object.bucket,
            "key": object.key,
            "unfinished": object.unfinished,
            "damaged_copies": findings.damaged_copies,
            "missing_copies": findings.missing_copies,
            "short_blocks": findings.short_blocks,
            "disks": findings.disk_ids,
            "lost": ranges(&findings.lost),
            "unreadable": ranges(&findings.unreadable),
        }));
    }
}

fn describe(object: &Subject, findings: &Findings, status: &GetStatusResponse) -> String {
    let mut facts = Vec::new();
    for (ranges, fate) in
        [(&findings.lost, "have no sound copy"), (&findings.unreadable, "have no sound copy on a working disk")]
    {
        let spans: Vec<_> = ranges.iter().map(|range| format!("{}-{}", range.start, range.end - 1)).collect();
        facts.extend((!spans.is_empty()).then(|| format!("bytes {} {fate}", spans.join(", "))));
    }
    let counts = [
        (findings.damaged_copies, "damaged copies"),
        (findings.missing_copies, "missing copies"),
        (findings.short_blocks, "blocks short of copies"),
    ];
    facts.extend(counts.iter().filter(|(count, _)| *count > 0).map(|(count, what)| format!("{what}: {count}")));
    let place = |disk: &DiskStatus| {
        let node = status.nodes.iter().find(|node| node.id == disk.node_id)?;
        Some(format!("disk {} {}", disk::id(disk), Label::from(node).place()))
    };
    let at_fault = status.disks.iter().filter(|disk| findings.disk_ids.contains(&disk::id(disk)));
    let places: Vec<_> = at_fault.filter_map(place).collect();
    facts.extend((!places.is_empty()).then(|| format!("see {}", members::choices(places.into_iter()))));
    let kind = object.unfinished.as_ref().map_or_else(String::new, |what| format!(" ({what})"));
    format!("{}/{}{kind}: {}", object.bucket, object.key, facts.join("; "))
}

fn channels(status: &GetStatusResponse, credentials: &Credentials) -> BTreeMap<u32, Option<Channel>> {
    let nodes = status.nodes.iter().filter_map(|node| Some((node.id, credentials.channel(&node.address).ok()?)));
    let nodes: BTreeMap<_, _> = nodes.collect();
    let channels = status.disks.iter().map(|disk| {
        let works =
            disk.report.as_ref().is_some_and(|report| matches!(report.state(), DiskState::Up | DiskState::Slow));
        (disk::id(disk), nodes.get(&disk.node_id).filter(|_| works).cloned())
    });
    channels.collect()
}

async fn find_unknown(operator: &Operator, disk_ids: &[u32], discard: bool) -> Result<(u64, u64)> {
    let (mut blocks, mut bytes) = (0, 0);
    for &disk_id in disk_ids {
        let mut request = Some(FindUnknownRequest { disk_id, start: None, discard });
        while let Some(asked) = request {
            let found = operator.maintain(|mut rpc| async move { rpc.find_unknown(asked).await }).await?;
            (blocks, bytes) = (blocks + found.blocks, bytes + found.bytes);
            request = found.next.map(|next| FindUnknownRequest { start: Some(next), ..asked });
        }
    }
    Ok((blocks, bytes))
}
