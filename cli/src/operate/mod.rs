//! The commands that work on the cluster itself.

mod backup;
mod copies;
mod disk;
mod member;
mod progress;
mod rebalance;
mod status;
mod verify;
mod wait;

pub(crate) use self::{
    backup::Backup, copies::Copies, disk::Disk, member::Member, rebalance::Rebalance, status::Status, verify::Verify,
    wait::Wait,
};
