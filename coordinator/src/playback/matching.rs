//! Chooses the read that each disk serves in one slot, after Chang, Garcia-Molina and Li's "2D BubbleUp".
//!
//! Reads join a bipartite matching in order of class, each by an augmenting path. A read that has a disk may be moved
//! to another copy but is never displaced, so no class could be served better except at the cost of an earlier one.

use std::{
    collections::{HashMap, HashSet},
    hash::Hash,
};

/// Returns the disk of each read, or `None` if the read must wait for a later slot. Each read is given as its class,
/// lowest first, and the disks that could serve it, best first. Within a class, reads go in the order given.
pub fn match_slot<D: Copy + Eq + Hash>(reads: &[(u32, &[D])]) -> Vec<Option<D>> {
    let mut order: Vec<_> = (0..reads.len()).collect();
    order.sort_by_key(|&read| reads[read].0);
    let mut slot = Slot { reads, served: HashMap::new(), tried: HashSet::new() };
    for read in order {
        // A disk from which a search found no path stays a dead end until the matching changes, so `tried` is kept
        // after a failure.
        if slot.assign(read) {
            slot.tried.clear();
        }
    }
    let mut disks = vec![None; reads.len()];
    slot.served.into_iter().for_each(|(disk, read)| disks[read] = Some(disk));
    disks
}

struct Slot<'a, D> {
    reads: &'a [(u32, &'a [D])],
    served: HashMap<D, usize>,
    tried: HashSet<D>,
}

impl<D: Copy + Eq + Hash> Slot<'_, D> {
    /// Gives `read` a free disk, or else a disk whose read can move elsewhere. It recurses at most once for each disk.
    fn assign(&mut self, read: usize) -> bool {
        let disks = self.reads[read].1;
        let free = disks.iter().find(|disk| !self.served.contains_key(disk));
        let found =
            free.or_else(|| disks.iter().find(|&disk| self.tried.insert(*disk) && self.assign(self.served[disk])));
        found.map(|&disk| self.served.insert(disk, read)).is_some()
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng, rngs::StdRng, seq::index::sample};

    use super::*;

    const CLASSES: usize = 3;

    /// From the paper's section 4.3. Film X begins on disks 1 and 3 and goes on to disk 2; Y begins on disk 1 alone.
    #[test]
    fn the_papers_example_comes_out() {
        let (x, y, next_of_x): (&[u32], &[u32], &[u32]) = (&[1, 3], &[1], &[1, 2]);
        assert_eq!(match_slot(&[(0, x), (0, y)]), [Some(3), Some(1)], "slot 1: R1 makes way for R2");
        assert_eq!(
            match_slot(&[(3, next_of_x), (3, y), (0, x), (0, y)]),
            [Some(2), None, Some(3), Some(1)],
            "slot 2: the newcomers R3 and R4 go first, and the idle disk serves R1 early"
        );
        let (r1, r2, r7, r8): (&[u32], &[u32], &[u32], &[u32]) = (&[1, 2], &[1], &[1, 2], &[2, 3]);
        assert_eq!(
            match_slot(&[(1, r2), (1, r7), (1, r1), (2, r8)]),
            [Some(1), Some(2), None, Some(3)],
            "slot 7: R1 is bumped into the cushion, and R8 has the last disk"
        );
    }

    /// The most reads of each class that any assignment serves, earlier classes counting first.
    fn best(reads: &[(u32, &[usize])], taken: u32) -> [u32; CLASSES] {
        let Some((&(class, disks), rest)) = reads.split_first() else { return [0; CLASSES] };
        let with = |&disk: &usize| {
            let mut counts = best(rest, taken | 1 << disk);
            counts[class as usize] += 1;
            counts
        };
        disks.iter().filter(|&&disk| taken & 1 << disk == 0).map(with).fold(best(rest, taken), Ord::max)
    }

    #[test]
    fn no_assignment_serves_the_classes_better() {
        let rng = &mut StdRng::seed_from_u64(1);
        for _ in 0..1000 {
            let disks = rng.random_range(3..=6);
            let read = |_| {
                let copies = rng.random_range(0..=3);
                (rng.random_range(0..CLASSES as u32), sample(rng, disks, copies).into_vec())
            };
            let owned: Vec<_> = (0..7).map(read).collect();
            let reads: Vec<_> = owned.iter().map(|(class, disks)| (*class, disks.as_slice())).collect();
            let (mut counts, mut used) = ([0; CLASSES], HashSet::new());
            for (&(class, copies), disk) in reads.iter().zip(match_slot(&reads)) {
                assert!(disk.is_none_or(|disk| copies.contains(&disk) && used.insert(disk)), "{reads:?}");
                counts[class as usize] += u32::from(disk.is_some());
            }
            assert_eq!(counts, best(&reads, 0), "{reads:?}");
        }
    }
}
