//! Zigzag. A title's blocks and the arm go through the regions to the innermost and back. No seek crosses the whole
//! disk, but the tour is twice as long, so a new viewer waits longer for the arm.

use crate::platter::scheme::{Division, Scheme};

pub(super) struct Zigzag;

impl Scheme for Zigzag {
    fn division(&self) -> Division {
        Division::Regions
    }

    fn reverses(&self) -> bool {
        true
    }
}
