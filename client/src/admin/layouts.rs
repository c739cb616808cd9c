//! How many copies objects have, and how their blocks are spread over the disks.
//!
//! Each change is recorded at once. Maintenance then moves the blocks in the background.

use std::time::Duration;

use capstan_proto::{
    ids::random_id,
    v1::{self, catalogue_client::CatalogueClient, maintenance_client::MaintenanceClient},
};

use super::{
    connection::{Admin, call},
    reports::Popularity,
};
use crate::{Access, BucketInfo, Error, Layout, Result};

/// A layout and a number of copies. Whichever is not given stays as it is, or takes its default in a new bucket.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[must_use]
pub struct LayoutOptions {
    layout: Option<v1::Layout>,
    /// 0 if it is not given, as in a request.
    copies: f64,
    copysets: bool,
}

impl LayoutOptions {
    /// Gives neither.
    pub fn new() -> Self {
        Self::default()
    }

    /// How the blocks are spread over the disks.
    pub fn layout(self, layout: Layout) -> Self {
        Self { layout: Some(layout.to_wire()), ..self }
    }

    /// Copies of each block, from 1 to 8. With 1.25, a quarter of the blocks have two.
    pub fn copies(self, copies: impl Into<f64>) -> Self {
        Self { copies: copies.into(), ..self }
    }

    /// For [`Admin::relayout`]: also moves a random object onto the few sets of disks that an upload would get now, so
    /// that one failure too many is less likely to harm it.
    pub fn copysets(self, copysets: bool) -> Self {
        Self { copysets, ..self }
    }
}

/// What an object or a bucket has been changed to, with the defaults filled in.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct LayoutChange {
    /// How the blocks will be spread over the disks.
    pub layout: Layout,
    /// The average number of copies of a block.
    pub copies: f64,
}

/// Changes to the policy that gives the most played objects a further copy. What is not given stays as it is.
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct PopularityOptions(v1::PopularityRequest);

impl PopularityOptions {
    /// Changes nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// The space that the further copies may take. 0 takes them back and turns the policy off.
    pub fn budget_bytes(mut self, bytes: u64) -> Self {
        self.0.budget_bytes = Some(bytes);
        self
    }

    /// The time after which a play counts half, from a second to a year.
    pub fn half_life(mut self, time: Duration) -> Self {
        self.0.half_life_ms = Some(time.as_millis().try_into().unwrap_or(u64::MAX));
        self
    }
}

impl Admin {
    /// Like [`Client::create_bucket`](crate::Client::create_bucket), with a layout and copies for the objects that are
    /// stored in it with none of their own.
    pub async fn create_bucket(&self, name: &str, access: Access, options: LayoutOptions) -> Result<BucketInfo> {
        let (LayoutOptions { layout, copies, .. }, public) = (options, access == Access::Public);
        let request = v1::CreateBucketRequest { request_id: random_id(), name: name.into(), public, layout, copies };
        Ok(BucketInfo::new(call!(self, CatalogueClient.create_bucket(request)).await?.bucket.unwrap_or_default()))
    }

    /// Changes an object's number of copies, in place and while it plays. [`wait`](Self::wait) returns when it has them.
    pub async fn set_copies(&self, bucket: &str, key: &str, copies: impl Into<f64>) -> Result<()> {
        let request = v1::SetCopiesRequest { bucket: bucket.into(), key: key.into(), copies: copies.into() };
        call!(self, MaintenanceClient.set_copies(request)).await.map(drop)
    }

    /// Moves an object to another layout, in place and while it plays. [`wait`](Self::wait) returns when it has moved.
    pub async fn relayout(&self, bucket: &str, key: &str, options: LayoutOptions) -> Result<LayoutChange> {
        if key.is_empty() {
            return Err(Error::Invalid("a key cannot be empty".to_owned()));
        }
        self.change_layout(bucket, key, options).await
    }

    /// Sets the layout of the objects that are stored in a bucket from now on. Those already in it stay as they are.
    pub async fn set_bucket_layout(&self, bucket: &str, options: LayoutOptions) -> Result<LayoutChange> {
        self.change_layout(bucket, "", options).await
    }

    async fn change_layout(&self, bucket: &str, key: &str, options: LayoutOptions) -> Result<LayoutChange> {
        let LayoutOptions { layout, copies, copysets } = options;
        let request = v1::RelayoutRequest { bucket: bucket.into(), key: key.into(), layout, copies, copysets };
        let reply = call!(self, MaintenanceClient.relayout(request)).await?;
        Ok(LayoutChange { layout: Layout::from_wire(reply.layout), copies: reply.copies })
    }

    /// Applies any changes to the policy that gives the most played objects a further copy, and returns the policy.
    pub async fn popularity(&self, changes: PopularityOptions) -> Result<Popularity> {
        call!(self, MaintenanceClient.popularity(changes.0)).await
    }

    /// Pauses or resumes the moves that even out the disks. A pause outlasts restarts. Repairs and drains go on.
    pub async fn set_rebalance_paused(&self, paused: bool) -> Result<()> {
        call!(self, MaintenanceClient.pause_rebalance(v1::PauseRebalanceRequest { paused })).await.map(drop)
    }
}
