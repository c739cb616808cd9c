//! Places the blocks of an upload on its title's copysets.

use capstan_parity::GroupShape;
use capstan_proto::ids::{BlobId, BlockId, DiskId};
use rand::{Rng, seq::SliceRandom};

use super::{
    candidate::Candidate,
    copysets::{Copysets, chance, crowding, mixed, substitute},
};

/// This is a prime above any likely number of sets, so that consecutive parts begin on each set in turn.
const PART_STRIDE: u64 = 7919;

/// The title that a blob belongs to.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Title {
    pub(super) id: BlobId,
    /// The place of the blob's first block in the turn of the title's copysets.
    pub(super) first_ordinal: u64,
}

impl Title {
    /// For a blob that is a title by itself.
    pub(crate) fn whole(id: BlobId) -> Self {
        Self { id, first_ordinal: 0 }
    }

    /// For one of several blobs, whose lengths are not known. `number` is any that tells it from the others.
    pub(crate) fn part(id: BlobId, number: u64) -> Self {
        Self { id, first_ordinal: u64::from(number as u32) * PART_STRIDE }
    }

    /// The disks on which a block's copies belong, or none if any will do.
    pub(crate) fn homes(self, copysets: &Copysets, block: BlockId, copies: usize) -> Vec<Candidate> {
        copysets.for_block(self.id, self.first_ordinal + u64::from(block.index), copies)
    }

    /// Like `homes`, for a block that is to join a parity group. Its copies lie within the group's set, so that one of
    /// them can usually stay where it is.
    pub(super) fn homes_in_group(
        self,
        copysets: &Copysets,
        block: BlockId,
        copies: usize,
        shape: GroupShape,
    ) -> Vec<Candidate> {
        let (position, data) = (self.first_ordinal + u64::from(block.index), u64::from(shape.data));
        let (mut set, mut homes) = (copysets.for_group(self.id, position / data, shape.width()), Vec::new());
        let start = (position % data) as usize * set.len() / data as usize;
        set.rotate_left(start);
        for _ in 0..copies {
            let least_crowded = (0..set.len()).min_by_key(|&at| crowding(&set[at], &homes));
            homes.extend(least_crowded.map(|at| set.remove(at)));
        }
        if homes.len() == copies { homes } else { self.homes(copysets, block, copies) }
    }
}

/// The disks that can take an upload's copies now.
pub(super) struct Writable<'a> {
    /// In order of id. Those that are nearly full have less than their true capacity.
    disks: &'a [Candidate],
    /// The greatest part of its true capacity that any of them has.
    most_room: f64,
}

impl<'a> Writable<'a> {
    pub(super) fn new(disks: &'a [Candidate], members: &[Candidate]) -> Self {
        let writable = Self { disks, most_room: 1.0 };
        Self { most_room: members.iter().map(|member| writable.room(member)).fold(0.0, f64::max), ..writable }
    }

    fn room(&self, member: &Candidate) -> f64 {
        let found = self.disks.binary_search_by_key(&member.disk, |it| it.disk);
        found.map_or(0.0, |at| self.disks[at].capacity_bytes as f64 / member.capacity_bytes.max(1) as f64)
    }

    /// The disks for the copies that a block lacks besides those on `have`. They are its `homes`, as far as those can
    /// be written to. A home that is fuller than the other disks is passed over in some sets, for all their blocks.
    pub(super) fn complete(
        &self,
        title: Title,
        (homes, have): (&[Candidate], &[Candidate]),
        further: usize,
        rng: &mut impl Rng,
    ) -> Vec<DiskId> {
        let seed = homes.iter().fold(title.id.0, |seed, home| mixed(seed ^ u64::from(home.disk.0)));
        let is_used = |home: &&Candidate| have.is_empty() && chance(seed, home.disk) * self.most_room < self.room(home);
        let mut chosen: Vec<_> = have.iter().chain(homes.iter().filter(is_used)).copied().collect();
        for _ in chosen.len()..have.len() + further {
            chosen.extend(substitute(title.id, &chosen, self.disks));
        }
        let mut disks: Vec<_> = chosen[have.len()..].iter().map(|it| it.disk).collect();
        disks.shuffle(rng);
        disks
    }
}
