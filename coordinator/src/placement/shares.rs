//! Each disk's share of the copies: in proportion to capacity, as far as spreading every block over the most devices,
//! nodes and failure domains allows. Uploads and rebalancing both aim at these, so neither undoes the other.

use capstan_proto::ids::DiskId;

use super::candidate::{Candidate, Site};

/// Shares are counted in copies for a run of this many blocks.
pub(crate) const LONG_RUN_BLOCKS: u64 = 1 << 32;

/// The copies that one disk gets in a run of blocks.
#[derive(Clone, Copy)]
pub(crate) struct Quota {
    pub(crate) site: Site,
    pub(crate) device: DiskId,
    pub(crate) disk: DiskId,
    pub(crate) copies: u64,
}

/// The least and the most copies of each block that a group of disks may take. Its weight is its capacity.
#[derive(Clone, Copy)]
struct Bounds {
    weight: f64,
    least: u64,
    most: u64,
}

/// A disk, or a device, node or domain with all that is in it.
struct Group {
    /// The first of the group's disks, which says where the group is.
    first: Candidate,
    bounds: Bounds,
    parts: Vec<Group>,
}

/// Divides `copies` of each block among `disks`, of which there must be enough. `taken` has the disk of each existing copy.
/// The result is in order of site and device.
pub(crate) fn long_run_quotas(disks: &[Candidate], taken: &[Candidate], copies: u64) -> Vec<Quota> {
    let mut disks = disks.to_vec();
    disks.sort_by_key(|disk| (disk.site, disk.device));
    let bounds = |disk: &Candidate| Bounds { weight: disk.capacity_bytes as f64, least: 0, most: 1 };
    let mut groups: Vec<_> =
        disks.iter().map(|&first| Group { first, bounds: bounds(&first), parts: Vec::new() }).collect();
    // Build the tree upwards: disks into devices, devices into nodes, and nodes into domains. At each level, the bounds
    // start as the sums of the parts' bounds, and are then narrowed so that a block's copies spread over that level.
    let levels: [fn(&Candidate, &Candidate) -> bool; 3] =
        [|a, b| a.device == b.device, |a, b| a.site == b.site, |a, b| a.site.domain == b.site.domain];
    for are_together in levels {
        let mut wholes = Vec::<Group>::new();
        for part in groups {
            match wholes.last_mut().filter(|whole| are_together(&whole.first, &part.first)) {
                Some(whole) => whole.parts.push(part),
                None => wholes.push(Group { first: part.first, bounds: part.bounds, parts: vec![part] }),
            }
        }
        let all_bounds = wholes.iter().map(|whole| {
            let held = taken.iter().filter(|holder| are_together(holder, &whole.first)).count();
            (joined(whole.parts.iter().map(|part| part.bounds)), held as u64)
        });
        let all_bounds = levelled(all_bounds.collect(), copies);
        groups = wholes.into_iter().zip(all_bounds).map(|(whole, bounds)| Group { bounds, ..whole }).collect();
    }
    let mut quotas = Vec::with_capacity(disks.len());
    divide_down(copies * LONG_RUN_BLOCKS, &groups, &mut quotas);
    quotas
}

/// Divides `total` copies among `groups`, then each group's share among its parts, and so on down to the disks.
fn divide_down(total: u64, groups: &[Group], quotas: &mut Vec<Quota>) {
    let shares = match groups {
        [_] => vec![total],
        _ => apportion(total, groups.iter().map(|group| group.bounds).collect()),
    };
    for (Group { first: Candidate { site, device, disk, .. }, parts, .. }, copies) in groups.iter().zip(shares) {
        if parts.is_empty() {
            quotas.push(Quota { site: *site, device: *device, disk: *disk, copies });
        } else {
            divide_down(copies, parts, quotas);
        }
    }
}

fn joined(all_bounds: impl Iterator<Item = Bounds>) -> Bounds {
    let add =
        |a: Bounds, b: Bounds| Bounds { weight: a.weight + b.weight, least: a.least + b.least, most: a.most + b.most };
    all_bounds.fold(Bounds { weight: 0.0, least: 0, most: 0 }, add)
}

/// Narrows the bounds of groups, so that no group gets a further copy of a block while a group with fewer could take
/// it. Each group comes with the number of copies that it holds already.
fn levelled(groups: Vec<(Bounds, u64)>, copies: u64) -> Vec<Bounds> {
    // Fill all the groups to the same depth, as water would, and find the least depth that takes all the copies. Each
    // group then gets between what it takes at that depth and what it takes at one less.
    let taken_at =
        |&(bounds, held): &(Bounds, u64), depth: u64| depth.saturating_sub(held).clamp(bounds.least, bounds.most);
    let depth = (1..=copies + groups.iter().map(|(_, held)| held).sum::<u64>())
        .find(|&depth| groups.iter().map(|group| taken_at(group, depth)).sum::<u64>() >= copies)
        .unwrap_or(1);
    groups
        .iter()
        .map(|group| Bounds { least: taken_at(group, depth - 1), most: taken_at(group, depth), ..group.0 })
        .collect()
}

/// Divides exactly `total` in proportion to weight, except where that would break a group's bounds.
fn apportion(total: u64, all_bounds: Vec<Bounds>) -> Vec<u64> {
    let share =
        |c: &Bounds, scale: f64| ((c.weight * scale) as u64).clamp(c.least * LONG_RUN_BLOCKS, c.most * LONG_RUN_BLOCKS);
    let shares_at = |scale: f64| all_bounds.iter().map(move |bounds| share(bounds, scale));
    // Bisect for the largest scale at which the shares fit in the total. Positive floats are ordered as their bits are.
    let (mut fits, mut too_much) = (0, f64::MAX.to_bits());
    while too_much - fits > 1 {
        let middle = fits.midpoint(too_much);
        if shares_at(f64::from_bits(middle)).sum::<u64>() <= total { fits = middle } else { too_much = middle }
    }
    let mut shares: Vec<_> = shares_at(f64::from_bits(fits)).collect();
    // Rounding down leaves a remainder, which goes to the first groups that have room.
    let mut left = total - shares.iter().sum::<u64>();
    for (share, bounds) in shares.iter_mut().zip(&all_bounds) {
        let more = left.min(bounds.most * LONG_RUN_BLOCKS - *share);
        *share += more;
        left -= more;
    }
    shares
}
