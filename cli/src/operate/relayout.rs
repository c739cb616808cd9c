//! `capstan relayout`.

use anyhow::Result;
use capstan_client::{
    Error, Layout,
    admin::{Admin, LayoutChange, LayoutOptions},
};
use clap::Args;
use futures::TryStreamExt;
use serde_json::json;

use crate::{
    cluster::Locator,
    exit::Stop,
    layout::{self, LayoutArgs},
    output::{self, Format},
    values::Place,
};

const EXAMPLES: &str = "\
What is not named stays as it is. The blocks keep their size, so a stripe is --width of them.

Examples:
  capstan relayout media/film.mp4 --layout striped --width 3 && capstan wait
  capstan relayout media/show/ --layout chunked --chunk 4 --overlap 2 --recursive
  capstan relayout media/archive/ --parity 4+2 --recursive
  capstan relayout media --copysets --recursive
  capstan relayout media --copies 3       # only for what is stored from now on";

/// Move an object to another layout, in place and while it plays, or set a bucket's layout
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Relayout {
    /// The object; or a bucket, for objects that are stored in it with no layout of their own
    #[arg(value_name = "BUCKET[/KEY]")]
    place: Place,
    #[command(flatten)]
    layout: LayoutArgs,
    /// Move random objects onto a few sets of disks each, as uploads are, so that one failure too many harms few
    #[arg(long)]
    copysets: bool,
    /// Move every object in the folder or bucket
    #[arg(long, short)]
    recursive: bool,
    #[command(flatten)]
    format: Format,
}

impl Relayout {
    pub(crate) async fn run(mut self, cluster: &Locator) -> Result<()> {
        let wanted = self.layout.options()?;
        let is_same_layout = wanted == LayoutOptions::new();
        if is_same_layout && !self.copysets {
            return Err(Stop::usage("nothing to change; give --layout, --copies or both, or --parity"));
        }
        if self.copysets && self.place.key.is_empty() && !self.recursive {
            return Err(Stop::usage("--copysets moves objects; name one, or add --recursive"));
        }
        let client = cluster.client().await?;
        let admin = client.admin();
        layout::warn_if_crowded(&admin, self.layout.layout()?).await;
        self.place = match self.recursive {
            true => self.place.with_key(self.place.folder()).find_prefix(&client).await?,
            false => self.place.find_object(&client).await?,
        };
        if !self.recursive || self.place.key.is_empty() && !is_same_layout {
            self.change(&admin, &self.place.key, wanted).await?;
        }
        if self.recursive {
            let mut objects = client.list(&self.place.bucket, &self.place.folder());
            let mut is_empty = true;
            while let Some(object) = objects.try_next().await? {
                is_empty = false;
                match self.change(&admin, &object.key, wanted).await {
                    // The object was deleted after it was listed.
                    Err(error)
                        if matches!(error.downcast_ref(), Some(Error::NoSuchBucket(_) | Error::NoSuchObject(_))) => {}
                    outcome => outcome?,
                }
            }
            if is_empty && !self.place.key.is_empty() {
                return Err(Stop::NotFound(format!("there is no object in the folder {}", self.place.quoted())).into());
            }
        }
        if !self.format.json && (self.recursive || !self.place.key.is_empty()) {
            output::line("`capstan wait` returns when the blocks have moved")?;
        }
        Ok(())
    }

    /// Changes one object, or with an empty key the bucket itself.
    async fn change(&self, admin: &Admin, key: &str, wanted: LayoutOptions) -> Result<()> {
        let bucket = &self.place.bucket;
        let (LayoutChange { layout, copies, .. }, what) = match key {
            "" => (admin.set_bucket_layout(bucket, wanted).await?, format!("new objects in {bucket}")),
            _ => (admin.relayout(bucket, key, wanted.copysets(self.copysets)).await?, format!("{bucket}/{key}")),
        };
        let key = Some(key).filter(|key| !key.is_empty());
        self.format.print(
            json!({ "bucket": bucket, "key": key, "layout": layout::to_json(layout), "copies": copies }),
            [match layout {
                Layout::Parity { .. } => format!("{what} will have {layout}"),
                _ => format!("{what} will be {layout}, with {}", layout::copies_in_words(copies)),
            }],
        )
    }
}
