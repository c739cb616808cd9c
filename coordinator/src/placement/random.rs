//! Random replicated blocks, without the bias or the lumps of independent draws.
//!
//! Each disk is first given its exact quota of the copies in a very long run of blocks. The run is then cut down to
//! the batch, and halved again and again down to single blocks, with the quotas rounded at random each time. The
//! rounding is unbiased, so every block meets each disk with exactly the right probability. It is never off by more
//! than one, so any stretch of the batch is spread almost evenly, and limits on a disk or a domain that hold for the
//! run hold for each block.

use std::collections::{BTreeMap, HashMap};

use capstan_proto::ids::DiskId;
use rand::{Rng, seq::SliceRandom};

use super::Domain;
use crate::fleet::Disk;

const LONG_RUN_BLOCKS: u64 = 1 << 32;
/// Ways to split two blocks' copies that are compared to find the least used pairs of domains.
const PAIRINGS_TRIED: usize = 6;

/// The copies that one disk gets in a run of blocks.
#[derive(Clone, Copy)]
struct Quota {
    domain: Domain,
    disk: DiskId,
    copies: u64,
}

/// Chooses `copies` of `disks`, which must suffice, for each block. `taken` has the domain of each existing copy.
pub(super) fn place(
    disks: &[&Disk],
    taken: &[Domain],
    copies: usize,
    blocks: usize,
    rng: &mut impl Rng,
) -> Vec<Vec<DiskId>> {
    let run_blocks = blocks.next_power_of_two() as u64;
    let (quotas, _) = cut(&long_run_quotas(disks, taken, copies as u64), LONG_RUN_BLOCKS / run_blocks, rng);
    let mut dealer = Dealer { wanted_blocks: blocks, placements: Vec::new(), pair_uses: HashMap::new() };
    dealer.deal(&quotas, run_blocks, rng);
    dealer.placements
}

/// Quotas in proportion to capacity, as far as spreading each block over the most domains allows.
fn long_run_quotas(disks: &[&Disk], taken: &[Domain], copies: u64) -> Vec<Quota> {
    let mut domains = BTreeMap::<Domain, Vec<&Disk>>::new();
    for disk in disks {
        domains.entry(Domain::of(disk)).or_default().push(disk);
    }
    // The further copies of a block that a domain takes if no domain may hold more than `depth`.
    let intake = |(domain, disks): (&Domain, &Vec<&Disk>), depth: u64| {
        let held = taken.iter().filter(|other| *other == domain).count();
        depth.saturating_sub(held as u64).min(disks.len() as u64)
    };
    let depth = (1..=copies + taken.len() as u64)
        .find(|&depth| domains.iter().map(|domain| intake(domain, depth)).sum::<u64>() >= copies)
        .unwrap_or(1);
    let capacity = |disk: &&Disk| disk.report.capacity_bytes as f64;
    let claims = domains.iter().map(|domain| Claim {
        weight: domain.1.iter().map(capacity).sum(),
        least: intake(domain, depth - 1) * LONG_RUN_BLOCKS,
        most: intake(domain, depth) * LONG_RUN_BLOCKS,
    });
    let domain_copies = apportion(copies * LONG_RUN_BLOCKS, claims.collect());

    let mut quotas = Vec::with_capacity(disks.len());
    for ((&domain, disks), copies) in domains.iter().zip(domain_copies) {
        let claims = disks.iter().map(|disk| Claim { weight: capacity(disk), least: 0, most: LONG_RUN_BLOCKS });
        let shares = disks.iter().zip(apportion(copies, claims.collect()));
        quotas.extend(shares.map(|(disk, copies)| Quota { domain, disk: disk.id, copies }));
    }
    quotas
}

struct Claim {
    weight: f64,
    least: u64,
    most: u64,
}

/// Divides exactly `total` in proportion to weight, except where that would break a claim's bounds.
fn apportion(total: u64, claims: Vec<Claim>) -> Vec<u64> {
    let shares_at = |scale: f64| claims.iter().map(move |c| ((c.weight * scale) as u64).clamp(c.least, c.most));
    // Positive floats are ordered as their bits are, so this finds the largest scale that fits.
    let (mut fits, mut too_much) = (0, f64::MAX.to_bits());
    while too_much - fits > 1 {
        let middle = fits.midpoint(too_much);
        if shares_at(f64::from_bits(middle)).sum::<u64>() <= total { fits = middle } else { too_much = middle }
    }
    let mut shares: Vec<_> = shares_at(f64::from_bits(fits)).collect();
    let mut left = total - shares.iter().sum::<u64>();
    for (share, claim) in shares.iter_mut().zip(&claims) {
        let more = left.min(claim.most - *share);
        *share += more;
        left -= more;
    }
    shares
}

/// Cuts one of `parts` equal parts off a run, and returns its quotas and those of the rest. This is systematic
/// sampling: a domain's disks lie side by side, so its sum too is rounded by less than one.
fn cut(quotas: &[Quota], parts: u64, rng: &mut impl Rng) -> (Vec<Quota>, Vec<Quota>) {
    let mut domains: Vec<_> = quotas.chunk_by(|a, b| a.domain == b.domain).map(<[_]>::to_vec).collect();
    domains.shuffle(rng);
    domains.iter_mut().for_each(|disks| disks.shuffle(rng));
    let mut carry = rng.random_range(0..parts);
    let (mut part, mut rest) = (Vec::new(), Vec::new());
    for quota in domains.into_iter().flatten() {
        let copies = (carry + quota.copies) / parts;
        carry = (carry + quota.copies) % parts;
        part.extend((copies > 0).then_some(Quota { copies, ..quota }));
        rest.extend((copies < quota.copies).then_some(Quota { copies: quota.copies - copies, ..quota }));
    }
    (part, rest)
}

struct Dealer {
    wanted_blocks: usize,
    placements: Vec<Vec<DiskId>>,
    pair_uses: HashMap<(Domain, Domain), u32>,
}

impl Dealer {
    fn deal(&mut self, quotas: &[Quota], run_blocks: u64, rng: &mut impl Rng) {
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
        self.deal(&first, run_blocks / 2, rng);
        self.deal(&second, run_blocks / 2, rng);
    }
}

fn pairs(block: &[Quota]) -> impl Iterator<Item = (Domain, Domain)> {
    block.iter().flat_map(|a| block.iter().map(|b| (a.domain, b.domain))).filter(|(a, b)| a < b)
}
