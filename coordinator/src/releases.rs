//! Which members still run release 0.1.0.

use std::time::{Duration, Instant};

use capstan_proto::{
    failure::Failure,
    v1::{Member, Reason, Version},
};

use crate::{catalogue::queries, leader::Leader, playback};

const PROTOCOL_OF_0_1_1: u32 = 2;
/// A node that a new leader has not heard for this long is down, and no longer keeps new formats from being written.
const REPORT_TIMEOUT: Duration = Duration::from_secs(10);

/// The coordinators. Versions are not stored, so a new leader has not heard that of one that is away. It is taken to be
/// 0.1.1 if the catalogue shows that all had been upgraded.
async fn coordinators(leader: &Leader) -> Result<Vec<Member>, Failure> {
    let mut members = leader.consensus.members();
    if members.iter().any(|member| member.version.is_none()) && is_past_0_1_0(leader).await? {
        for member in &mut members {
            member.version.get_or_insert_with(|| Version { release: String::new(), protocol: PROTOCOL_OF_0_1_1 });
        }
    }
    Ok(members)
}

async fn is_past_0_1_0(leader: &Leader) -> Result<bool, Failure> {
    leader.consensus.read(|view| Ok(queries::totals(view)?.is_upgraded())).await
}

/// Refuses a `deed`, and names the member, while any coordinator, node or gateway is known to run 0.1.0.
pub(crate) async fn check_all_upgraded(leader: &Leader, deed: &str) -> Result<(), Failure> {
    let term = leader.term().await?;
    term.settle().await;
    let is_old = |version: &Version| version.protocol < PROTOCOL_OF_0_1_1;
    let members = coordinators(leader).await?.into_iter().filter(|member| member.version.as_ref().is_none_or(is_old));
    let mut old: Vec<_> = members.map(|member| format!("the coordinator at {}", member.address)).collect();
    let fleet = term.fleet.snapshot();
    let in_use = fleet.nodes().filter(|node| fleet.disks().any(|disk| disk.node == node.id));
    let nodes = in_use.filter(|node| node.version.as_ref().is_some_and(is_old));
    old.extend(nodes.map(|node| format!("the node at {}", node.address)));
    let gateways = playback::gateways(&term).into_iter().filter(|gateway| gateway.version.as_ref().is_none_or(is_old));
    old.extend(gateways.map(|gateway| format!("the gateway at {}", gateway.url)));
    if old.is_empty() {
        return Ok(());
    }
    let complaint = format!("{deed} takes Capstan 0.1.1 on every member; first upgrade and start {}", old.join(", "));
    Err(Failure::new(Reason::Incompatible, complaint))
}

/// Whether the leader may, unasked, store what 0.1.0 cannot read. Nodes and gateways count too, since any machine of
/// `capstan up` may be given a coordinator to run.
pub(crate) async fn may_write_new_formats(leader: &Leader) -> Result<bool, Failure> {
    if is_past_0_1_0(leader).await? {
        return Ok(true);
    }
    let term = leader.term().await?;
    term.settle().await;
    let is_any_unheard = term.fleet.read().nodes().any(|node| node.version.is_none());
    if is_any_unheard && term.followers.lock().led_for(Instant::now()) < REPORT_TIMEOUT {
        return Ok(false);
    }
    match check_all_upgraded(leader, "this").await {
        Err(failure) if failure.reason == Reason::Incompatible => Ok(false),
        outcome => outcome.map(|()| true),
    }
}
