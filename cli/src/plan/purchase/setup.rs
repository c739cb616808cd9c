//! The commands that set a plan up, with made-up addresses and mount points.

use capstan_planner::purchase::{Addition, Growth, Plan};
use serde_json::{Value, json};

use crate::output::{counted, shell_word};

/// If a step has more machines than this, the text report shows only its first two commands.
const MOST_SHOWN: usize = 5;
const HOSTS_IN_SUBNET: u32 = 250;

/// Commands that may run together, each with the host to run it on.
pub(super) struct Step {
    about: &'static str,
    commands: Vec<(String, String)>,
}

impl Step {
    fn on(about: &'static str, hosts: impl IntoIterator<Item = String>, command: impl Fn(&str) -> String) -> Self {
        Self { about, commands: hosts.into_iter().map(|host| (host.clone(), command(&host))).collect() }
    }
}

/// The steps that build a new cluster. Nodes get the first addresses, and machines with only a gateway or only a
/// coordinator follow.
pub(super) fn of_plan(plan: &Plan, failures: u32) -> Vec<Step> {
    let Plan { hardware, equipment, .. } = plan;
    let hosts = |first: u32, count: u32| {
        (first..first + count).map(|n| format!("10.0.{}.{}", n / HOSTS_IN_SUBNET, n % HOSTS_IN_SUBNET + 1))
    };
    let headroom = if failures == 0 { " --headroom none" } else { "" };
    let coordinator = |host: &str, start: &str| {
        format!("capstan coordinator --dir /var/lib/capstan --listen {host}:7410 {start}{headroom}")
    };
    let (link, memory) = (exact_rate(equipment.link.bits_per_second()), exact_size(equipment.buffer_bytes));
    let first_gateway = if hardware.shares_machines() { 0 } else { hardware.nodes };
    let width = plan.shape.stripe_width().map(|width| format!(" --width {width}")).unwrap_or_default();
    let (layout, block_size) = (plan.shape.name(), exact_size(plan.block_bytes.into()));
    let storage = match plan.shape.group() {
        Some(group) => format!("--parity {group} --block-size {block_size}"),
        None => format!("--layout {layout}{width} --copies {} --block-size {block_size}", plan.copies),
    };
    let mut steps = vec![
        Step::on("Found the cluster, which writes /var/lib/capstan/cluster.toml.", hosts(0, 1), |host| {
            coordinator(host, "--init")
        }),
        Step::on(
            "Copy that file to the other coordinators' machines, and start them.",
            hosts(1, equipment.coordinators - 1),
            |host| coordinator(host, "--cluster cluster.toml"),
        ),
        Step::on(
            "Copy that file, as it is now, to every machine. Mount each disk, empty, as ext4 or XFS.",
            hosts(0, hardware.nodes),
            |host| node(host, hardware.node_disks, &link),
        ),
        Step::on(
            "Start the gateways, and spread the viewers over them.",
            hosts(first_gateway, hardware.gateways()),
            |host| {
                format!("capstan gateway --cluster cluster.toml --listen {host}:7400 --link {link} --memory {memory}")
            },
        ),
        Step::on("Make a bucket that anyone who reaches a gateway may read.", hosts(0, 1), |_| {
            "capstan bucket create media --public --cluster cluster.toml".to_owned()
        }),
        Step::on("Store each title.", hosts(0, 1), |_| {
            format!("capstan put film.mp4 media {storage} --cluster cluster.toml")
        }),
    ];
    steps.retain(|step| !step.commands.is_empty());
    steps
}

/// The steps that add the new disks and nodes to the running cluster.
pub(super) fn of_growth(addition: &Addition, growth: &Growth) -> Vec<Step> {
    let add = |(address, bay): &(String, u32)| {
        let host = address.rsplit_once(':').map_or(address.as_str(), |(host, _)| host);
        (host.to_owned(), format!("capstan disk add /mnt/disk{bay} --node {}", shell_word(address)))
    };
    let link = exact_rate(addition.workstation.link.bits_per_second());
    let mut steps = vec![
        Step {
            about: "Mount each disk, empty, as ext4 or XFS.",
            commands: growth.disk_nodes.iter().map(add).collect(),
        },
        Step::on(
            "Copy the cluster file to each new machine, and mount its disks, empty, as ext4 or XFS.",
            (1..=addition.nodes).map(|number| format!("new-{number}")),
            |host| node(host, addition.node_disks, &link),
        ),
    ];
    steps.retain(|step| !step.commands.is_empty());
    steps
}

fn node(host: &str, disks: u32, link: &str) -> String {
    let disks: String = (1..=disks).map(|bay| format!(" --disk /mnt/disk{bay}")).collect();
    format!("capstan node --cluster cluster.toml --dir /var/lib/capstan-node --listen {host}:7420 --link {link}{disks}")
}

pub(super) fn to_text(steps: &[Step]) -> Vec<String> {
    let mut lines = Vec::new();
    for Step { about, commands } in steps {
        // Only commands that differ just in their --listen address can be inferred from the first two.
        let is_pattern = commands.len() > MOST_SHOWN && commands[0].1.contains("--listen");
        lines.push(format!("# {about}"));
        lines.extend(commands.iter().take(if is_pattern { 2 } else { usize::MAX }).map(|(_, command)| command.clone()));
        lines.extend(commands.last().filter(|_| is_pattern).map(|(host, _)| format!("# ... and so on, up to {host}")));
    }
    lines
}

pub(super) fn to_json(steps: &[Step]) -> Value {
    let command = |(host, command): &(String, String)| json!({ "host": host, "command": command });
    let step =
        |step: &Step| json!({ "about": step.about, "commands": step.commands.iter().map(command).collect::<Value>() });
    steps.iter().map(step).collect()
}

pub(super) fn machines_with(count: u32, memory_bytes: u64) -> String {
    format!("{} with {} of memory", counted(count.into(), "machine"), exact_size(memory_bytes))
}

/// Formats a size as an option takes it, with nothing rounded away.
pub(super) fn exact_size(bytes: u64) -> String {
    exact(bytes, &[(1 << 30, "GiB"), (1 << 20, "MiB"), (1 << 10, "KiB"), (1, "B")])
}

fn exact_rate(bits_per_second: u64) -> String {
    exact(bits_per_second, &[(1_000_000_000, "Gbps"), (1_000_000, "Mbps"), (1000, "kbps"), (1, "bps")])
}

fn exact(count: u64, units: &[(u64, &str)]) -> String {
    let (scale, unit) = units.iter().find(|(scale, _)| count.is_multiple_of(*scale)).expect("the last unit is 1");
    format!("{}{unit}", count / scale)
}
