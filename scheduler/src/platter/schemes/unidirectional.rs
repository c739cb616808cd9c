//! Unidirectional. A title's blocks and the arm go through the regions one way, and then return to the rim. That costs
//! one long seek in each tour, and halves zigzag's wait for the arm.

use crate::platter::scheme::{Division, Scheme};

pub(super) struct Unidirectional;

impl Scheme for Unidirectional {
    fn division(&self) -> Division {
        Division::Regions
    }
}
