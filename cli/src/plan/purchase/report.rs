//! The report of what to buy, or of what given hardware carries, as text and as JSON.

use anyhow::Result;
use capstan_planner::purchase::{Hardware, Limit, Plan, Planner, Question, Shape};
use serde_json::{Value, json};

use super::{
    cameras, protection,
    setup::{self, exact_size, machines_with},
};
use crate::{
    output::{Format, counted, headed_table, or_absent, table},
    plan::report::{figure, size, time},
};

/// Prints the plans, of which the first is the one to buy. `viewers` is the number that was asked for, if any was.
pub(super) fn print(format: Format, planner: &Planner, viewers: Option<u32>, plans: &[Plan]) -> Result<()> {
    let (question, protections) = (&planner.question, planner.protections(&plans[0], viewers));
    let (steps, notes) = (setup::of_plan(&plans[0], question.failures), notes(question, &plans[0]));
    let mut json = to_json(&plans[0]);
    json["failures"] = question.failures.into();
    json["bits_per_second"] = question.rate.bits_per_second().into();
    json["cameras"] = question.cameras.as_ref().map(cameras::to_json).into();
    json["runners_up"] = plans[1..].iter().map(to_json).collect();
    json["protections"] = protections.iter().map(to_json).collect();
    json["setup"] = setup::to_json(&steps);
    json["notes"] = notes.clone().into();

    let demand = [heading(question, viewers)].into_iter().chain(question.cameras.as_ref().map(cameras::to_text));
    let mut sections = vec![demand.collect(), facts(&plans[0])];
    if plans.len() > 1 {
        let headings =
            ["", "COST", "DRIVE", "MACHINES", "DISKS", "LAYOUT", "BLOCK", "START-UP", "FULL", "VIEWERS", "LIMITED BY"];
        sections.push(headed_table(headings, plans.iter().zip(1..).map(|(plan, place)| row(plan, place))));
    }
    sections.push(protection::to_text(&protections));
    sections.extend([setup::to_text(&steps), notes.iter().map(|note| format!("note: {note}")).collect()]);
    sections.retain(|section| !section.is_empty());
    format.print(json, sections.join(&String::new()))
}

fn heading(question: &Question, viewers: Option<u32>) -> String {
    let rate = question.rate;
    let demand = viewers.map_or_else(
        || format!("Viewers at {rate}"),
        |it| format!("{} at {rate} starting within {}", counted(it.into(), "viewer"), time(question.startup_seconds)),
    );
    let library =
        question.library_bytes.map(|bytes| format!(", from a library of {}", size(bytes))).unwrap_or_default();
    match question.failures {
        0 => format!("{demand}{library}, if nothing fails"),
        1 => format!("{demand}{library}, with any one machine lost"),
        failures => format!("{demand}{library}, with any {failures} machines lost"),
    }
}

fn facts(plan: &Plan) -> Vec<String> {
    let Plan { hardware, equipment, drive, .. } = plan;
    let nodes = machines_with(hardware.nodes, equipment.node_memory_bytes);
    let disks =
        format!("{} ({}, {})", counted(hardware.node_disks.into(), "disk"), drive.name, size(drive.capacity_bytes()));
    let each = if hardware.nodes > 1 { " each" } else { "" };
    let gateways = match hardware.gateway_machines {
        0 => "one beside each node".to_owned(),
        count => machines_with(count, equipment.gateway_memory_bytes),
    };
    let coordinator_hosts = match equipment.coordinator_machines {
        0 => "the same machines".to_owned(),
        count => format!("those and on {}", machines_with(count, equipment.coordinator_memory_bytes)),
    };
    let stored = match plan.shape.group() {
        Some(_) => protection::name(plan),
        None => format!("{}, {}", layout(plan.shape), protection::name(plan)),
    };
    let parts = format!("machines {}, memory {}", figure(equipment.machines_cost), figure(equipment.memory_cost));
    let cost = match (equipment.cost(), equipment.disks_cost) {
        (Some(all), Some(disks)) => format!("{} ({parts}, disks {})", figure(all), figure(disks)),
        _ => format!("{parts}; --disk-cost prices the disks"),
    };
    let facts = [
        ("nodes", format!("{nodes} and {disks}{each}")),
        ("gateways", gateways),
        ("coordinators", format!("{}, on {coordinator_hosts}", equipment.coordinators)),
        ("layout", format!("{stored}, blocks of {}", exact_size(plan.block_bytes.into()))),
        ("viewers", format!("{}, limited by {}", plan.viewers, limit(plan.limit).1)),
        ("start-up", format!("about {}", startup(plan))),
        ("space", format!("{} of titles, {} full", size(plan.space_bytes), percent(plan.fill))),
        ("cost", cost),
    ];
    table(facts.map(|(name, fact)| [name.to_owned(), fact]))
}

fn row(plan: &Plan, place: u32) -> [String; 11] {
    [
        place.to_string(),
        or_absent(plan.equipment.cost().map(figure)),
        plan.drive.name.clone(),
        machines(plan).to_string(),
        format!("{} x {}", plan.hardware.nodes, plan.hardware.node_disks),
        layout(plan.shape),
        exact_size(plan.block_bytes.into()),
        startup(plan),
        percent(plan.fill),
        plan.viewers.to_string(),
        limit(plan.limit).1.to_owned(),
    ]
}

fn notes(question: &Question, plan: &Plan) -> Vec<String> {
    let notes = [
        (
            plan.viewers == 0 && plan.limit == Limit::Disks,
            "one stream is too fast for these disks; `--viewers 1` finds a layout and the disks that carry it",
        ),
        (question.stored_bytes().is_none(), "no --library was given, so the disks are taken to be 90% full"),
        (question.failures == 0, "with no failures planned for, viewers may stall when a disk or a machine is lost"),
        (
            question.failures > 1,
            "admission keeps room for one lost node only, so it may let in more viewers than outlive these failures",
        ),
        (true, "start-up is an estimate; on a disk that is fully booked a start may wait about 3 s longer"),
        (!plan.drive.is_rotational(), "processors are not modelled, and may run out before these drives do"),
    ];
    notes.into_iter().filter(|(applies, _)| *applies).map(|(_, note)| note.to_owned()).collect()
}

fn to_json(plan: &Plan) -> Value {
    let Plan { hardware, equipment, .. } = plan;
    let Hardware { nodes, node_disks, gateway_machines } = *hardware;
    let json = json!({
        "viewers": plan.viewers,
        "limited_by": limit(plan.limit).0,
        "startup_s": plan.startup_seconds,
        "drive": plan.drive.name,
        "machines": machines(plan),
        "nodes": nodes,
        "disks_per_node": node_disks,
        "disks": hardware.disks(),
        "node_memory_bytes": equipment.node_memory_bytes,
        "gateways": hardware.gateways(),
        "gateway_machines": gateway_machines,
        "gateway_memory_bytes": equipment.gateway_memory_bytes,
        "gateway_buffer_bytes": equipment.buffer_bytes,
        "coordinators": equipment.coordinators,
        "layout": plan.shape.name(),
        "width": plan.shape.stripe_width(),
        "copies": plan.copies,
        "block_bytes": plan.block_bytes,
        "space_bytes": plan.space_bytes.round() as u64,
        "fill": plan.fill,
        "cost": equipment.cost(),
        "costs": { "machines": equipment.machines_cost, "memory": equipment.memory_cost, "disks": equipment.disks_cost },
    });
    protection::describe(plan, json)
}

fn machines(plan: &Plan) -> u32 {
    plan.hardware.nodes + plan.hardware.gateway_machines + plan.equipment.coordinator_machines
}

/// Formats the start-up time in whole milliseconds, since it is only an estimate.
fn startup(plan: &Plan) -> String {
    time((plan.startup_seconds * 1e3).ceil() / 1e3)
}

fn percent(fraction: f64) -> String {
    format!("{:.0}%", fraction * 100.0)
}

fn layout(shape: Shape) -> String {
    shape.stripe_width().map_or(shape.name().to_owned(), |width| format!("{} over {width}", shape.name()))
}

/// Returns a limit's name in JSON, and its description in the text report.
fn limit(limit: Limit) -> (&'static str, &'static str) {
    match limit {
        Limit::Disks => ("disks", "the disks' time"),
        Limit::NodeLinks => ("node_links", "the nodes' links"),
        Limit::GatewayLinks => ("gateway_links", "the gateways' links"),
        Limit::GatewayMemory => ("gateway_memory", "the gateways' memory"),
        Limit::GatewayStreams => ("gateway_streams", "the streams that a gateway may hold"),
    }
}
