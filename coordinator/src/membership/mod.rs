//! Looks after the set of coordinators. Raft's own configuration changes are in `consensus`.
//!
//! Machines that run `capstan up` offer to run a coordinator, and `planner` keeps three or five of them doing so. On
//! the wire, a place among the coordinators is called a *seat*. `announce` and `rejoin` are a coordinator's own side of
//! joining, and `names` stores what the members are called.

pub(crate) mod announce;
pub(crate) mod names;
mod planner;
pub(crate) mod rejoin;
#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use capstan_proto::{ids::MemberId, member::Label};
use capstan_rpc::trust::Revocations;
use parking_lot::Mutex;
use tokio::time::sleep;

pub(crate) use self::planner::{ClusterView, Planner};
use crate::consensus::Consensus;

const INTERVAL: Duration = Duration::from_millis(250);

/// Removes the coordinators that the planner picks, for as long as the term lasts. Coordinators are added by the
/// `Seats` service, in answer to offers.
pub(crate) async fn run(consensus: &Consensus, revoked: &Revocations, planner: &Mutex<Planner>) {
    loop {
        sleep(INTERVAL).await;
        let (members, is_revoked) = (consensus.members(), |machine| revoked.contains(machine));
        let cluster = ClusterView { members: &members, is_revoked: &is_revoked, now: Instant::now() };
        let Some((member, cause)) = planner.lock().next_removal(&cluster) else { continue };
        let (id, label) = (MemberId(member.id), Label::from(member));
        match consensus.remove_member(id).await {
            Ok(()) => tracing::info!("removed the coordinator {label} ({id}), because {cause}"),
            Err(failure) => tracing::debug!(%id, %failure, "cannot remove a coordinator yet"),
        }
    }
}
