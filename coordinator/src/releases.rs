//! Finds the members that still run release 0.1.0, so that the leader does nothing that they cannot follow.

use std::{sync::Arc, time::Duration};

use capstan_proto::{
    failure::Failure,
    v1::{Layout, Member, Reason, Version, layout},
};

use crate::{catalogue::queries, fleet::SharedFleet, playback::Streams, replicated::ReplicatedCatalogue};

const PROTOCOL_OF_0_1_1: u32 = 2;
/// A node that a new leader has not heard from for this long is down, and no longer holds up new formats.
const REPORT_TIMEOUT: Duration = Duration::from_secs(10);

/// Checks the versions that coordinators, nodes and gateways have stated to this leader.
#[derive(Clone)]
pub(crate) struct Releases {
    pub(crate) catalogue: ReplicatedCatalogue,
    pub(crate) fleet: SharedFleet,
    pub(crate) streams: Arc<Streams>,
}

impl Releases {
    /// Returns the coordinators with their versions. Versions are not stored, so a new leader does not know that of a
    /// coordinator that is away. It is taken to be 0.1.1 if the catalogue shows that all had been upgraded.
    async fn coordinators(&self) -> Result<Vec<Member>, Failure> {
        let mut members = self.catalogue.consensus.members();
        if members.iter().any(|member| member.version.is_none()) && self.is_past_0_1_0().await? {
            for member in &mut members {
                member.version.get_or_insert_with(|| Version { release: String::new(), protocol: PROTOCOL_OF_0_1_1 });
            }
        }
        Ok(members)
    }

    async fn is_past_0_1_0(&self) -> Result<bool, Failure> {
        self.catalogue.read(|view| Ok(queries::totals(view)?.is_upgraded())).await
    }

    /// Refuses `action` while any coordinator, node or gateway is known to run 0.1.0, and names those that do.
    pub(crate) async fn check_all_upgraded(&self, action: &str) -> Result<(), Failure> {
        self.fleet.await_warm_up().await;
        let is_old = |version: &Version| version.protocol < PROTOCOL_OF_0_1_1;
        let members =
            self.coordinators().await?.into_iter().filter(|member| member.version.as_ref().is_none_or(is_old));
        let mut old: Vec<_> = members.map(|member| format!("the coordinator at {}", member.address)).collect();
        let fleet = self.fleet.snapshot();
        let in_use = fleet.nodes().filter(|node| fleet.disks().any(|disk| disk.node == node.id));
        let nodes = in_use.filter(|node| node.version.as_ref().is_some_and(is_old));
        old.extend(nodes.map(|node| format!("the node at {}", node.address)));
        let gateways =
            self.streams.gateways().into_iter().filter(|gateway| gateway.version.as_ref().is_none_or(is_old));
        old.extend(gateways.map(|gateway| format!("the gateway at {}", gateway.url)));
        if old.is_empty() {
            return Ok(());
        }
        let complaint =
            format!("{action} takes Capstan 0.1.1 on every member; first upgrade and start {}", old.join(", "));
        Err(Failure::new(Reason::Incompatible, complaint))
    }

    /// Like `check_all_upgraded`, for an action that concerns only the catalogue. It passes once that is upgraded.
    pub(crate) async fn check_new_formats(&self, action: &str) -> Result<(), Failure> {
        if self.is_past_0_1_0().await? { Ok(()) } else { self.check_all_upgraded(action).await }
    }

    /// Refuses a layout that members of 0.1.0 could not maintain, while there are any.
    pub(crate) async fn check_layout(&self, layout: Option<Layout>) -> Result<(), Failure> {
        match layout.and_then(|layout| layout.shape) {
            Some(layout::Shape::Parity(_)) => self.check_new_formats("parity").await,
            _ => Ok(()),
        }
    }

    /// Whether the leader may, of its own accord, store what 0.1.0 cannot read. Nodes and gateways count too, since any
    /// machine that runs `capstan up` may be given a coordinator to run.
    pub(crate) async fn may_write_new_formats(&self) -> Result<bool, Failure> {
        if self.is_past_0_1_0().await? {
            return Ok(true);
        }
        self.fleet.await_warm_up().await;
        let is_any_unheard = self.fleet.read().nodes().any(|node| node.version.is_none());
        if is_any_unheard && self.fleet.read().led_since.elapsed() < REPORT_TIMEOUT {
            return Ok(false);
        }
        match self.check_all_upgraded("this").await {
            Err(failure) if failure.reason == Reason::Incompatible => Ok(false),
            outcome => outcome.map(|()| true),
        }
    }
}
