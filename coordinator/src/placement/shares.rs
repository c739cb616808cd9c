//! Each disk's share of the copies: in proportion to capacity, as far as spreading every block over the most devices,
//! nodes and failure domains allows. Uploads and rebalancing both aim at these, so neither undoes the other.

use capstan_proto::ids::DiskId;

use super::Site;

/// Shares are counted in copies for a run of this many blocks.
pub(crate) const LONG_RUN_BLOCKS: u64 = 1 << 32;

/// A disk that may take copies.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Candidate {
    pub(crate) site: Site,
    /// Equal for the disks of a node that are on one device, and for no others.
    pub(crate) device: DiskId,
    pub(crate) disk: DiskId,
    pub(crate) capacity_bytes: u64,
}

/// The copies that one disk gets in a run of blocks.
#[derive(Clone, Copy)]
pub(crate) struct Quota {
    pub(crate) site: Site,
    pub(crate) device: DiskId,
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

/// A disk, or a device, node or domain with all that is in it.
struct Group {
    /// The first of its disks.
    first: Candidate,
    claim: Claim,
    parts: Vec<Group>,
}

/// Divides `copies` of each block among `disks`, which must suffice. `taken` has the disk of each existing copy.
/// The result is in order of site and device.
pub(crate) fn long_run_quotas(disks: &[Candidate], taken: &[Candidate], copies: u64) -> Vec<Quota> {
    let mut disks = disks.to_vec();
    disks.sort_by_key(|disk| (disk.site, disk.device));
    let claim = |disk: &Candidate| Claim { weight: disk.capacity_bytes as f64, least: 0, most: 1 };
    let mut groups: Vec<_> =
        disks.iter().map(|&first| Group { first, claim: claim(&first), parts: Vec::new() }).collect();
    // From the smallest unit that can fail to the largest, each level's claims are narrowed within those below it.
    let levels: [fn(&Candidate, &Candidate) -> bool; 3] =
        [|a, b| a.device == b.device, |a, b| a.site == b.site, |a, b| a.site.domain == b.site.domain];
    for are_together in levels {
        let mut wholes = Vec::<Group>::new();
        for part in groups {
            match wholes.last_mut().filter(|whole| are_together(&whole.first, &part.first)) {
                Some(whole) => whole.parts.push(part),
                None => wholes.push(Group { first: part.first, claim: part.claim, parts: vec![part] }),
            }
        }
        let claims = wholes.iter().map(|whole| {
            let held = taken.iter().filter(|holder| are_together(holder, &whole.first)).count();
            (joined(whole.parts.iter().map(|part| part.claim)), held as u64)
        });
        let claims = levelled(claims.collect(), copies);
        groups = wholes.into_iter().zip(claims).map(|(whole, claim)| Group { claim, ..whole }).collect();
    }
    let mut quotas = Vec::with_capacity(disks.len());
    hand_down(copies * LONG_RUN_BLOCKS, &groups, &mut quotas);
    quotas
}

fn hand_down(total: u64, groups: &[Group], quotas: &mut Vec<Quota>) {
    let shares = match groups {
        [_] => vec![total],
        _ => apportion(total, groups.iter().map(|group| group.claim).collect()),
    };
    for (Group { first: Candidate { site, device, disk, .. }, parts, .. }, copies) in groups.iter().zip(shares) {
        if parts.is_empty() {
            quotas.push(Quota { site: *site, device: *device, disk: *disk, copies });
        } else {
            hand_down(copies, parts, quotas);
        }
    }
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
