//! Keeps three or five coordinators, out of the machines that offer to run one.

mod seating;
#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use capstan_proto::{ids::MemberId, member::Label};
use tokio::time::sleep;

pub(crate) use self::seating::{Facts, Seating};
use crate::leader::{Leader, Term};

const INTERVAL: Duration = Duration::from_millis(250);

/// Removes the coordinators that are to go, for as long as the term lasts. Seats are given in answer to offers.
pub(crate) async fn run(leader: &Leader, term: &Term) {
    loop {
        sleep(INTERVAL).await;
        let (members, is_revoked) = (leader.consensus.members(), |machine| leader.revoked.contains(machine));
        let facts = Facts { members: &members, is_revoked: &is_revoked, now: Instant::now() };
        let Some((member, cause)) = term.seats.lock().dismissal(&facts) else { continue };
        let (id, label) = (MemberId(member.id), Label::from(member));
        match leader.consensus.remove_member(id).await {
            Ok(()) => tracing::info!("removed the coordinator {label} ({id}), because {cause}"),
            Err(failure) => tracing::debug!(%id, %failure, "cannot remove a coordinator yet"),
        }
    }
}
