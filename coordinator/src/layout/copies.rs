//! The number of copies: its default, its limits, and which blocks get the extra copy when it is fractional.

use capstan_proto::{
    failure::Failure,
    ids::BlockId,
    limits::{DEFAULT_COPIES, MAX_COPIES},
};

/// Copies are rounded to a thousandth, which bounds the classes of object that maintenance must tell apart.
const COPY_STEPS: f64 = 1000.0;
/// Numbers of copies that differ by less than this are the same, so that 1.33 can stand for four thirds.
const COPIES_TOLERANCE: f64 = 0.005;

/// The copies that a cluster of so many disks keeps unless told otherwise.
pub(crate) fn default_copies(registered_disks: usize) -> u32 {
    registered_disks.clamp(1, DEFAULT_COPIES as usize) as u32
}

/// The copies to write for an upload that asks for `asked`, where 0 is the default.
pub(super) fn choose_copies(asked: f64, registered_disks: usize) -> Result<f64, Failure> {
    if asked == 0.0 {
        return Ok(default_copies(registered_disks).into());
    }
    if !(1.0..=f64::from(MAX_COPIES)).contains(&asked) {
        return Err(Failure::invalid(format!("cannot keep {asked:?} copies: use a number from 1 to {MAX_COPIES}")));
    }
    let copies = (asked * COPY_STEPS).round() / COPY_STEPS;
    // With no disks at all the nodes are probably still starting, which placement reports.
    if registered_disks > 0 && copies > registered_disks as f64 {
        return Err(Failure::invalid(format!(
            "{copies} copies need {} disks, and the cluster has {registered_disks}; add disks or ask for fewer copies",
            copies.ceil()
        )));
    }
    Ok(copies)
}

pub(super) fn are_same_copies(a: f64, b: f64) -> bool {
    (a - b).abs() < COPIES_TOLERANCE
}

/// Rounds an object's `mean_copies` up or down for one block.
///
/// Each block has a fixed rank from 0 to 1, and has one more copy if its rank is below the fraction. So raising the
/// fraction only ever adds copies.
pub(super) fn whole_copies(block: BlockId, mean_copies: f64) -> usize {
    // Reversing the bits gives each aligned run of 2ⁿ blocks one rank in each 2ⁿth of the range, so the extra copies are
    // spread evenly. The multiplication varies the order from run to run, so they keep step with no stripe or zone.
    let seed = (block.blob.0.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32;
    let shuffled = block.index.reverse_bits().wrapping_add(seed).wrapping_mul(0x9e37_79b1);
    let rank = f64::from(shuffled) / 2.0_f64.powi(32);
    mean_copies as usize + usize::from(rank < mean_copies.fract())
}
