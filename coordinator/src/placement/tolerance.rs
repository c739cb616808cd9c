//! Works out how many disks, nodes or failure domains can be lost before some block can no longer be read.

use capstan_proto::v1::Tolerance;

use super::candidate::Candidate;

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
