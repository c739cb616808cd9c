//! The default layout: each block's copies lie on disks chosen at random.
//!
//! No copy has a home, so `placement` draws the disks and rebalancing may move any copy. The trait's default answers
//! describe this layout.

use capstan_proto::{failure::Failure, v1::layout as wire};

use super::{copies::choose_copies, interface::Layout};

impl Layout for wire::Random {
    fn name(&self) -> &'static str {
        "random"
    }

    fn without_sizes(&self) -> wire::Shape {
        wire::Shape::Random(*self)
    }

    fn choose(&self, copies: f64, registered_disks: usize) -> Result<(wire::Shape, f64), Failure> {
        Ok((wire::Shape::Random(*self), choose_copies(copies, registered_disks)?))
    }
}
