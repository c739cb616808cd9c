//! A coordinator's part in the Checkup service: whom it knows of, so that they can be examined with no leader.

use capstan_proto::v1::{Examination, NodeStatus};

use crate::{catalogue::queries, consensus::Consensus};

/// Blocks.
pub(crate) fn inspect(consensus: &Consensus, examination: &mut Examination) {
    examination.members = consensus.members();
    match consensus.read_blocking(queries::nodes) {
        Ok(nodes) => examination.nodes.extend(nodes.into_iter().map(|(id, node)| NodeStatus {
            id: id.0,
            address: node.address,
            domain: node.domain,
            ..NodeStatus::default()
        })),
        Err(error) => examination.trouble = error.to_string(),
    }
}
