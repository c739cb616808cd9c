//! Sorts a title's viewers into groups, each of which reads the title from the disks once. These are pure functions.

use std::{cmp::Reverse, ops::Range};

/// The distances that decide who can follow whom in a title, in bytes.
#[derive(Clone, Copy)]
pub(super) struct Distances {
    /// How far one viewer reads ahead. Viewers who are nearer than this to each other want the same reads.
    pub(super) window_bytes: u64,
    /// The furthest that one viewer may be behind the next.
    pub(super) gap_bytes: u64,
}

impl Distances {
    /// What the cache keeps beyond a group's first viewer: that viewer's reads, and those that it will make before the
    /// next review.
    fn lead_bytes(self) -> u64 {
        2 * self.window_bytes
    }

    /// The memory that a group takes besides its length: the lead, and the read that its last viewer is part of the way
    /// through.
    fn ends_bytes(self) -> u64 {
        self.lead_bytes() + self.window_bytes / 2
    }
}

pub(super) struct Grouping {
    /// Each group, as a range of indexes into the positions. A viewer who is alone is a group too.
    pub(super) groups: Vec<Range<usize>>,
    /// The extents that the cache must keep for the groups of two or more.
    pub(super) extents: Vec<Range<u64>>,
    /// The memory that those extents take.
    pub(super) bytes: u64,
}

/// Joins neighbours who have only cached bytes between them, nearest first, while `budget_bytes` lasts.
/// `positions` and `cached` are in order.
pub(super) fn form(positions: &[u64], cached: &[Range<u64>], distances: Distances, budget_bytes: u64) -> Grouping {
    let is_cached = |from: u64, to: u64| {
        let extent = cached.get(cached.partition_point(|extent| extent.end <= from));
        extent.is_some_and(|extent| extent.start <= from && to <= extent.end)
    };
    let gap = |viewer: usize| positions[viewer] - positions[viewer - 1];
    let can_follow = |&viewer: &usize| {
        gap(viewer) <= distances.window_bytes
            || gap(viewer) <= distances.gap_bytes && is_cached(positions[viewer - 1], positions[viewer])
    };
    let mut candidates: Vec<_> = (1..positions.len()).filter(can_follow).collect();
    // All the short gaps sort as equal, so they are closed in order of position and one group grows. Otherwise densely
    // packed viewers would form many pairs, and spend the budget on their ends.
    candidates.sort_by_key(|&viewer| gap(viewer).max(distances.ends_bytes()));

    // Whether each viewer is joined to the one behind.
    let (mut is_joined, mut bytes) = (vec![false; positions.len() + 1], 0);
    for viewer in candidates {
        // Closing a gap costs its length. It adds a pair of ends if it starts a group, and saves a pair if it merges
        // two groups.
        let merged = u64::from(is_joined[viewer - 1]) + u64::from(is_joined[viewer + 1]);
        let total = bytes + gap(viewer) + distances.ends_bytes() - merged * distances.ends_bytes();
        if total <= budget_bytes {
            (is_joined[viewer], bytes) = (true, total);
        }
    }
    let tails: Vec<_> = (0..=positions.len()).filter(|&viewer| !is_joined[viewer]).collect();
    let groups: Vec<_> = tails.windows(2).map(|pair| pair[0]..pair[1]).collect();
    let extent = |group: &Range<usize>| positions[group.start]..positions[group.end - 1] + distances.lead_bytes();
    Grouping { extents: groups.iter().filter(|group| group.len() > 1).map(extent).collect(), groups, bytes }
}

/// Says which groups have one of the `reservations`. A group that had one keeps it, and the largest of the other groups
/// get the rest.
///
/// Groups have no identity from one review to the next, so `holders` marks one viewer in each group that has a
/// reservation. It marks the middle one, so that the reservation stays with the larger part when a group splits.
pub(super) fn cover(groups: &[Range<usize>], holders: &mut [bool], reservations: usize) -> Vec<bool> {
    let mut by_priority: Vec<_> = (0..groups.len()).collect();
    by_priority
        .sort_by_cached_key(|&index| Reverse((holders[groups[index].clone()].contains(&true), groups[index].len())));
    holders.fill(false);
    let mut is_covered = vec![false; groups.len()];
    for index in by_priority.into_iter().take(reservations) {
        is_covered[index] = true;
        holders[groups[index].start.midpoint(groups[index].end)] = true;
    }
    is_covered
}

#[cfg(test)]
mod tests {
    use super::*;

    const DISTANCES: Distances = Distances { window_bytes: 4, gap_bytes: 100 };

    #[test]
    fn viewers_follow_across_what_is_cached_and_not_too_far() {
        let grouping = form(&[0, 50, 54, 70, 171, 200], &[0..50, 60..300], DISTANCES, 1000);
        assert_eq!(grouping.groups, [0..3, 3..4, 4..6]);
        assert_eq!((grouping.extents, grouping.bytes), (vec![0..62, 171..208], 54 + 29 + 2 * 10));
        assert!(form(&[], &[], DISTANCES, 1000).groups.is_empty());
    }

    #[test]
    fn when_memory_is_short_the_widest_gap_opens_first() {
        let groups = |budget| form(&[0, 10, 60, 65, 85], &[0..90, 95..99], DISTANCES, budget).groups;
        assert_eq!([groups(95).len(), groups(14).len()], [1, 5]);
        assert_eq!(groups(94), [0..2, 2..5]);
        assert_eq!(groups(54), [0..2, 2..4, 4..5]);
    }

    #[test]
    fn dense_viewers_are_one_group_though_their_clusters_would_not_fit_apart() {
        let positions: Vec<_> = (0..90).map(|viewer| viewer / 3).collect();
        let grouping = form(&positions, &[], DISTANCES, 39);
        assert_eq!((grouping.groups.len(), grouping.bytes), (1, 39));
    }

    #[test]
    fn nobody_loses_a_reservation_to_a_group_that_splits() {
        let mut holders = [false; 8];
        assert_eq!(cover(&[0..1, 1..8], &mut holders, 2), [true, true]);
        let split = [0..1, 1..2, 2..4, 4..8];
        assert_eq!(cover(&split, &mut holders, 2), [true, false, false, true]);
        assert_eq!(cover(&split, &mut holders, 3), [true, false, true, true]);
    }
}
