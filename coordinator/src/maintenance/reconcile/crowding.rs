//! Measures how well the members of a parity group are spread, so that as few as possible are lost together.

use crate::placement::Candidate;

/// What a member on some disk adds to its group's crowding, or the sum of that for all members. Less is better.
///
/// The fields compare in order. A group first avoids whatever would lose it with one node or one failure domain, and
/// then lies as evenly as it can. Each field only grows as members are added, so the best spread is reached by adding
/// each member where it crowds least, and any other spread can be improved by moving a single member.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Crowding {
    on_disk: usize,
    beyond_tolerance_in_node: usize,
    beyond_tolerance_in_domain: usize,
    in_domain: usize,
    in_node: usize,
    on_device: usize,
}

impl Crowding {
    /// For a member on `disk`, in a group that has the `others` and survives the loss of `tolerance` members.
    pub(super) fn of(disk: &Candidate, others: &[Candidate], tolerance: u32) -> Self {
        let count = |are_together: &dyn Fn(&Candidate) -> bool| others.iter().filter(|it| are_together(it)).count();
        let (in_node, in_domain) = (count(&|it| it.site == disk.site), count(&|it| it.site.domain == disk.site.domain));
        Self {
            on_disk: count(&|it| it.disk == disk.disk),
            beyond_tolerance_in_node: (in_node >= tolerance as usize).into(),
            beyond_tolerance_in_domain: (in_domain >= tolerance as usize).into(),
            in_domain,
            in_node,
            on_device: count(&|it| it.device == disk.device),
        }
    }

    /// For a whole group on these disks.
    pub(super) fn of_group(disks: &[Candidate], tolerance: u32) -> Self {
        let each = disks.iter().enumerate().map(|(at, disk)| Self::of(disk, &disks[..at], tolerance));
        each.fold(Self::default(), |a, b| Self {
            on_disk: a.on_disk + b.on_disk,
            beyond_tolerance_in_node: a.beyond_tolerance_in_node + b.beyond_tolerance_in_node,
            beyond_tolerance_in_domain: a.beyond_tolerance_in_domain + b.beyond_tolerance_in_domain,
            in_domain: a.in_domain + b.in_domain,
            in_node: a.in_node + b.in_node,
            on_device: a.on_device + b.on_device,
        })
    }

    /// The least that a group of `width` members can have on these disks.
    pub(super) fn least(disks: &[Candidate], width: usize, tolerance: u32) -> Self {
        let mut chosen = Vec::new();
        for _ in 0..width {
            chosen.extend(disks.iter().copied().min_by_key(|disk| Self::of(disk, &chosen, tolerance)));
        }
        Self::of_group(&chosen, tolerance)
    }

    pub(super) fn shares_a_disk(self) -> bool {
        self.on_disk > 0
    }

    /// Whether the group survives the loss of any disk, node or domain as well as one with this other crowding.
    pub(super) fn is_as_safe_as(self, other: Self) -> bool {
        let excess = |it: Self| (it.on_disk, it.beyond_tolerance_in_node, it.beyond_tolerance_in_domain);
        excess(self) <= excess(other)
    }
}
