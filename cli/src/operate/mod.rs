//! The commands that administer the cluster. Each parses its arguments, calls `capstan_client::admin` and prints the
//! result.

mod backup;
mod copies;
mod credentials;
mod disk;
mod disk_output;
mod invite;
mod key;
mod member;
mod platter;
mod popularity;
mod progress;
mod rebalance;
mod relayout;
mod replace;
mod secret;
mod status;
mod verify;
mod viewers;
mod wait;
mod webhook;

pub(crate) use self::{
    backup::Backup, copies::Copies, credentials::Credentials, disk::Disk, invite::Invite, key::Key, member::Member,
    popularity::Popularity, rebalance::Rebalance, relayout::Relayout, secret::Secret, status::Status, verify::Verify,
    viewers::Viewers, wait::Wait, webhook::Webhook,
};
