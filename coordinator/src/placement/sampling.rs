//! Draws random disks for blocks, without the bias or the unevenness of independent draws.
//!
//! Each disk is first given its exact quota of the copies in a very long run of blocks. The run is then cut down to
//! the batch, and halved again and again down to single blocks, with the quotas rounded at random each time. The
//! rounding is unbiased, so every block meets each disk with exactly the right probability. It is never off by more
//! than one, so any stretch of the batch is spread almost evenly, and limits on a disk or a domain that hold for the
//! run hold for each block.

use std::collections::{BTreeMap, HashMap};

use capstan_proto::ids::DiskId;
use rand::{Rng, seq::SliceRandom};

use super::{
    candidate::{Candidate, Site},
    shares::{LONG_RUN_BLOCKS, Quota, long_run_quotas},
};

/// How many ways of splitting two blocks' copies are compared, in search of the least used pairs of nodes.
const PAIRINGS_TRIED: usize = 6;

/// Chooses `copies[n]` of `disks` for the nth block. There must be enough. `taken` has the disk of each existing copy.
pub(super) fn place_each(
    disks: &[Candidate],
    taken: &[Candidate],
    copies: &[usize],
    rng: &mut impl Rng,
) -> Vec<Vec<DiskId>> {
    // Blocks with the same number of copies are drawn together, when the first of them is reached.
    let mut drawn = BTreeMap::new();
    let mut next = |count: usize| {
        let blocks = || copies.iter().filter(|&&other| other == count).count();
        drawn.entry(count).or_insert_with(|| place(disks, taken, count, blocks(), rng).into_iter()).next()
    };
    copies.iter().filter_map(|&count| next(count)).collect()
}

fn place(
    disks: &[Candidate],
    taken: &[Candidate],
    copies: usize,
    blocks: usize,
    rng: &mut impl Rng,
) -> Vec<Vec<DiskId>> {
    let run_blocks = blocks.next_power_of_two() as u64;
    let (quotas, _) = cut(&long_run_quotas(disks, taken, copies as u64), LONG_RUN_BLOCKS / run_blocks, rng);
    let mut splitter = Splitter { wanted_blocks: blocks, placements: Vec::new(), pair_uses: HashMap::new() };
    splitter.split(&quotas, run_blocks, rng);
    splitter.placements
}

fn cut(quotas: &[Quota], parts: u64, rng: &mut impl Rng) -> (Vec<Quota>, Vec<Quota>) {
    cut_fraction(quotas, 1, parts, rng)
}

/// Cuts `taken` of `parts` equal parts off a run, and returns their quotas and those of the rest. This is systematic
/// sampling: the disks of a device, the devices of a node and the nodes of a domain lie side by side, so their sums
/// too are rounded by less than one.
pub(super) fn cut_fraction(quotas: &[Quota], taken: u64, parts: u64, rng: &mut impl Rng) -> (Vec<Quota>, Vec<Quota>) {
    let by_device = |node: &[Quota]| node.chunk_by(|a, b| a.device == b.device).map(<[_]>::to_vec).collect::<Vec<_>>();
    let by_node = |domain: &[Quota]| domain.chunk_by(|a, b| a.site == b.site).map(by_device).collect::<Vec<_>>();
    let mut domains: Vec<_> = quotas.chunk_by(|a, b| a.site.domain == b.site.domain).map(by_node).collect();
    domains.shuffle(rng);
    domains.iter_mut().for_each(|nodes| nodes.shuffle(rng));
    domains.iter_mut().flatten().for_each(|devices| devices.shuffle(rng));
    domains.iter_mut().flatten().flatten().for_each(|disks| disks.shuffle(rng));
    // Lay the quotas end to end and take that many of every `parts` copies, from a random start.
    let mut carry = rng.random_range(0..parts);
    let (mut part, mut rest) = (Vec::new(), Vec::new());
    for quota in domains.into_iter().flatten().flatten().flatten() {
        let copies = (carry + taken * quota.copies) / parts;
        carry = (carry + taken * quota.copies) % parts;
        part.extend((copies > 0).then_some(Quota { copies, ..quota }));
        rest.extend((copies < quota.copies).then_some(Quota { copies: quota.copies - copies, ..quota }));
    }
    (part, rest)
}

/// Halves a run again and again, and collects the single blocks that result.
struct Splitter {
    wanted_blocks: usize,
    placements: Vec<Vec<DiskId>>,
    /// How many blocks each pair of nodes shares so far. Even pairs spread a lost node's reads over all the others.
    pair_uses: HashMap<(Site, Site), u32>,
}

impl Splitter {
    fn split(&mut self, quotas: &[Quota], run_blocks: u64, rng: &mut impl Rng) {
        if self.placements.len() == self.wanted_blocks {
            return;
        }
        if run_blocks == 1 {
            pairs(quotas).for_each(|pair| *self.pair_uses.entry(pair).or_default() += 1);
            self.placements.push(quotas.iter().map(|quota| quota.disk).collect());
            return;
        }
        let tries = if run_blocks == 2 { PAIRINGS_TRIED } else { 1 };
        // Judging both halves alike keeps the choice unbiased: either is as likely to come first.
        let uses = |half: &[Quota]| pairs(half).filter_map(|pair| self.pair_uses.get(&pair)).sum::<u32>();
        let cuts = (0..tries).map(|_| cut(quotas, 2, rng));
        let (first, second) = cuts.min_by_key(|(a, b)| if tries > 1 { uses(a) + uses(b) } else { 0 }).expect("tried");
        self.split(&first, run_blocks / 2, rng);
        self.split(&second, run_blocks / 2, rng);
    }
}

fn pairs(block: &[Quota]) -> impl Iterator<Item = (Site, Site)> {
    block.iter().flat_map(|a| block.iter().map(|b| (a.site, b.site))).filter(|(a, b)| a < b)
}
