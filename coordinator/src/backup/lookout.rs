//! Greets the nodes that do not report here. They may have lost the coordinators, or have found later ones.

use std::time::{Duration, Instant};

use capstan_proto::{failure::Failure, v1::GreetRequest};
use futures::{FutureExt, StreamExt, stream::FuturesUnordered};
use rand::seq::SliceRandom;
use tokio::time::sleep;

use super::{GREETINGS_AT_ONCE, greet};
use crate::{
    catalogue::{credentials, queries},
    leader::Leader,
    maintenance::Nodes,
    presence,
};

/// Shorter than an election, so that members that come back mostly stop before one of them leads.
const INTERVAL: Duration = Duration::from_millis(500);

/// Returns only if a node knows a later generation of the catalogue than this coordinator's, and gives that.
pub(crate) async fn watch(leader: &Leader, nodes: &Nodes) -> u64 {
    loop {
        let follows = leader.consensus.status().borrow().leader_address.is_some();
        if !follows && let Ok(Some(generation)) = look(leader, nodes).await {
            return generation;
        }
        sleep(INTERVAL).await;
    }
}

async fn look(leader: &Leader, nodes: &Nodes) -> Result<Option<u64>, Failure> {
    let read = leader.consensus.read(|view| {
        let (mut trusted, revoked) = (queries::nodes(view)?, credentials::revoked(view)?);
        trusted.retain(|(id, _)| !revoked.contains(&id.0));
        Ok((queries::totals(view)?.generation, trusted))
    });
    let (generation, mut silent) = read.await?;
    let mut request = GreetRequest::default();
    if let Ok(term) = leader.term().await {
        let (fleet, now) = (term.fleet.read(), Instant::now());
        silent.retain(|(id, _)| fleet.node(*id).is_none_or(|node| !node.is_up(now)));
        let coordinator_addresses = presence::addresses(&leader.consensus.status().borrow());
        request = GreetRequest { generation, coordinator_addresses };
    }
    silent.shuffle(&mut rand::rng());
    silent.truncate(GREETINGS_AT_ONCE);
    let ask = |address| greet(nodes, address, request.clone()).map(move |answer| (address, answer));
    let mut answers: FuturesUnordered<_> = silent.iter().map(|(_, node)| ask(&node.address)).collect();
    while let Some((address, answer)) = answers.next().await {
        if let Some(later) = answer.ok().filter(|answer| answer.generation > generation) {
            tracing::warn!("the node at {address} tells of a later generation of the catalogue, {}", later.generation);
            return Ok(Some(later.generation));
        }
    }
    Ok(None)
}
