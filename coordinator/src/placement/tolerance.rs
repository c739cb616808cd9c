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
        self.add(|unit| {
            let is_first = |&(at, disk): &(usize, Candidate)| disks.clone().take(at).all(|it| unit(&it) != unit(&disk));
            disks.clone().enumerate().filter(is_first).count()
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
