//! The ring: all the disks in one fixed order. A pinned layout names positions on it, which this file turns into disks.

use std::collections::BTreeSet;

use capstan_proto::ids::{BlockId, DiskId};

use super::candidate::{Candidate, fingerprint_of};
use crate::layout::{Policy, Positions};

/// The disks, ordered so that neighbours are in different failure domains and nodes wherever possible.
#[derive(Clone, Debug, Default)]
pub(crate) struct Ring {
    disks: Vec<Candidate>,
    devices: usize,
    nodes: usize,
    domains: usize,
    /// Identifies the disks and their sites.
    pub(crate) fingerprint: u64,
}

impl Ring {
    pub(crate) fn new(mut disks: Vec<Candidate>) -> Self {
        disks.sort_by_key(|disk| (disk.site, disk.disk));
        let by_node = |domain: &[Candidate]| interleave(domain.chunk_by(|a, b| a.site == b.site).map(<[_]>::to_vec));
        let disks = interleave(disks.chunk_by(|a, b| a.site.domain == b.site.domain).map(by_node));
        Self {
            devices: disks.iter().map(|disk| disk.device).collect::<BTreeSet<_>>().len(),
            nodes: disks.iter().map(|disk| disk.site).collect::<BTreeSet<_>>().len(),
            domains: disks.iter().map(|disk| disk.site.domain).collect::<BTreeSet<_>>().len(),
            fingerprint: fingerprint_of(&disks),
            disks,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.disks.len()
    }

    /// The most devices, plus the most nodes, plus the most domains, that so many copies can be spread over.
    pub(crate) fn best_spread(&self, copies: usize) -> usize {
        copies.min(self.devices) + copies.min(self.nodes) + copies.min(self.domains)
    }

    /// The distinct disks on which a block's `copies` belong, or all the disks if there are fewer. `None` if any disks
    /// will do, or if the ring is too small for the layout.
    pub(crate) fn homes(&self, policy: Policy, block: BlockId, copies: usize) -> Option<Vec<DiskId>> {
        if self.len() < policy.least_disks() {
            return None;
        }
        let Positions { fixed, round } = policy.shape.positions(block, self.len())?;
        let further = fixed[0] + 1 + round % (self.len() - 1).max(1);
        let mut chosen = Vec::<Candidate>::new();
        for position in fixed.into_iter().chain(std::iter::repeat(further)).take(copies.min(self.len())) {
            // Surviving a failure matters more than the pattern. So while some device, node or domain has no copy yet,
            // a copy that would share one with an earlier copy moves on round the ring.
            let (needs_domain, needs_node) = (chosen.len() < self.domains, chosen.len() < self.nodes);
            let clashes = |disk: &Candidate, other: &Candidate| {
                disk.disk == other.disk
                    || chosen.len() < self.devices && disk.device == other.device
                    || needs_node && disk.site == other.site
                    || needs_domain && disk.site.domain == other.site.domain
            };
            let mut onward = (position..position + self.len()).map(|position| self.disks[position % self.len()]);
            let free = onward.find(|disk| !chosen.iter().any(|other| clashes(disk, other)));
            chosen.extend(free);
        }
        Some(chosen.iter().map(|disk| disk.disk).collect())
    }
}

/// Spreads the disks of each group evenly among those of the other groups. Ties go by disk id, so that an operator
/// can predict the order.
fn interleave(groups: impl Iterator<Item = Vec<Candidate>>) -> Vec<Candidate> {
    let mut spread = Vec::new();
    for group in groups {
        let place = |rank: usize| (rank as f64 + 0.5) / group.len() as f64;
        spread.extend(group.iter().enumerate().map(|(rank, &disk)| (place(rank), group[0].disk, disk)));
    }
    spread.sort_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
    spread.into_iter().map(|(.., disk)| disk).collect()
}
