//! Works out how many viewers a cluster that is not yet built would admit.

use capstan_proto::{failure::Failure, units::BitRate, v1::Lease};
use rand::{SeedableRng, rngs::StdRng};

use super::{DEFAULT_CUSHION_SLOTS, Machine, Model, Storage};
use crate::Headroom;

/// The sample title has this many blocks for each disk, and at least `LEAST_BLOCKS` in all.
const DISK_BLOCKS: u32 = 64;
const LEAST_BLOCKS: u32 = 1024;

/// A cluster of equal nodes, and what is watched on it.
#[derive(Clone, Debug)]
pub struct Question {
    /// How many nodes.
    pub nodes: u32,
    /// The hardware of each node.
    pub machine: Machine,
    /// How the titles are stored.
    pub storage: Storage,
    /// What admission holds back.
    pub headroom: Headroom,
    /// Each viewer's rate.
    pub rate: BitRate,
}

/// What admission makes of a [`Question`].
#[derive(Clone, Debug, PartialEq)]
pub struct Capacity {
    /// How many viewers are admitted.
    pub viewers: u32,
    /// What keeps out the next viewer, in the words of `capstan status`.
    pub limited_by: String,
    /// Whether the viewers would play on if any one node were lost.
    pub has_headroom: bool,
    /// The lease that each viewer is given, or `None` if no viewer fits.
    pub lease: Option<Lease>,
}

/// Answers a question with the real admission code. The work grows with the disks, not with the viewers.
pub fn capacity(question: &Question) -> Result<Capacity, Failure> {
    let mut model = Model::new(question.headroom, DEFAULT_CUSHION_SLOTS);
    (0..question.nodes).for_each(|_| model.add_node(&question.machine, 0.0));
    let (layout, disks) = (model.layout(question.storage)?, question.nodes * question.machine.disks);
    // A whole number of rounds, so that the sample favours no disk.
    let round = layout.shape.round_blocks(disks);
    let blocks = (disks * DISK_BLOCKS).max(LEAST_BLOCKS).next_multiple_of(round.max(1));
    let bytes = u64::from(blocks) * u64::from(layout.stored_bytes(question.storage.block_bytes));
    let title = model.store(question.storage, bytes, &mut StdRng::seed_from_u64(0), 0.0)?;
    let status = model.status(&title, question.rate, 0.0);
    let lease = model.admit(1, &title, question.rate, 0.0).ok();
    Ok(Capacity { viewers: status.room, limited_by: status.limited_by, has_headroom: status.headroom, lease })
}
