//! The part of a plan's report that weighs parity against copies.

use capstan_planner::purchase::Plan;
use serde_json::{Value, json};

use crate::{
    layout::copies_in_words,
    output::{counted, headed_table, or_absent},
    plan::report::{figure, size},
};

/// Such as "2 copies" or "parity 4+2".
pub(super) fn name(plan: &Plan) -> String {
    plan.shape.group().map_or_else(|| copies_in_words(plan.copies.into()), |group| format!("parity {group}"))
}

/// A table of the plans, or nothing if there is no choice.
pub(super) fn to_text(plans: &[Plan]) -> Vec<String> {
    let row = |plan: &Plan| {
        let (disks, nodes) = plan.tolerance();
        [
            name(plan),
            format!("{:.2}", plan.room()),
            format!("{} or {}", counted(disks.into(), "disk"), counted(nodes.into(), "node")),
            format!("{} x {}", plan.hardware.nodes, plan.hardware.node_disks),
            size(plan.space_bytes),
            plan.viewers.to_string(),
            or_absent(plan.equipment.cost().map(figure)),
        ]
    };
    let headings = ["PROTECTION", "ROOM", "SURVIVES", "DISKS", "SPACE", "VIEWERS", "COST"];
    if plans.len() > 1 { headed_table(headings, plans.iter().map(row)) } else { Vec::new() }
}

/// Adds a plan's protection to its JSON.
pub(super) fn describe(plan: &Plan, mut json: Value) -> Value {
    let (disks, nodes) = plan.tolerance();
    json["parity"] = plan.shape.group().map(|group| json!({ "data": group.data, "parity": group.parity })).into();
    json["room"] = plan.room().into();
    json["can_lose"] = json!({ "disks": disks, "nodes": nodes });
    json
}
