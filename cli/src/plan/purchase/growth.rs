//! The report that compares the running cluster before and after it grows, as text and as JSON.

use anyhow::Result;
use capstan_planner::purchase::{Addition, Capacity, Growth};
use serde_json::{Value, json};

use super::setup::{self, machines_with};
use crate::{
    output::{Format, headed_table, table},
    plan::report::{figure, size},
};

const NOTE: &str = "the library is taken to be in the random layout, and failure domains are not modelled";

pub(super) fn print(format: Format, addition: &Addition, growth: &Growth) -> Result<()> {
    let steps = setup::of_growth(addition, growth);
    let json = json!({
        "bits_per_second": addition.rate.bits_per_second(),
        "drive": addition.drive.name,
        "now": to_json(&growth.now),
        "after": to_json(&growth.after),
        "moved_bytes": growth.moved_bytes as u64,
        "cost": growth.cost,
        "setup": setup::to_json(&steps),
        "notes": [NOTE],
    });
    let drive = &addition.drive;
    let heading =
        format!("Viewers at {}, with new disks like {} ({})", addition.rate, drive.name, size(drive.capacity_bytes()));
    let headings = ["", "NODES", "DISKS", "COPIES", "SPACE", "VIEWERS", "LIMITED BY"];
    let capacities = headed_table(headings, [row("now", &growth.now), row("after", &growth.after)]);
    let sections =
        [vec![heading], capacities, facts(addition, growth), setup::to_text(&steps), vec![format!("note: {NOTE}")]];
    format.print(json, sections.join(&String::new()))
}

fn facts(addition: &Addition, growth: &Growth) -> Vec<String> {
    let Capacity { viewers, storage_viewers, .. } = growth.after;
    let machines = machines_with(addition.nodes, growth.node_memory_bytes);
    let facts = [
        ("to move", Some(size(growth.moved_bytes))),
        (
            "gateways",
            (storage_viewers > viewers).then(|| format!("with more or larger ones, {storage_viewers} viewers")),
        ),
        ("new nodes", (addition.nodes > 0).then_some(machines)),
        ("cost", growth.cost.map(figure)),
    ];
    table(facts.into_iter().filter_map(|(name, fact)| Some([name.to_owned(), fact?])))
}

fn row(when: &str, capacity: &Capacity) -> [String; 7] {
    [
        when.to_owned(),
        capacity.nodes.to_string(),
        capacity.disks.to_string(),
        figure(capacity.copies),
        size(capacity.space_bytes),
        capacity.viewers.to_string(),
        capacity.limited_by.clone(),
    ]
}

fn to_json(capacity: &Capacity) -> Value {
    json!({
        "nodes": capacity.nodes,
        "disks": capacity.disks,
        "copies": capacity.copies,
        "viewers": capacity.viewers,
        "limited_by": capacity.limited_by,
        "storage_viewers": capacity.storage_viewers,
        "headroom": capacity.has_headroom,
        "space_bytes": capacity.space_bytes.round() as u64,
    })
}
