//! A coordinator's part in the Checkup service: it lists the members and nodes that it knows, so that they can be
//! examined even when there is no leader.

use capstan_proto::v1::{Examination, NodeStatus};

use crate::{
    catalogue::{names, queries},
    consensus::Consensus,
};

/// Adds the members and nodes to `examination`. This blocks the thread while it reads the catalogue.
pub(super) fn inspect(consensus: &Consensus, examination: &mut Examination) {
    examination.members = consensus.members();
    match consensus.read_blocking(|view| queries::nodes(view).and_then(|nodes| Ok((nodes, names::all(view)?)))) {
        Ok((nodes, mut names)) => examination.nodes.extend(nodes.into_iter().map(|(id, node)| NodeStatus {
            id: id.0,
            name: names.remove(&id.0).unwrap_or_default(),
            address: node.address,
            domain: node.domain,
            ..NodeStatus::default()
        })),
        Err(error) => examination.trouble = error.to_string(),
    }
}
