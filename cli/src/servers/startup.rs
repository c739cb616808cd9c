//! The steps of starting up that `capstan dev` and `capstan up` share.

use std::path::PathBuf;

use anyhow::{Context, Result};
use capstan_client::{Access, Client, Error};
use capstan_files::paths::check_new_folder;

use crate::{exit::Stop, values::Disk};

/// The public bucket that a new cluster is given.
pub(super) const BUCKET: &str = "media";

/// Makes the chosen folder absolute. On a first start it also checks the disks' paths: a node would refuse a bad one
/// too, but only after a cluster had been founded or an invitation used up.
pub(super) fn data_dir(dir: Option<PathBuf>, disks: &[Disk]) -> Result<PathBuf> {
    let dir = dir.ok_or_else(|| Stop::usage("there is no home folder; choose a folder with --dir"))?;
    if !dir.exists() {
        disks.iter().try_for_each(|disk| check_new_folder(&disk.path))?;
    }
    std::path::absolute(dir).context("cannot use that --dir")
}

/// Creates [`BUCKET`], unless it exists already.
pub(super) async fn create_public_bucket(client: &Client) -> Result<()> {
    match client.create_bucket(BUCKET, Access::Public).await {
        Ok(_) | Err(Error::BucketExists(_)) => Ok(()),
        Err(error) => Err(error.into()),
    }
}
