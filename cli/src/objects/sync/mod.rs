//! `capstan sync`, and `capstan get --recursive`, which is a sync that only downloads.
//!
//! `direction` works out which side is which. A `job` reads each side into a `tree`, compares them in `plan`, and makes the
//! changes through a `destination`, which is an `upload` or a `download`. No state is kept between runs, so an interrupted
//! sync is resumed by comparing the two sides again.

mod destination;
mod direction;
mod download;
mod job;
mod litter;
mod plan;
mod report;
mod target;
mod tree;
mod upload;

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use self::{
    direction::{Direction, Sides},
    job::Job,
};
use crate::{cluster::Locator, output::Format, values::Place};

const EXAMPLES: &str = "\
Examples:
  capstan sync ./films media/films/                    # store what is new or changed
  capstan sync media/films/ ./films                    # download what is new or changed
  capstan sync ./films media/films/ --delete --dry-run";

/// Copy what is new or changed from a folder to a bucket, or from a bucket to a folder
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct SyncFolder {
    /// A folder or BUCKET/PREFIX/, whose contents are copied. Begin a folder with ./ if a bucket has its name
    #[arg(value_name = "SOURCE")]
    source: PathBuf,
    /// The other of the two
    #[arg(value_name = "DESTINATION")]
    destination: PathBuf,
    /// Also delete what the source does not have, unless anything was skipped
    #[arg(long)]
    delete: bool,
    /// Only show what would be done
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Compare the bytes of files even if their sizes and times agree
    #[arg(long)]
    checksum: bool,
    #[command(flatten)]
    format: Format,
}

impl SyncFolder {
    pub(crate) async fn run(self, cluster: &Locator) -> Result<()> {
        let Self { source, destination, delete: deletes, dry_run: is_dry_run, checksum: reads_all, format } = self;
        let client = cluster.client().await?;
        let sides = Sides::choose(&client, &source, &destination, deletes).await?;
        Job { sides, deletes, is_dry_run, reads_all, format }.run(client).await
    }
}

/// Downloads what is under `place` and is not yet in `folder`.
pub(super) async fn download_folder(cluster: &Locator, place: Place, folder: PathBuf, format: Format) -> Result<()> {
    let sides = Sides { direction: Direction::Download, folder, place };
    Job { sides, deletes: false, is_dry_run: false, reads_all: false, format }.run(cluster.client().await?).await
}
