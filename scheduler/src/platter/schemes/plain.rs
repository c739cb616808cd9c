//! The default scheme. A title's blocks lie together, and admission counts on the mean rate of the stored data.

use crate::platter::scheme::{Division, Scheme};

pub(super) struct Plain;

impl Scheme for Plain {
    fn division(&self) -> Division {
        Division::Undivided
    }
}
