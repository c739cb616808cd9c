//! The parity layout: groups of consecutive blocks that share parity blocks, all on different disks.
//!
//! An upload writes plain copies, as many as give the same tolerance. Maintenance then forms the groups and drops all
//! copies but one, so a stream reads a healthy title exactly as it would a title with one copy.

use capstan_parity::GroupShape;
use capstan_proto::{
    failure::Failure,
    limits::{CHUNK_BYTES, DEFAULT_BLOCK_BYTES, MIB},
    v1::layout as wire,
};

use super::{copies::choose_copies, interface::Layout};

const DEFAULT: GroupShape = GroupShape { data: 4, parity: 2 };
/// In an object with more groups than this, a short last group hardly adds to the room.
const FEW_GROUPS: u64 = 16;
/// Shorter blocks would cost a stream too many seeks.
const LEAST_BLOCK_BYTES: u32 = MIB;

impl Layout for wire::Parity {
    fn name(&self) -> &'static str {
        "parity"
    }

    fn without_sizes(&self) -> wire::Shape {
        wire::Shape::Parity(Self::default())
    }

    fn choose(&self, copies: f64, registered_disks: usize) -> Result<(wire::Shape, f64), Failure> {
        let shape = match (self.data, self.parity) {
            // Whoever names a number of copies and no parity wants plain copies, whatever the bucket or object had.
            (0, 0) if copies != 0.0 => {
                return Ok((wire::Shape::Random(wire::Random {}), choose_copies(copies, registered_disks)?));
            }
            (0, 0) => DEFAULT,
            (data, parity) => GroupShape::new(data, parity)?,
        };
        let (width, own_copies) = (shape.width(), f64::from(shape.parity + 1));
        if copies != 0.0 && copies != own_copies {
            return Err(Failure::invalid(format!(
                "parity {shape} protects as {own_copies} copies do, not {copies}; ask for parity or for copies"
            )));
        }
        if (1..width).contains(&registered_disks) {
            return Err(Failure::invalid(format!(
                "parity {shape} needs {width} disks, one for each block of a group, and the cluster has \
                 {registered_disks}; add disks or ask for a smaller group"
            )));
        }
        Ok((wire::Shape::Parity(Self { data: shape.data, parity: shape.parity }), own_copies))
    }

    fn fixed_copies(&self) -> Option<f64> {
        self.group().map(|shape| (shape.parity + 1).into())
    }

    fn group(&self) -> Option<GroupShape> {
        GroupShape::new(self.data, self.parity).ok()
    }

    /// A short last group has as many parity blocks as a full one, so a short object is cut to fill its groups.
    fn block_bytes_for(&self, size: u64) -> u32 {
        let (data, longest) = (u64::from(self.data), u64::from(DEFAULT_BLOCK_BYTES));
        let groups = size.div_ceil(data * longest);
        if size <= longest || groups > FEW_GROUPS {
            return DEFAULT_BLOCK_BYTES;
        }
        (size.div_ceil(groups * data) as u32).next_multiple_of(CHUNK_BYTES).max(LEAST_BLOCK_BYTES)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_object_of_any_known_size_over_one_block_takes_little_more_than_its_share() {
        for size in (u64::from(DEFAULT_BLOCK_BYTES) + 1..600 << 20).step_by(99_991) {
            let block = u64::from(wire::Parity { data: 4, parity: 2 }.block_bytes_for(size));
            let (full_groups, rest) = (size / (4 * block), size % (4 * block));
            let room = (size + 2 * (full_groups * block + rest.min(block))) as f64 / size as f64;
            assert!(room <= 1.55, "{size} bytes in blocks of {block} take {room} times their size");
        }
    }
}
