//! Administration: what the `capstan` command does to a cluster's disks, members, layouts and credentials.
//!
//! ```no_run
//! # async fn example(client: capstan_client::Client) -> capstan_client::Result<()> {
//! use capstan_client::admin::RemoveOptions;
//!
//! let admin = client.admin();
//! admin.drain_disks(&[3]).await?;
//! admin.wait_for_drain(&[3], |_| {}).await?;
//! admin.remove_disks(&[3], RemoveOptions::new()).await?;
//! # Ok(()) }
//! ```
//!
//! Every operation is a method of [`Admin`], except [`doctor`] and the checks of one server, which work without a leader.
//! Disks, nodes and coordinators are named by the ids in [`Admin::status`].
//! The messages of errors are the ones that the command prints, so their advice may name a command or a flag.

mod backup;
mod cluster;
mod connection;
mod credentials;
mod disks;
mod doctor;
mod health;
mod keys;
mod layouts;
mod limits;
mod links;
mod recordings;
mod replace;
pub mod reports;
mod secret;
mod verify;
mod viewers;
mod wait;
mod webhooks;

pub use self::{
    backup::Backup,
    connection::Admin,
    credentials::{Credentials, CredentialsOptions, Invitation, InvitationOptions},
    disks::{NewDisk, Removal, RemoveOptions},
    doctor::{Diagnosis, ExaminedMember, Finding, Severity, doctor},
    health::{check_alive, check_ready},
    keys::{AccessKey, KeyOptions},
    layouts::{LayoutChange, LayoutOptions, PopularityOptions},
    limits::LimitOptions,
    links::{LinkOptions, public_url},
    replace::Replacement,
    verify::{Findings, Subject, UnknownBlocks, VerifyOptions},
    webhooks::WebhookOptions,
};
