//! Each disk's share of the copies: in proportion to capacity, as far as spreading every block over the most nodes and
//! the most failure domains allows. Uploads and rebalancing both aim at these, so neither undoes the other.

use capstan_proto::ids::DiskId;

use super::Site;

/// Shares are counted in copies for a run of this many blocks.
pub(crate) const LONG_RUN_BLOCKS: u64 = 1 << 32;

/// A disk that may take copies.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Candidate {
    pub(crate) site: Site,
    pub(crate) disk: DiskId,
    pub(crate) capacity_bytes: u64,
}

/// The copies that one disk gets in a run of blocks.
#[derive(Clone, Copy)]
pub(crate) struct Quota {
    pub(crate) site: Site,
    pub(crate) disk: DiskId,
    pub(crate) copies: u64,
}

/// The least and the most copies of each block that some disks take, and their capacity.
#[derive(Clone, Copy)]
struct Claim {
    weight: f64,
    least: u64,
    most: u64,
}

/// Divides `copies` of each block among `disks`, which must suffice. `taken` has the site of each existing copy.
/// The result is in order of site.
pub(crate) fn long_run_quotas(disks: &[Candidate], taken: &[Site], copies: u64) -> Vec<Quota> {
    let mut disks = disks.to_vec();
    disks.sort_by_key(|disk| disk.site);
    let nodes: Vec<_> = disks.chunk_by(|a, b| a.site == b.site).collect();
    let disk_claim = |disk: &Candidate| Claim { weight: disk.capacity_bytes as f64, least: 0, most: 1 };
    let node_claims = nodes.iter().map(|node| {
        (joined(node.iter().map(disk_claim)), taken.iter().filter(|&&site| site == node[0].site).count() as u64)
    });
    let nodes: Vec<_> = nodes.iter().zip(levelled(node_claims.collect(), copies)).collect();
    let domains: Vec<_> = nodes.chunk_by(|a, b| a.0[0].site.domain == b.0[0].site.domain).collect();
    let domain_claims = domains.iter().map(|nodes| {
        let held = taken.iter().filter(|site| site.domain == nodes[0].0[0].site.domain).count();
        (joined(nodes.iter().map(|(_, claim)| *claim)), held as u64)
    });
    let domain_copies = apportion(copies * LONG_RUN_BLOCKS, levelled(domain_claims.collect(), copies));

    let mut quotas = Vec::with_capacity(disks.len());
    for (nodes, copies) in domains.iter().zip(domain_copies) {
        for ((disks, _), copies) in nodes.iter().zip(apportion(copies, nodes.iter().map(|node| node.1).collect())) {
            let shares = disks.iter().zip(apportion(copies, disks.iter().map(disk_claim).collect()));
            quotas.extend(shares.map(|(&Candidate { site, disk, .. }, copies)| Quota { site, disk, copies }));
        }
    }
    quotas
}

fn joined(claims: impl Iterator<Item = Claim>) -> Claim {
    let add =
        |a: Claim, b: Claim| Claim { weight: a.weight + b.weight, least: a.least + b.least, most: a.most + b.most };
    claims.fold(Claim { weight: 0.0, least: 0, most: 0 }, add)
}

/// Narrows the claims of groups, each given with the copies that it holds already, so that none gets a further copy
/// of a block while another with fewer could.
fn levelled(groups: Vec<(Claim, u64)>, copies: u64) -> Vec<Claim> {
    let intake = |&(claim, held): &(Claim, u64), depth: u64| depth.saturating_sub(held).clamp(claim.least, claim.most);
    let depth = (1..=copies + groups.iter().map(|(_, held)| held).sum::<u64>())
        .find(|&depth| groups.iter().map(|group| intake(group, depth)).sum::<u64>() >= copies)
        .unwrap_or(1);
    groups
        .iter()
        .map(|group| Claim { least: intake(group, depth - 1), most: intake(group, depth), ..group.0 })
        .collect()
}

/// Divides exactly `total` in proportion to weight, except where that would break a claim's bounds.
fn apportion(total: u64, claims: Vec<Claim>) -> Vec<u64> {
    let share =
        |c: &Claim, scale: f64| ((c.weight * scale) as u64).clamp(c.least * LONG_RUN_BLOCKS, c.most * LONG_RUN_BLOCKS);
    let shares_at = |scale: f64| claims.iter().map(move |claim| share(claim, scale));
    // Positive floats are ordered as their bits are, so this finds the largest scale that fits.
    let (mut fits, mut too_much) = (0, f64::MAX.to_bits());
    while too_much - fits > 1 {
        let middle = fits.midpoint(too_much);
        if shares_at(f64::from_bits(middle)).sum::<u64>() <= total { fits = middle } else { too_much = middle }
    }
    let mut shares: Vec<_> = shares_at(f64::from_bits(fits)).collect();
    let mut left = total - shares.iter().sum::<u64>();
    for (share, claim) in shares.iter_mut().zip(&claims) {
        let more = left.min(claim.most * LONG_RUN_BLOCKS - *share);
        *share += more;
        left -= more;
    }
    shares
}
