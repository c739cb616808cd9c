//! The cluster's health in one line, with the leader's warnings beneath.

use capstan_proto::v1::{DiskState, GetStatusResponse};
use serde::Serialize;

/// The most warnings that are shown. A rack that loses power makes one for every node.
const MAX_DETAILS: usize = 6;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Level {
    Good,
    Warning,
    Critical,
}

#[derive(Serialize)]
pub(super) struct Health {
    level: Level,
    headline: String,
    details: Vec<String>,
}

impl Health {
    pub(super) fn of(status: &GetStatusResponse) -> Self {
        let (level, headline) = most_severe(status);
        let mut details: Vec<_> = status.warnings.iter().take(MAX_DETAILS).cloned().collect();
        if status.warnings.len() > MAX_DETAILS {
            details.push(format!("And {} more; `capstan status` lists them.", status.warnings.len() - MAX_DETAILS));
        } else if level == Level::Good {
            details.push("Every node and disk is working, and no block is short of copies.".to_owned());
        }
        Self { level, headline, details }
    }

    pub(super) fn without_leader(cause: &str) -> Self {
        let effect = "Streams that are playing go on. New ones, seeks and uploads fail until there is a leader.";
        let details = vec![format!("No answer: {cause}."), effect.to_owned()];
        Self { level: Level::Critical, headline: "The cluster has no leader".to_owned(), details }
    }
}

fn most_severe(status: &GetStatusResponse) -> (Level, String) {
    let maintenance = status.maintenance.unwrap_or_default();
    let disks = |state| {
        status.disks.iter().filter(|disk| disk.report.as_ref().is_some_and(|disk| disk.state() == state)).count() as u64
    };
    let nodes_down = status.nodes.iter().filter(|node| !node.up).count() as u64;
    let unreachable = status.members.iter().filter(|member| !member.reachable && !member.leader).count() as u64;
    let problems = [
        (Level::Critical, maintenance.lost_blocks, "block", "lost"),
        (Level::Critical, maintenance.unreadable_blocks, "block", "unreadable"),
        (Level::Warning, nodes_down, "node", "down"),
        (Level::Warning, disks(DiskState::Failed) + disks(DiskState::Down), "disk", "not working"),
        (Level::Warning, maintenance.endangered_blocks, "block", "short of copies"),
        (Level::Warning, unreachable, "coordinator", "unreachable"),
        (Level::Warning, disks(DiskState::Slow), "disk", "slow"),
    ];
    match problems.into_iter().find(|&(_, count, ..)| count > 0) {
        Some((level, 1, noun, condition)) => (level, format!("1 {noun} is {condition}")),
        Some((level, count, noun, condition)) => (level, format!("{count} {noun}s are {condition}")),
        None if status.disks.is_empty() => (Level::Warning, "The cluster has no disks yet".to_owned()),
        None if !status.warnings.is_empty() => (Level::Warning, "Working, with warnings".to_owned()),
        None => (Level::Good, "All is well".to_owned()),
    }
}

#[cfg(test)]
mod tests {
    use capstan_proto::v1::{DiskStatus, MaintenanceStatus, NodeStatus};

    use super::*;

    #[test]
    fn the_most_severe_problem_makes_the_headline() {
        let mut status = GetStatusResponse::default();
        assert_eq!(most_severe(&status), (Level::Warning, "The cluster has no disks yet".to_owned()));
        status.disks.push(DiskStatus::default());
        assert_eq!(most_severe(&status).0, Level::Good);
        status.warnings = vec!["Something is amiss.".to_owned(); 100];
        assert_eq!(most_severe(&status).0, Level::Warning);
        assert!(Health::of(&status).details[MAX_DETAILS].starts_with("And 94 more"));
        status.nodes = vec![NodeStatus::default(); 2];
        assert_eq!(most_severe(&status), (Level::Warning, "2 nodes are down".to_owned()));
        status.maintenance = Some(MaintenanceStatus { lost_blocks: 1, ..Default::default() });
        assert_eq!(most_severe(&status), (Level::Critical, "1 block is lost".to_owned()));
    }
}
