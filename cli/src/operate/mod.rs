//! The commands that work on the cluster itself.

mod member;
mod status;

pub(crate) use self::{member::Member, status::Status};
