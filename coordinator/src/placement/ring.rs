//! The disks in the fixed order round which striped and chunked objects go.

use std::collections::BTreeSet;

use capstan_proto::ids::DiskId;

use super::{Candidate, fingerprint};

/// Neighbours are in different failure domains and nodes, as far as that can be.
#[derive(Clone, Debug, Default)]
pub(crate) struct Ring {
    disks: Vec<Candidate>,
    devices: usize,
    nodes: usize,
    domains: usize,
    /// Names the disks and their sites. Never 0.
    pub(crate) fingerprint: u64,
}

/// Where a shape puts a block's copies, as places on the ring.
pub(super) struct Seats {
    pub(super) fixed: Vec<usize>,
    /// How often the object has gone round. Further copies lie further on in each round, so that the reads of a lost
    /// disk fall on all the others.
    pub(super) round: usize,
}

impl Ring {
    pub(crate) fn new(mut disks: Vec<Candidate>) -> Self {
        disks.sort_by_key(|disk| (disk.site, disk.disk));
        let by_node = |domain: &[Candidate]| interleave(domain.chunk_by(|a, b| a.site == b.site).map(<[_]>::to_vec));
        let disks = interleave(disks.chunk_by(|a, b| a.site.domain == b.site.domain).map(by_node));
        let words = disks.iter().flat_map(|disk| [disk.disk.0.into(), disk.site.node.0, disk.site.domain.0]);
        Self {
            devices: disks.iter().map(|disk| disk.device).collect::<BTreeSet<_>>().len(),
            nodes: disks.iter().map(|disk| disk.site).collect::<BTreeSet<_>>().len(),
            domains: disks.iter().map(|disk| disk.site.domain).collect::<BTreeSet<_>>().len(),
            fingerprint: fingerprint(words.flat_map(u64::to_le_bytes)).max(1),
            disks,
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.disks.len()
    }

    /// Distinct disks for `copies`, or as many as there are. A copy whose seat shares a device, a node or a domain
    /// with an earlier copy moves on to the next seat that does not, since outliving those matters more than the pattern.
    pub(super) fn settle(&self, Seats { fixed, round }: Seats, copies: usize) -> Vec<DiskId> {
        let further = fixed[0] + 1 + round % (self.len() - 1).max(1);
        let mut chosen = Vec::<Candidate>::new();
        for seat in fixed.into_iter().chain(std::iter::repeat(further)).take(copies.min(self.len())) {
            let (needs_domain, needs_node) = (chosen.len() < self.domains, chosen.len() < self.nodes);
            let clashes = |disk: &Candidate, other: &Candidate| {
                disk.disk == other.disk
                    || chosen.len() < self.devices && disk.device == other.device
                    || needs_node && disk.site == other.site
                    || needs_domain && disk.site.domain == other.site.domain
            };
            let mut onward = (seat..seat + self.len()).map(|seat| self.disks[seat % self.len()]);
            let free = onward.find(|disk| !chosen.iter().any(|other| clashes(disk, other)));
            chosen.extend(free);
        }
        chosen.iter().map(|disk| disk.disk).collect()
    }
}

/// Spreads the disks of each group evenly among the others'. Ties go by disk id, which an operator can follow.
fn interleave(groups: impl Iterator<Item = Vec<Candidate>>) -> Vec<Candidate> {
    let mut spread = Vec::new();
    for group in groups {
        let place = |rank: usize| (rank as f64 + 0.5) / group.len() as f64;
        spread.extend(group.iter().enumerate().map(|(rank, &disk)| (place(rank), group[0].disk, disk)));
    }
    spread.sort_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
    spread.into_iter().map(|(.., disk)| disk).collect()
}
