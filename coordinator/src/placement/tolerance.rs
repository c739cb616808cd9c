//! Works out how many disks, nodes or failure domains can be lost before some block can no longer be read.

use std::collections::BTreeMap;

use capstan_parity::GroupShape;
use capstan_proto::{failure::Failure, v1::Tolerance};

use super::candidate::Candidate;
use crate::fleet::Fleet;

/// The least tolerance of all the blocks and parity groups that it has been shown.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Weakest {
    least: Option<Tolerance>,
    is_any_unreadable: bool,
}

impl Weakest {
    /// Takes in a block whose readable copies are on these disks.
    pub(crate) fn add_copies(&mut self, disks: impl Iterator<Item = Candidate> + Clone) {
        self.add(|unit| distinct(disks.clone(), unit));
    }

    /// Takes in a block that has copies of its own, and can also be computed from any `needed` members of its group.
    /// `members` has one disk for each member that can be read, so further copies of the others are not counted on.
    pub(crate) fn add_grouped(
        &mut self,
        own: impl Iterator<Item = Candidate> + Clone,
        members: &[Candidate],
        needed: usize,
    ) {
        self.add(|unit| {
            let mut units: Vec<_> = members.iter().map(unit).collect();
            units.sort_unstable();
            let mut sizes: Vec<_> = units.chunk_by(|a, b| a == b).map(<[_]>::len).collect();
            sizes.sort_unstable();
            // The worst losses are of the units with the most members.
            let (mut left, mut fatal) = (members.len(), 0);
            while let Some(size) = sizes.pop().filter(|_| left >= needed) {
                (left, fatal) = (left - size, fatal + 1);
            }
            fatal.max(distinct(own.clone(), unit))
        });
    }

    /// `fatal` says how few units, such as nodes, would take the data with them. It is told which unit a disk is in.
    fn add(&mut self, fatal: impl Fn(Unit) -> usize) {
        let units: [Unit; 3] = [|it| it.disk.0.into(), |it| it.site.node.0, |it| it.site.domain.0];
        let [Some(disks), Some(nodes), Some(domains)] = units.map(|unit| (fatal(unit) as u32).checked_sub(1)) else {
            self.is_any_unreadable = true;
            return;
        };
        let least = self.least.get_or_insert(Tolerance { disks, nodes, domains });
        *least = Tolerance {
            disks: least.disks.min(disks),
            nodes: least.nodes.min(nodes),
            domains: least.domains.min(domains),
        };
    }

    /// `None` if there were no blocks, or if one cannot be read even now.
    pub(crate) fn tolerance(self) -> Option<Tolerance> {
        self.least.filter(|_| !self.is_any_unreadable)
    }
}

type Unit = fn(&Candidate) -> u64;

fn distinct(disks: impl Iterator<Item = Candidate> + Clone, unit: Unit) -> usize {
    let is_first = |&(at, disk): &(usize, Candidate)| disks.clone().take(at).all(|it| unit(&it) != unit(&disk));
    disks.clone().enumerate().filter(is_first).count()
}

/// Refuses a parity whose groups could not survive the loss of a node or a domain, where two copies would.
pub(crate) fn check_spread(shape: GroupShape, fleet: &Fleet) -> Result<(), Failure> {
    let units: [(&str, Unit); 2] = [("node", |it| it.site.node.0), ("domain", |it| it.site.domain.0)];
    for (noun, unit) in units {
        let mut disks_in = BTreeMap::<u64, usize>::new();
        for disk in fleet.disks().filter(|disk| !disk.is_draining) {
            *disks_in.entry(unit(&Candidate::of(disk, fleet))).or_default() += 1;
        }
        let widest: usize = disks_in.values().map(|&disks| disks.min(shape.parity as usize)).sum();
        if disks_in.len() > 1 && widest < shape.width() {
            return Err(Failure::invalid(format!(
                "titles in copies survive the loss of a {noun}, but with parity {shape} on these {} {noun}s they would \
                 not; add a {noun}, or choose fewer data blocks or more parity blocks",
                disks_in.len()
            )));
        }
    }
    Ok(())
}
